"""Chooses the order of a surrogate, from how fast f's Taylor terms decay along random rays."""

import jax
import numpy as np

from taylorjax.differentiation import along
from taylorjax.polynomials import multiindex
from taylorjax.program import Program, compiled
from taylorjax.surrogate import pieces
from taylorjax.surrogate.probing import points_at

# In one variable even a high order is cheap, so this order is used without examining f.
_UNIVARIATE_ORDER = 8
# Above this order or this number of coefficients, the extra compile time outweighs the pieces saved.
_MAX_ORDER, _MAX_COEFFICIENTS = 10, 3003
# The number of rays, and their length as a fraction of the box's half-diagonal. Short rays keep the terms in range.
_RAYS, _RAY_LENGTH = 32, 1 / 8
# The remaining constants were tuned on the training half of the surrogate benchmark.
# A cell's error is set by its worse directions, so this quantile over the rays predicts it.
_RAY_QUANTILE = 0.85
# a, b and p in an order's cost, (pieces + a) (coefficients + b)ᵖ. Coefficients cost time in the build and in queries.
_PIECES_OFFSET, _COEFFICIENTS_OFFSET, _COEFFICIENT_POWER = 100, 60, 2
# The predicted number of pieces is rough, so an order is skipped if it needs over this fraction of `max_pieces`.
_MAX_PIECES_FRACTION = 0.25


@compiled("order")
def _terms_along_rays(f: Program, points: jax.Array, rays: jax.Array, order: int) -> jax.Array:
    return jax.vmap(lambda point, ray: along(f, point, ray, order))(points, rays)


def choose_order(f: Program, box: np.ndarray, tolerance: np.ndarray, max_pieces: int) -> int:
    """Predict the number of pieces that each order needs, and return the order with the lowest cost."""
    dim, random = box.shape[1], np.random.RandomState(2)
    if dim == 1:
        return _UNIVARIATE_ORDER
    orders = np.array([n for n in range(1, _MAX_ORDER + 1) if n == 1 or multiindex.count(dim, n) <= _MAX_COEFFICIENTS])
    points = points_at(box[None], random.uniform(-1, 1, (1, _RAYS, dim)))[0]
    rays = (_RAY_LENGTH * pieces.half_width(*box) * random.choice([-1, 1], (_RAYS, dim))).astype(box.dtype)
    terms = np.asarray(_terms_along_rays(f, points, rays, int(orders[-1]) + 1), float)[:, orders + 1]
    sizes = (np.where(np.isfinite(terms), np.abs(terms), 0) / tolerance).max(axis=2)
    # The first omitted term meets the tolerance in cells that are narrower than the box by this factor.
    narrowing = np.quantile(sizes ** (1 / (orders + 1)), _RAY_QUANTILE, axis=0) / _RAY_LENGTH
    log_pieces = dim * np.log(np.maximum(narrowing, 1))
    coefficients = np.array([multiindex.count(dim, n) for n in orders.tolist()])
    costs = np.logaddexp(log_pieces, np.log(_PIECES_OFFSET)) + _COEFFICIENT_POWER * np.log(
        coefficients + _COEFFICIENTS_OFFSET
    )
    fits = log_pieces <= max(np.log(_MAX_PIECES_FRACTION * max_pieces), log_pieces.min())
    return int(orders[np.argmin(np.where(fits, costs, np.inf))])
