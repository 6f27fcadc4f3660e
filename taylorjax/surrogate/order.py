"""Chooses the order of a surrogate, from how fast f's terms fall along some rays."""

import jax
import numpy as np

from taylorjax.differentiation import along
from taylorjax.polynomials import multiindex
from taylorjax.program import Program, compiled
from taylorjax.surrogate import pieces
from taylorjax.surrogate.probing import points_at

# In one variable even a high order is cheap, so it is not worth a look.
_ORDER_ON_A_LINE = 8
# Beyond these, compiling takes longer than the pieces that it saves.
_HIGHEST_ORDER, _MOST_COEFFICIENTS = 10, 3003
# The rays are this share of the way to a corner, so that their terms stay in range.
_RAYS, _RAY_LENGTH = 32, 1 / 8
# The rest were tuned on the training half of the surrogate benchmark. A cell errs as its worse rays do.
_RAY_QUANTILE = 0.85
# The cost is (pieces + a) (coefficients + b)ᵖ, as a coefficient is paid for in the build and in each query.
_FREE_PIECES, _FREE_COEFFICIENTS, _COEFFICIENT_POWER = 100, 60, 2
# The count is rough, so an order is passed over if it would use more than this share of `max_pieces`.
_SAFE_SHARE = 0.25


@compiled("order")
def _terms(f: Program, points: jax.Array, rays: jax.Array, order: int) -> jax.Array:
    return jax.vmap(lambda point, ray: along(f, point, ray, order))(points, rays)


def choose_order(f: Program, box: np.ndarray, tolerance: np.ndarray, max_pieces: int) -> int:
    dim, random = box.shape[1], np.random.RandomState(2)
    if dim == 1:
        return _ORDER_ON_A_LINE
    orders = np.array(
        [n for n in range(1, _HIGHEST_ORDER + 1) if n == 1 or multiindex.count(dim, n) <= _MOST_COEFFICIENTS]
    )
    points = points_at(box[None], random.uniform(-1, 1, (1, _RAYS, dim)))[0]
    rays = (_RAY_LENGTH * pieces.half_width(*box) * random.choice([-1, 1], (_RAYS, dim))).astype(box.dtype)
    terms = np.asarray(_terms(f, points, rays, int(orders[-1]) + 1), float)[:, orders + 1]
    sizes = (np.where(np.isfinite(terms), np.abs(terms), 0) / tolerance).max(axis=2)
    # The first term that is left out meets the tolerance in cells that are narrower than the box by this factor.
    narrowing = np.quantile(sizes ** (1 / (orders + 1)), _RAY_QUANTILE, axis=0) / _RAY_LENGTH
    log_pieces = dim * np.log(np.maximum(narrowing, 1))
    coefficients = np.array([multiindex.count(dim, n) for n in orders.tolist()])
    costs = np.logaddexp(log_pieces, np.log(_FREE_PIECES)) + _COEFFICIENT_POWER * np.log(
        coefficients + _FREE_COEFFICIENTS
    )
    fits = log_pieces <= max(np.log(_SAFE_SHARE * max_pieces), log_pieces.min())
    return int(orders[np.argmin(np.where(fits, costs, np.inf))])
