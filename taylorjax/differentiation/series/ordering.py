"""Operations that choose among their operands.

Ties are broken as they would be just beside the point, along one fixed ray. All choices then agree
with each other, so the result is right whenever the whole function is smooth there.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import multiindex
from taylorjax.differentiation.series import special
from taylorjax.differentiation.series.algebra import Algebra, Series, negate, subtract, where
from taylorjax.differentiation.series.operation import Operation, Rule


@functools.lru_cache(maxsize=256)
def _ray_monomials(dim: int, degree: int) -> np.ndarray:
    """At a point in no special position."""
    if degree == 0:
        return np.ones(1)
    here, ray = multiindex.level(dim, degree), 1 / (1 + np.arange(dim) * np.euler_gamma / dim) ** np.e
    return _ray_monomials(dim, degree - 1)[here.parent] * ray[here.last]


def _keys(algebra: Algebra, x: Series) -> jax.Array:
    """The coefficients of x along the ray, from degree 0 up."""
    x = jax.lax.stop_gradient(x)
    if algebra.dim > 1:
        rays = (_ray_monomials(algebra.dim, k)[None].astype(x.value.dtype) for k in range(1, len(x.blocks) + 1))
        x = Series(x.value, tuple(jnp.tensordot(*pair, 1, precision="highest") for pair in zip(rays, x.blocks)))
    return jnp.concatenate([x.value[None], *x.blocks])


def _is_negative(algebra: Algebra, x: Series) -> jax.Array:
    keys = _keys(algebra, x)
    negative = keys[-1] < 0
    for key in reversed(keys[:-1]):
        negative = jnp.where(key == 0, negative, key < 0)
    return negative


def _extreme(is_max: bool) -> Rule:
    def rule(op: Operation, *operands: Series) -> list[Series]:
        (value,) = op.values(operands)
        x, y = (operand.broadcast(value.shape) for operand in operands)
        is_less = _is_negative(op.algebra, subtract(x, y))
        return [(where(is_less, y, x) if is_max else where(is_less, x, y)).at(value)]

    return rule


def _abs(op: Operation, x: Series) -> list[Series]:
    if jnp.iscomplexobj(x.value):
        return op.lift(lambda z: jnp.hypot(z.real, z.imag), x)
    return [where(_is_negative(op.algebra, x), negate(x), x)]


def _scaled_bessel(rule_for_positive: Callable[..., Series], is_odd: bool) -> Rule:
    """These have a kink at 0 that exp(|x|) undoes, so they must take the same side as `abs`."""

    def rule(op: Operation, x: Series) -> list[Series]:
        is_negative, (value,) = _is_negative(op.algebra, x), op.values([x])
        y = rule_for_positive(op.algebra, value, where(is_negative, negate(x), x))
        return [(where(is_negative, negate(y), y) if is_odd else y).at(value)]

    return rule


def _reduce_extreme(sign: int) -> Rule:
    def rule(op: Operation, x: Series) -> list[Series]:
        axes = tuple(op.eqn.params["axes"])

        def narrow(leading: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
            key = jnp.where(leading, key, -jnp.inf)
            return leading & ~(key < jnp.max(key, axes, keepdims=True)), None

        chosen = jax.lax.scan(narrow, jnp.ones(x.value.shape, bool), sign * _keys(op.algebra, x))[0]
        return [x.map(lambda row: jnp.mean(row, axes, where=chosen)).at(op.values([x])[0])]

    return rule


def _sort(op: Operation, *operands: Series) -> list[Series]:
    axis = op.eqn.params["dimension"]
    keys = [
        key for x in operands[: op.eqn.params["num_keys"]] for key in (_keys(op.algebra, x) if x.blocks else [x.value])
    ]
    positions = jax.lax.broadcasted_iota(jnp.int32, np.shape(operands[0].value), axis)
    permutation = jax.lax.sort([*keys, positions], axis, num_keys=len(keys))[-1]
    return [x.map(lambda row: jnp.take_along_axis(row, permutation, axis)) for x in operands]


def _cumulative(combine: Callable[[jax.Array, jax.Array], jax.Array]) -> Rule:
    def rule(op: Operation, x: Series) -> list[Series]:
        params = op.eqn.params
        return op.lift(lambda row: jax.lax.associative_scan(combine, row, params["reverse"], params["axis"]), x)

    return rule


RULES: dict[str, Rule] = {
    "max": _extreme(is_max=True),
    "min": _extreme(is_max=False),
    "abs": _abs,
    "bessel_i0e": _scaled_bessel(special.scaled_bessel_i0, is_odd=False),
    "bessel_i1e": _scaled_bessel(special.scaled_bessel_i1, is_odd=True),
    "sign": lambda op, x: op.lift(lambda z: z / abs(z), x) if jnp.iscomplexobj(x.value) else [Series(*op.values([x]))],
    "clamp": lambda op, *operands: op.lift(lambda low, x, high: jnp.minimum(jnp.maximum(x, low), high), *operands),
    "reduce_max": _reduce_extreme(1),
    "reduce_min": _reduce_extreme(-1),
    "sort": _sort,
    "cummax": _cumulative(jnp.maximum),
    "cummin": _cumulative(jnp.minimum),
    "cumprod": _cumulative(jnp.multiply),
    "cumlogsumexp": _cumulative(jnp.logaddexp),
}
