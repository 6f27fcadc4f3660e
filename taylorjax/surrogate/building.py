"""Covers a box with expansions, halving the cells that err by more than the tolerance."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from taylorjax.checks import require, static_count
from taylorjax.layout import Function, Layout, PyTree, as_arrays, flatten_point, float_dtype
from taylorjax.polynomials import multiindex
from taylorjax.program import trace
from taylorjax.surrogate import pieces
from taylorjax.surrogate.audit import Audit
from taylorjax.surrogate.order import choose_order
from taylorjax.surrogate.probing import CELLS_PER_BATCH, Prober
from taylorjax.surrogate.queries import Surrogate
from taylorjax.surrogate.tiling import Tiling

# The links of the tree must be exact in float32.
MAX_PIECES = 2**22
# Bounds the working memory, and paces the progress bar.
_CELLS_AT_ONCE = 256
_SECONDS_BEFORE_PROGRESS = 3


def approximate(
    f: Function,
    lower: PyTree,
    upper: PyTree,
    tolerance: PyTree,
    *,
    order: int | None = None,
    max_pieces: int = 20_000,
    progress: bool | None = None,
) -> Surrogate:
    """A fast stand-in for `f` on a box, with error bars: Taylor expansions, each on a piece of it.

    It is built on the host, so not under `jax.jit`. The result holds nothing of `f`, and its queries run under
    `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        f: A JAX function of one argument. It may return any pytree of real arrays.
        lower, upper: The corners of the box: two points that f takes, or a point and a scalar.
        tolerance: The largest absolute error: a scalar, or one for each output.
        order: Of every piece. By default it is chosen for f and the tolerance.
        max_pieces: The most to use.
        progress: Whether to show a progress bar. By default a long build shows one in a terminal.

    Returns:
        A `Surrogate`. `surrogate(x)` gives the mean and the variance, which is +inf outside the box. A `.status` of 0
        means that the tolerance was met. Otherwise the variance shows where it was not: the pieces ran out
        (`NOT_CONVERGED`), or the precision, as at any jump (`INACCURATE`), or f has no value (`NONFINITE`).

    Examples:
        >>> import jax.numpy as jnp, taylorjax as tj
        >>> surrogate = tj.approximate(lambda v: jnp.sin(v[0] * v[1]), [0.0, 0.0], [2.0, 2.0], 1e-4, order=4)
        >>> print(f"{surrogate.mean([1.0, 1.0]):.2f}", surrogate.status)
        0.84 0
    """
    box, inputs = _box(lower, upper)
    max_pieces = static_count("max_pieces", max_pieces, 1)
    if max_pieces > MAX_PIECES:
        raise ValueError(f"`max_pieces` must be at most {MAX_PIECES:,}, got {max_pieces:,}.")
    order = None if order is None else multiindex.check_order(inputs.size, order)
    program = trace("f", f, inputs, jnp.asarray(box[0]))
    _require_concrete("f", program)
    tolerances = _tolerances(tolerance, program.outputs, box.dtype)
    order = choose_order(program, box, tolerances, max_pieces) if order is None else order

    prober = Prober(program, box, tolerances, order)
    tiling = Tiling(box, prober.examine(box[None], pieces.middle(*box)[None]))
    shown = {"disable": None, "delay": _SECONDS_BEFORE_PROGRESS} if progress is None else {"disable": not progress}
    with tqdm(total=1.0, desc="approximate", bar_format="{l_bar}{bar}| {elapsed}{postfix}", miniters=0, **shown) as bar:
        for cells, witnesses in _work(prober, tiling, max_pieces):
            for start in range(0, len(cells), _CELLS_AT_ONCE):
                some = slice(start, start + _CELLS_AT_ONCE)
                tiling.record(cells[some], prober.examine(tiling["corners"][cells[some]], witnesses[some]))
                bar.set_postfix_str(f"{tiling.size} pieces", refresh=False)
                bar.update(0 if bar.disable else _share_done(tiling, max_pieces) - bar.n)
        bar.update(1 - bar.n)
    status = np.bitwise_or.reduce(tiling["status"])
    arrays = (box, tiling.nodes, tiling["corners"], tiling["table"], tiling["bars"], status)
    return Surrogate(*(jnp.asarray(array, box.dtype) for array in arrays), order, inputs, program.outputs)  # type: ignore[call-arg, arg-type]


def _work(prober: Prober, tiling: Tiling, max_pieces: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The cells to examine next, with their witnesses.

    The largest are halved first, so that a jump, which no number of pieces resolves, does not starve the rest.
    """
    audit, audited_size = Audit(prober, tiling), _CELLS_AT_ONCE
    while True:
        is_open = (tiling["excess"] > 0) & (tiling.size < max_pieces)
        if not is_open.any() or tiling.size >= 2 * audited_size:
            (refuted, witnesses), audited_size = audit.objections(~is_open), tiling.size
            if not (len(refuted) or is_open.any()):
                return
            yield refuted, witnesses
            continue
        cells = np.flatnonzero(is_open)
        depths = tiling["depth"][cells]
        count = min(max(np.sum(depths == depths.min()), CELLS_PER_BATCH // 2), max_pieces - tiling.size)
        halves = tiling.halve(cells[np.lexsort((-tiling["excess"][cells], depths))[:count]])
        yield halves, tiling["witness"][halves]


def _share_done(tiling: Tiling, max_pieces: int) -> float:
    """Of the volume, or of the pieces if those will run out first."""
    return min(max(np.sum(0.5 ** tiling["depth"][tiling["excess"] == 0]), tiling.size / max_pieces), 1.0)


def _require_concrete(name: str, tree: PyTree) -> None:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree)):
        raise TypeError(
            f"`{name}` is traced, or holds something that is, but `approximate` builds on the host. "
            "Call it outside `jit`, `vmap` and `grad`, and query the surrogate inside."
        )


def _box(lower: PyTree, upper: PyTree) -> tuple[np.ndarray, Layout]:
    corners = {"lower": as_arrays("lower", lower), "upper": as_arrays("upper", upper)}
    for name, corner in corners.items():
        _require_concrete(name, corner)
        require(name, corner, np.isfinite, "finite")
    shaped = "upper" if Layout.of(corners["lower"]) == Layout.of(0.0) else "lower"
    point, inputs = flatten_point(shaped, corners[shaped])
    _require_concrete("f", point)  # Under `jit` even a constant is traced.
    dtype = float_dtype(shaped, (lower, upper))
    rows = [inputs.spread(corner, (), dtype) for corner in corners.values()]
    if rows[0] is None or rows[1] is None:
        raise ValueError(f"`upper` must be a scalar, or like `lower` have {inputs}; got {Layout.of(corners['upper'])}.")
    box = np.array(rows)
    if not np.all(np.isfinite(box)) or not np.all(pieces.half_width(*box) >= np.finfo(dtype).tiny):
        raise ValueError(
            f"`lower` must be below `upper` everywhere, and both finite in {dtype}; got {box[0]} and {box[1]}. "
            "Let f close over a coordinate that is fixed."
        )
    return box, inputs


def _tolerances(tolerance: PyTree, outputs: Layout, dtype: np.dtype) -> np.ndarray:
    tolerance = as_arrays("tolerance", tolerance)
    _require_concrete("tolerance", tolerance)
    require("tolerance", tolerance, lambda value: value > 0, "positive")
    if (spread := outputs.spread(tolerance, (), dtype)) is None:
        raise ValueError(f"`tolerance` must be a scalar, or have f's {outputs}.")
    return np.clip(np.asarray(spread), np.finfo(dtype).tiny, np.sqrt(np.finfo(dtype).max))
