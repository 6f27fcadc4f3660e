"""Formats the uncertainty budget of one output: its estimate, and a table of what each input contributes."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import printing
from taylorjax.printing import rounded
from taylorjax.program import compiled
from taylorjax.uncertainty.inputs import Inputs

_MAX_LISTED_INPUTS = 8


def headline(name: str, mean: float, std: float, interval: np.ndarray, level: float) -> str:
    """Format the line "name = mean +- std", followed by the coverage interval if that is finite."""
    text = f"  {name} = {rounded(mean, std)} +- {rounded(std, std)}"
    if not np.all(np.isfinite(interval)):
        return text
    # Under a heavy tail the std far exceeds the interval's width, and rounding to it would erase the ends' digits.
    scale = np.fmin(std, interval[1] - interval[0])
    return f"{text}, {level:.0%} in [{', '.join(rounded(end, scale) for end in interval)}]"


@compiled()
def _means_and_stds(inputs: Inputs) -> jax.Array:
    """The mean and the std of each input, in the order of f's flat argument."""
    stds = jnp.where(inputs.has_variance(), inputs.std, jnp.inf) if inputs.tables else inputs.std
    return inputs.in_argument_order(jnp.column_stack([inputs.mean, stds])).T


def rows(names: Sequence[str], inputs: Inputs, shares: np.ndarray, std: float) -> list[str]:
    """Tabulate the uncertain inputs, largest Shapley effect first. Contributions add in quadrature to `std`."""
    means, stds = np.asarray(_means_and_stds(inputs))
    order = [i for i in np.argsort(-shares, kind="stable") if stds[i] > 0]
    table = [["input", "mean", "std", "contribution", "share"]]
    for i in order[:_MAX_LISTED_INPUTS]:
        mean = rounded(means[i], stds[i]) if np.isfinite(stds[i]) else ""
        numbers = mean, rounded(stds[i], stds[i]), rounded(std * shares[i] ** 0.5, std)
        table.append([names[i], *numbers, f"{shares[i]:.0%}"])
    if rest := order[_MAX_LISTED_INPUTS:]:
        share = np.sum(shares[rest])
        table.append([f"{len(rest)} more", "", "", rounded(std * share**0.5, std), f"{share:.0%}"])
    return ["  " + line for line in printing.table(table)]
