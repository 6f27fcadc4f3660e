"""`Surrogate`, the result of `approximate`, and its evaluation at query points."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops, printing
from taylorjax.checks import require_single
from taylorjax.layout import Layout, PyTree, as_arrays, batch_spec, over_batch
from taylorjax.polynomials import multiindex
from taylorjax.posterior import Pointwise
from taylorjax.program import compiled
from taylorjax.surrogate import pieces

# The most coefficients for which evaluation is unrolled. Unrolled code runs about ten times as fast on a CPU, but takes
# some 7 ms per coefficient to compile.
_MAX_UNROLLED_COEFFICIENTS = 1000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Surrogate(Pointwise):
    """A piecewise polynomial approximation of f on a box, as returned by `approximate`.

    `surrogate(x)` gives the mean and the variance. The methods `mean`, `variance`, `std` and `interval` work as they do
    for a `Posterior`. Outside the box the variance is +inf.

    Attributes:
        order: The order of the polynomial on every piece.
        status: Integer flags, named by `Status`. It is 0 if the tolerance was met.

    Examples:
        >>> import jax.numpy as jnp, taylorjax as tj
        >>> print(tj.approximate(jnp.exp, 0.0, 1.0, 1e-3, order=2))
        Surrogate of order 2
          lower: 0
          upper: 1
          pieces: 4
          status: OK
    """

    _box: jax.Array  # (2, d): the lower and the upper corner
    # A k-d tree, as rows of (axis, cut, link) with the root first. A point goes to row `link` if x[axis] < cut, and
    # otherwise to row `link` + 1. A negative link marks a leaf, whose piece is −1 − link. The entries are floats,
    # because `jax.grad` refuses a pytree with integers.
    _nodes: jax.Array
    _corners: jax.Array  # (pieces, 2, d)
    _tables: jax.Array  # (pieces, terms, outputs): the Taylor coefficients
    _bars: jax.Array  # (pieces, NUM_SHAPES + 1, outputs): the weights and the ceiling of each error bar
    _flags: jax.Array
    order: int = dataclasses.field(metadata={"static": True})
    _inputs: Layout = dataclasses.field(metadata={"static": True})
    _outputs: Layout = dataclasses.field(metadata={"static": True})

    @property
    def num_pieces(self) -> int:
        """The number of pieces. It is a Python integer, even under `jax.jit`."""
        return self._tables.shape[-3]

    def __repr__(self) -> str:
        has_box = getattr(self._box, "shape", ())[-2:-1] == (2,)
        lower, upper = (printing.arrays(self._box[..., i, :] if has_box else self._box, self._inputs) for i in (0, 1))
        count = str(self.num_pieces) if getattr(self._tables, "ndim", 0) >= 3 else "?"
        return printing.summary(f"Surrogate of order {self.order}", self._flags, lower=lower, upper=upper, pieces=count)

    def _at(self, x: PyTree, *quantities: str) -> tuple[PyTree, ...]:
        require_single("surrogate", self._flags)
        return _query(self, quantities, {"x": as_arrays("x", x)})


def input_layout(surrogate: Surrogate) -> Layout:
    return surrogate._inputs


def piece_bounds(surrogate: Surrogate) -> tuple[jax.Array, jax.Array]:
    """The corners of each piece, and whether its variance is finite."""
    return surrogate._corners, jnp.all(jnp.isfinite(surrogate._bars[:, -1]), axis=1)


def _take(array: jax.Array, *index: jax.Array | int) -> jax.Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _locate(nodes: jax.Array, x: jax.Array) -> jax.Array:
    def descend(node: jax.Array) -> jax.Array:
        axis, cut, link = (_take(nodes, node, column) for column in range(3))
        return link.astype(jnp.int32) + (_take(x, axis.astype(jnp.int32)) >= cut).astype(jnp.int32)

    leaf = loops.while_loop(lambda node: _take(nodes, node, 2) > 0, descend, jnp.int32(0))
    return (-1 - _take(nodes, leaf, 2)).astype(jnp.int32)


def _mean_and_std(surrogate: Surrogate, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    tables, order = surrogate._tables, surrogate.order
    piece = _locate(*jax.lax.stop_gradient((surrogate._nodes, x)))
    lower, upper = (_take(surrogate._corners, piece, side) for side in (0, 1))
    u = (x - pieces.middle(lower, upper)) / pieces.half_width(lower, upper)
    if tables.shape[1] <= _MAX_UNROLLED_COEFFICIENTS:
        terms = pieces.terms_unrolled(lambda row: _take(tables, piece, row), u, order)
    else:
        terms = pieces.terms_by_product(_take(tables, piece), u, order)
    std = pieces.std(lambda i: _take(surrogate._bars, piece, i), pieces.shapes(terms, u, order))
    is_inside = jnp.all((surrogate._box[0] <= x) & (x <= surrogate._box[1]))
    return terms.total, jnp.where(is_inside, std, jnp.inf)


@compiled("quantities", spec=lambda surrogate, points, **_: batch_spec(surrogate._inputs, points))
def _query(surrogate: Surrogate, quantities: tuple[str, ...], points: dict[str, PyTree]) -> tuple[PyTree, ...]:
    x = surrogate._inputs.flatten("x", points["x"], surrogate._box.dtype)
    mean, std = over_batch(lambda x: _mean_and_std(surrogate, x), {"x": x})
    # Keep the variance from underflowing to 0, which would claim that the mean is exact.
    square = jnp.maximum(jnp.where(std < jnp.inf, std, 0) ** 2, jnp.finfo(std.dtype).tiny)
    results = {"mean": mean, "std": std, "variance": jnp.where((std > 0) & (std < jnp.inf), square, std)}
    return tuple(surrogate._outputs.unflatten(results[name]) for name in quantities)


def is_well_formed(surrogate: Surrogate) -> bool:
    """Check the shapes and the tree of a surrogate that was read from a file.

    Queries index without checking bounds, and would loop for ever in a tree with a cycle.
    """
    dim, count, outputs = surrogate._inputs.size, surrogate.num_pieces, surrogate._outputs.size
    rows = multiindex.count(dim, multiindex.check_order(dim, surrogate.order))
    shapes = [
        (2, dim),
        (2 * count - 1, 3),
        (count, 2, dim),
        (count, rows, outputs),
        (count, pieces.NUM_SHAPES + 1, outputs),
        (),
    ]
    if [leaf.shape for leaf in jax.tree.leaves(surrogate)] != [surrogate._flags.shape + shape for shape in shapes]:
        return False
    axes, _, links = np.moveaxis(np.asarray(surrogate._nodes), -1, 0)
    descends = (links >= np.broadcast_to(np.arange(1, 2 * count), links.shape)) & (links < 2 * count - 2)
    return bool(np.all((descends | ((links <= -1) & (links >= -count))) & (axes >= 0) & (axes < dim)))
