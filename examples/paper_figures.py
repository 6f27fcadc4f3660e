"""Draw the three figures of the paper that docs/paper.md describes, and print the numbers behind them."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import taylorjax as tj

jax.config.update("jax_enable_x64", True)


def sine(x):
    return jnp.sin(jnp.pi * x)


def sine_posterior(kernel, order):
    data = tj.Derivatives.from_values(0.0, [np.pi**k * (0, 1, 0, -1)[k % 4] for k in range(order + 1)], order)
    return tj.condition(tj.fit(kernel, data).kernel, data)


figure = Figure(figsize=(10, 10), layout="constrained")
first, second, third = figure.subplots(3, 2)
exponential, wide, unit = tj.Exponential(lam=1.5), np.linspace(-2, 2, 401), np.linspace(-1, 1, 401)

print("Figure 1: sin(πx) under the exponential and Gaussian kernels")
for ax, order in zip(first, (3, 7)):
    # The paper's univariate Gaussian kernel has λ² where `tj.Gaussian` has `lam`.
    for kernel, truth in ((exponential, None), (tj.Gaussian(lam=1.5**2), sine)):
        post = tj.expand(sine, 0.0, order, kernel=kernel)
        tj.plot.band(ax, post, wide, truth=truth, label=type(kernel).__name__)
        print(f"  n = {order}, {type(kernel).__name__:<11}  σ²_ML = {post.kernel.sigma**2:.6f}")
    ax.set(title=f"Figure 1: n = {order}", ylim=(-4, 4))
first[0].legend(fontsize="small")

print("Figure 2: largest error and half-width on [-1, 1]\n   n      σ²_ML        error   1.96 × std")
errors, half_widths = [], []
for order in range(26):
    post = sine_posterior(exponential, order)
    errors.append(np.max(np.abs(post.mean(unit) - sine(unit))))
    half_widths.append(1.96 * np.max(post.std(unit)))
    print(f"  {order:2d} {post.kernel.sigma**2:10.6f} {errors[-1]:12.5e} {half_widths[-1]:12.5e}")
    if order in (1, 5, 10):
        tj.plot.band(second[0], post, wide, truth=sine if order == 10 else None, label=f"n = {order}")
print("  the error exceeds the half-width at n =", np.flatnonzero(np.greater(errors, half_widths)).tolist())
second[0].set(title="Figure 2: exponential kernel", ylim=(-4, 4))
second[0].legend(fontsize="small", loc="upper center", ncols=2)
second[1].semilogy(errors, "o-", label="largest error")
second[1].semilogy(range(1, 26), half_widths[1:], "s-", label="largest 1.96 × std")
second[1].set(title="Figure 2: on [-1, 1]", xlabel="n")
second[1].legend()

print("Figure 3: exp(x) from Fourier data, s = 2")
xs = np.linspace(0, 1, 20_001)
for ax, order in zip(third, (3, 10)):
    post = tj.expand_fourier(jnp.exp, order, kernel=tj.Periodic(2))
    tj.plot.band(ax, post, xs, truth=jnp.exp)
    ax.set(title=f"Figure 3: n = {order}")
    covered = np.mean(np.abs(post.mean(xs) - np.exp(xs)) <= 1.96 * post.std(xs))
    print(f"  n = {order:2d}: σ²_ML = {post.kernel.sigma**2:.6f}, the band covers {covered:.0%} of [0, 1]")
third[0].legend()

figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "paper_figures.png", dpi=90)
