"""Short text summaries of results. Their leaves may be traced, batched by `vmap`, or not arrays at all."""

import collections
import math
from collections.abc import Callable

import jax
import numpy as np

from taylorjax.layout import Layout, PyTree
from taylorjax.polynomials import multiindex
from taylorjax.status import Status

# How many significant digits, how many terms or array entries, and how many outputs are shown.
_DIGITS, _MAX_TERMS, _MAX_OUTPUTS = 4, 6, 3
# The Guide to the Expression of Uncertainty in Measurement (JCGM 100, 7.2.6) gives a std to at most two digits.
_STD_DIGITS = 2
# Numbers between these powers of 10 are written without an exponent.
_MIN_POWER, _MAX_POWER = -4, 6


def is_concrete(x: object) -> bool:
    """Whether `x` is an array whose values can be read here: not traced, deleted or held by another process."""
    if isinstance(x, jax.Array):
        return not isinstance(x, jax.core.Tracer) and x.is_fully_addressable and not x.is_deleted()
    return isinstance(x, np.ndarray | np.generic)


def _array(x: object) -> str:
    if not isinstance(x, jax.Array | np.ndarray | np.generic):
        return repr(x)
    if not is_concrete(x):
        return f"<{x.dtype}{list(x.shape)}>"
    numbers = {"float_kind": lambda number: f"{number:.{_DIGITS}g}"}
    text = np.array2string(np.asarray(x), separator=", ", formatter=numbers, threshold=_MAX_TERMS, edgeitems=2)  # type: ignore[arg-type]
    return " ".join(text.split())


def arrays(tree: PyTree, layout: Layout | None = None) -> str:
    """Format a pytree of arrays on one line. If a `layout` is given, `tree` is the flat array that it unflattens."""
    if layout is not None and is_concrete(tree) and tree.shape[-1:] == (layout.size,):
        tree = layout.unflatten(np.asarray(tree))
    return str(jax.tree.map(_array, tree)).replace("'", "")


def in_full(tree: PyTree) -> str:
    """Format a pytree with every digit, for a result that the user may copy."""
    return str(jax.tree.map(lambda x: str(x) if is_concrete(x) else _array(x), tree)).replace("'", "")


def _exponent(value: float, digits: int) -> int:
    """The power of 10 of the leading digit of `value`, after rounding it to `digits` significant digits."""
    return int(f"{value:.{digits - 1}e}".partition("e")[2])


def rounded(value: float, std: float) -> str:
    """Format `value` to the decimal place of the second significant digit of `std`."""
    if not (np.isfinite(value) and np.isfinite(std) and std > 0):
        return f"{value:z.6g}"
    place = _exponent(std, _STD_DIGITS) - _STD_DIGITS + 1
    value = round(float(value), -place)
    power = max(_exponent(value, 15), place + _STD_DIGITS - 1) if value else place + _STD_DIGITS - 1
    if _MIN_POWER <= power <= _MAX_POWER:
        return f"{value:z.{max(-place, 0)}f}"
    return f"{value / 10.0**power:z.{max(power - place, 0)}f}e{power}"


def flags(status: object) -> str:
    """Format a status as the names of its flags. For a batch, give the count of each distinct status."""
    if not is_concrete(status) or not np.all(np.isfinite(status)):  # type: ignore[call-overload]
        return _array(status)
    counts = collections.Counter(Status(int(each)).name or str(each) for each in np.ravel(status))  # type: ignore[call-overload]
    return ", ".join(f"{name} ({count})" if np.ndim(status) else name for name, count in counts.most_common())  # type: ignore[arg-type]


def monomials(dim: int, order: int) -> Callable[[int], str]:
    """Return a function that names the monomial of each row of Taylor coefficients, in h = x − a."""

    def name(row: int) -> str:
        variables, powers = (each[row] for each in multiindex.sparse_indices(dim, order))
        return " ".join(f"h{i if dim > 1 else ''}{f'^{p}' * (p > 1)}" for i, p in zip(variables, powers.tolist()) if p)

    return name


def sums(coefficients: object, name: Callable[[int], str], outputs_first: bool = False) -> list[str]:
    """Format the leading terms of each output as a sum, one output to a line.

    `coefficients` is (*batch, rows, outputs), or (*batch, outputs, rows) if `outputs_first`. Only the first member of a
    batch is shown. `name` gives the basis function of a row.
    """
    if not is_concrete(coefficients) or np.ndim(coefficients) < 2 or not np.size(coefficients):  # type: ignore[arg-type]
        return [_array(coefficients)]
    table = np.asarray(coefficients)
    table = table[(0,) * (table.ndim - 2)]
    columns = table if outputs_first else table.T

    def leading(column: np.ndarray) -> str:
        rows = np.flatnonzero(column)
        terms = [f"{column[row]:.{_DIGITS}g} {name(row)}".rstrip() for row in rows[:_MAX_TERMS]]
        return " + ".join(terms + ["..."] * (len(rows) > _MAX_TERMS)).replace("+ -", "- ") or "0"

    more = len(columns) - _MAX_OUTPUTS
    return [*map(leading, columns[:_MAX_OUTPUTS]), *[f"... and {more} more"] * (more > 0)]


def summary(title: str, status: object, **fields: str | list[str]) -> str:
    """Format a title, then a line for each field and one for the status. A list gets a line for each item."""
    batch = getattr(status, "shape", ())
    lines = [title + (f", a batch of shape {batch}" if batch else "")]
    for name, value in (fields | {"status": flags(status)}).items():
        label = name + " of the first" * (isinstance(value, list) and math.prod(batch) > 1) + ": "
        for i, row in enumerate(value if isinstance(value, list) else [value]):
            lines.append(f"  {' ' * len(label) if i else label}{row}")
    return "\n".join(lines)


def table(rows: list[list[str]]) -> list[str]:
    """Format rows of cells as indented lines with left-aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
