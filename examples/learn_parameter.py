"""Learn the growth rate of a population from noisy counts, by gradient ascent on the filter's log-likelihood."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import taylorjax as tj

TRUE_RATE, Q, R = 1.8, 0.04, 0.25


def grow(log_size, rate):
    return log_size + rate - jnp.exp(log_size)


rng = np.random.default_rng(0)
log_sizes = [0.0]
for _ in range(200):
    log_sizes.append(float(grow(log_sizes[-1], TRUE_RATE)) + Q**0.5 * rng.normal())
counts = np.exp(log_sizes[1:]) + R**0.5 * rng.normal(size=200)


@jax.jit
@jax.value_and_grad
def loss(rate):
    return -tj.filtering.kalman_filter(lambda x: grow(x, rate), jnp.exp, Q, R, 0.0, 0.1, counts).log_likelihood


optimiser, rate, history = optax.adam(optax.cosine_decay_schedule(0.1, 80), b1=0.7), np.float32(0.8), []
state = optimiser.init(rate)
for _ in range(80):
    value, gradient = loss(rate)
    history.append((rate, value))
    updates, state = optimiser.update(gradient, state)
    rate = optax.apply_updates(rate, updates)
print(f"learnt rate {rate:.3f}; true rate {TRUE_RATE}")

figure = Figure(figsize=(7, 2.8), layout="constrained")
for ax, values, label in zip(figure.subplots(1, 2), np.array(history).T, ("growth rate", "−log-likelihood")):
    ax.plot(values)
    ax.set(xlabel="step", ylabel=label)
figure.axes[0].axhline(TRUE_RATE, color="k", linestyle=":")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "learn_parameter.png", dpi=100)
