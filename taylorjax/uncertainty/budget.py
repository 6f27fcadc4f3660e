"""The uncertainty budget of one output, as lines of text."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import printing
from taylorjax.printing import rounded
from taylorjax.program import compiled
from taylorjax.uncertainty.inputs import Inputs

_MOST_INPUTS = 8


def headline(name: str, mean: float, std: float, interval: np.ndarray, level: float) -> str:
    text = f"  {name} = {rounded(mean, std)} +- {rounded(std, std)}"
    if not np.all(np.isfinite(interval)):
        return text
    # Under a heavy tail the std is far larger than the interval, and would round its ends away.
    scale = np.fmin(std, interval[1] - interval[0])
    return f"{text}, {level:.0%} in [{', '.join(rounded(end, scale) for end in interval)}]"


@compiled()
def _means_and_stds(inputs: Inputs) -> jax.Array:
    """In the order of f's argument."""
    stds = jnp.where(inputs.has_variance(), inputs.std, jnp.inf) if inputs.tables else inputs.std
    return inputs.in_order(jnp.column_stack([inputs.mean, stds])).T


def rows(names: Sequence[str], inputs: Inputs, shares: np.ndarray, std: float) -> list[str]:
    """The uncertain inputs, by falling share. The contributions add in quadrature to the output's `std`."""
    means, stds = np.asarray(_means_and_stds(inputs))
    order = [i for i in np.argsort(-shares, kind="stable") if stds[i] > 0]
    table = [["input", "mean", "std", "contribution", "share"]]
    for i in order[:_MOST_INPUTS]:
        mean = rounded(means[i], stds[i]) if np.isfinite(stds[i]) else ""
        numbers = mean, rounded(stds[i], stds[i]), rounded(std * shares[i] ** 0.5, std)
        table.append([names[i], *numbers, f"{shares[i]:.0%}"])
    if rest := order[_MOST_INPUTS:]:
        share = np.sum(shares[rest])
        table.append([f"{len(rest)} more", "", "", rounded(std * share**0.5, std), f"{share:.0%}"])
    return ["  " + line for line in printing.table(table)]
