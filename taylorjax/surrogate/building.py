"""The public function `approximate`, which halves the cells of a box until each expansion meets the tolerance."""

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
from taylorjax.surrogate.order import choose_order
from taylorjax.surrogate.probing import CELLS_PER_BATCH, Prober
from taylorjax.surrogate.queries import Surrogate
from taylorjax.surrogate.tiling import Tiling
from taylorjax.surrogate.validation import Validator

# The tree stores its node indices as floats, and they must be exact in float32.
MAX_PIECES = 2**22
# The number of cells examined in one step. It limits memory, and sets how often the progress bar is updated.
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
    """Build a fast approximation of `f` on a box, with error bars, from Taylor expansions on pieces of the box.

    The build runs on the host, so call this outside `jax.jit`. The result keeps no reference to `f`, and can be queried
    under `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        f: A JAX function of one argument. It may return any pytree of real arrays.
        lower: The lower corner of the box, shaped like f's argument. It may be a scalar if `upper` has that shape.
        upper: The upper corner of the box, shaped like f's argument. It may be a scalar if `lower` has that shape.
        tolerance: The largest absolute error to allow: a scalar, or one for each output.
        order: The order of the expansion on every piece. By default it is chosen to suit f and the tolerance.
        max_pieces: The largest number of pieces to use.
        progress: Whether to show a progress bar. By default a long build shows one in a terminal.

    Returns:
        A `Surrogate`. `surrogate(x)` gives the mean and the variance, which is +inf outside the box. A `.status` of 0
        means that the tolerance was met at every point tested. Otherwise the variance shows where it was missed, and
        the status says why: `max_pieces` was reached (`NOT_CONVERGED`), the floating-point precision was too low, as it
        is at any jump (`INACCURATE`), or f is NaN or infinite in part of the box (`NONFINITE`).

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
        for cells, worst_points in _cells_to_examine(prober, tiling, max_pieces):
            for start in range(0, len(cells), _CELLS_AT_ONCE):
                some = slice(start, start + _CELLS_AT_ONCE)
                tiling.record(cells[some], prober.examine(tiling["corners"][cells[some]], worst_points[some]))
                bar.set_postfix_str(f"{tiling.size} pieces", refresh=False)
                bar.update(0 if bar.disable else _fraction_done(tiling, max_pieces) - bar.n)
        bar.update(1 - bar.n)
    status = np.bitwise_or.reduce(tiling["status"])
    arrays = (box, tiling.nodes, tiling["corners"], tiling["table"], tiling["bars"], status)
    return Surrogate(*(jnp.asarray(array, box.dtype) for array in arrays), order, inputs, program.outputs)  # type: ignore[call-arg, arg-type]


def _cells_to_examine(prober: Prober, tiling: Tiling, max_pieces: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the cells to examine next, each with the point of its worst known error, until none is left.

    The largest cells are halved first, so that a jump, which no number of pieces resolves, cannot use up `max_pieces`.
    Accepted cells are validated whenever the number of cells has doubled, and at the end.
    """
    validator, validated_size = Validator(prober, tiling), _CELLS_AT_ONCE
    while True:
        needs_halving = (tiling["error_ratio"] > 0) & (tiling.size < max_pieces)
        if not needs_halving.any() or tiling.size >= 2 * validated_size:
            (failed_cells, worst_points), validated_size = validator.find_failures(~needs_halving), tiling.size
            if not (len(failed_cells) or needs_halving.any()):
                return
            yield failed_cells, worst_points
            continue
        cells = np.flatnonzero(needs_halving)
        depths = tiling["depth"][cells]
        count = min(max(np.sum(depths == depths.min()), CELLS_PER_BATCH // 2), max_pieces - tiling.size)
        halves = tiling.halve(cells[np.lexsort((-tiling["error_ratio"][cells], depths))[:count]])
        yield halves, tiling["worst_point"][halves]


def _fraction_done(tiling: Tiling, max_pieces: int) -> float:
    """The fraction of the volume that is finished, or the fraction of `max_pieces` used if that is larger."""
    return min(max(np.sum(0.5 ** tiling["depth"][tiling["error_ratio"] == 0]), tiling.size / max_pieces), 1.0)


def _require_concrete(name: str, tree: PyTree) -> None:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree)):
        raise TypeError(
            f"`{name}` is or holds a traced value, but `approximate` builds on the host. "
            "Call it outside `jit`, `vmap` and `grad`, and query the surrogate inside."
        )


def _box(lower: PyTree, upper: PyTree) -> tuple[np.ndarray, Layout]:
    """Check the corners, and return them as a (2, d) array together with the layout of f's argument."""
    corners = {"lower": as_arrays("lower", lower), "upper": as_arrays("upper", upper)}
    for name, corner in corners.items():
        _require_concrete(name, corner)
        require(name, corner, np.isfinite, "finite")
    shaped = "upper" if Layout.of(corners["lower"]) == Layout.of(0.0) else "lower"
    point, inputs = flatten_point(shaped, corners[shaped])
    _require_concrete("f", point)  # Under `jit` even a constant is traced.
    dtype = float_dtype(shaped, (lower, upper))
    rows = [inputs.broadcast(corner, (), dtype) for corner in corners.values()]
    if rows[0] is None or rows[1] is None:
        raise ValueError(f"`upper` must be a scalar, or like `lower` have {inputs}; got {Layout.of(corners['upper'])}.")
    box = np.array(rows)
    if not np.all(np.isfinite(box)) or not np.all(pieces.half_width(*box) >= np.finfo(dtype).tiny):
        raise ValueError(
            f"`lower` must be below `upper` everywhere, and both finite in {dtype}; got {box[0]} and {box[1]}. "
            "To keep a coordinate fixed, make it a constant inside f."
        )
    return box, inputs


def _tolerances(tolerance: PyTree, outputs: Layout, dtype: np.dtype) -> np.ndarray:
    tolerance = as_arrays("tolerance", tolerance)
    _require_concrete("tolerance", tolerance)
    require("tolerance", tolerance, lambda value: value > 0, "positive")
    if (spread := outputs.broadcast(tolerance, (), dtype)) is None:
        raise ValueError(f"`tolerance` must be a scalar, or like f's output have {outputs}.")
    return np.clip(np.asarray(spread), np.finfo(dtype).tiny, np.sqrt(np.finfo(dtype).max))
