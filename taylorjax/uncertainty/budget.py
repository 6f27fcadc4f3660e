"""The uncertainty budget of one output, as lines of text."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import printing
from taylorjax.program import compiled
from taylorjax.uncertainty.inputs import Inputs

# The guide to the expression of uncertainty in measurement (JCGM 100, 7.2.6) gives a std to at most two digits.
_STD_DIGITS = 2
# Numbers between these powers of 10 are written without an exponent.
_LEAST_POWER, _LARGEST_POWER = -4, 6
_MOST_INPUTS = 8


def _exponent(value: float, digits: int) -> int:
    """The power of 10 of the leading digit, after rounding to so many digits."""
    return int(f"{value:.{digits - 1}e}".partition("e")[2])


def _rounded(value: float, std: float) -> str:
    """To the place of the last significant digit of `std`."""
    if not (np.isfinite(value) and np.isfinite(std) and std > 0):
        return f"{value:z.6g}"
    place = _exponent(std, _STD_DIGITS) - _STD_DIGITS + 1
    value = round(float(value), -place)
    power = max(_exponent(value, 15), place + _STD_DIGITS - 1) if value else place + _STD_DIGITS - 1
    if _LEAST_POWER <= power <= _LARGEST_POWER:
        return f"{value:z.{max(-place, 0)}f}"
    return f"{value / 10.0**power:z.{max(power - place, 0)}f}e{power}"


def headline(name: str, mean: float, std: float, interval: np.ndarray, level: float) -> str:
    text = f"  {name} = {_rounded(mean, std)} +- {_rounded(std, std)}"
    if not np.all(np.isfinite(interval)):
        return text
    # Under a heavy tail the std is far larger than the interval, and would round its ends away.
    scale = np.fmin(std, interval[1] - interval[0])
    return f"{text}, {level:.0%} in [{', '.join(_rounded(end, scale) for end in interval)}]"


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
        mean = _rounded(means[i], stds[i]) if np.isfinite(stds[i]) else ""
        numbers = mean, _rounded(stds[i], stds[i]), _rounded(std * shares[i] ** 0.5, std)
        table.append([names[i], *numbers, f"{shares[i]:.0%}"])
    if rest := order[_MOST_INPUTS:]:
        share = np.sum(shares[rest])
        table.append([f"{len(rest)} more", "", "", _rounded(std * share**0.5, std), f"{share:.0%}"])
    return ["  " + line for line in printing.table(table)]
