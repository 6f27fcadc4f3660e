"""Taylor coefficients by `jax.experimental.jet`, with mixed partials interpolated between directions.

Let t_k(β) be the k-th coefficient of f along the direction β. It is a homogeneous polynomial in β, so
its α-th forward difference isolates one term: D^α f = Σ_{β ≤ α} (−1)^{|α−β|} C(α, β) t_{|α|}(β).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.jet import jet

from taylorjax import polynomials
from taylorjax.numerics import log_abs
from taylorjax.polynomials import multiindex
from taylorjax.status import Status, flag


def _differences(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The forward-difference formula for the coefficients of one degree, as a sparse matrix.

    Returns:
        Three arrays with one entry per term: the position of α within the degree, the index of the direction β, and the
        weight of t(β).
    """
    log_factorials = multiindex.log_factorials(dim, degree)
    triples = []
    for size in range(1, degree + 1):
        own, rest = multiindex.degree_slice(dim, size), multiindex.degree_slice(dim, degree - size)
        target = multiindex.product_table(dim, size, degree - size)
        source = np.broadcast_to(np.arange(own.start - 1, own.stop - 1)[:, None], target.shape)
        weight = (-1) ** (degree - size) * np.exp(-log_factorials[own, None] - log_factorials[None, rest])
        triples.append((target.ravel(), source.ravel(), weight.ravel()))
    target, source, weight = map(np.concatenate, zip(*triples))
    return target, source, weight


def coefficients(f: Callable[[jax.Array], jax.Array], point: jax.Array, order: int) -> tuple[jax.Array, jax.Array]:
    """The table of f, and a status that is `INACCURATE` if interpolation has cost over half the digits."""
    dim = point.shape[0]
    value = f(point)[None]
    if order == 0:
        return value, jnp.int32(0)

    def along(direction: jax.Array) -> list[jax.Array]:
        path = [direction] + [jnp.zeros_like(direction)] * (order - 1)
        return jet(f, (point,), (path,), factorial_scaled=False)[1]

    if dim == 1:
        return jnp.concatenate([value, jnp.stack(along(jnp.ones_like(point)))]), jnp.int32(0)

    multiindex.check_size(multiindex.count(2 * dim, order), multiindex.MAX_TABLE_ENTRIES, "table entries", dim, order)
    indices = multiindex.indices(dim, order)
    blocks, inaccurate = [value], jnp.array(False)
    eps = jnp.finfo(point.dtype).eps
    for degree, samples in enumerate(jax.vmap(along)(jnp.asarray(indices[1:], point.dtype)), start=1):
        rows = multiindex.degree_slice(dim, degree)
        target, source, weight = _differences(dim, degree)
        terms = weight[:, None].astype(point.dtype) * samples[source]
        block, rounding = (jax.ops.segment_sum(x, target, rows.stop - rows.start) for x in (terms, eps * abs(terms)))
        # The first d directions are the axes, which give the pure derivatives without interpolation.
        pure = np.flatnonzero(indices[rows].max(axis=1) == degree)
        block, rounding = block.at[pure].set(samples[:dim]), rounding.at[pure].set(0)
        # A mixed partial may truly be 0, so its rounding error is also compared with the size that the pure derivatives
        # suggest: their geometric mean, weighted by α.
        log_size = jax.vmap(polynomials.log_monomials, (1, None), 1)(log_abs(samples[:dim]) / degree, degree)
        size = jnp.maximum(jnp.exp(log_size[rows]), abs(block))
        inaccurate |= jnp.any((rounding > jnp.sqrt(eps) * size) & jnp.isfinite(log_size[rows]))
        blocks.append(block)
    return jnp.concatenate(blocks), flag(inaccurate, Status.INACCURATE)
