"""The edges of operations that pick one of several valid results: roots, inverse functions and factorisations.

A series continues analytically, while the operation keeps to its principal branch. The two differ once the series
leaves the principal range: a norm turns negative, a logarithm's imaginary part passes π, or two sorted eigenvalues
cross.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops

Arrays = list[jax.Array]
_PI = math.pi
# The slack added to the margin of a pivot, in units of eps. A margin that is 0 at the expansion point could not be
# normalised without it.
_PIVOT_ULPS = 8
# The largest factor by which `_other_lu` scales a row to make it a pivot. More would cost too many digits, so every
# result then counts as changed.
_MAX_ROW_SCALE = 64


class Principal(NamedTuple):
    """Where an operation's principal branch ends, and what its results would be on the next branch.

    Both functions take the operands and the results. Before those, `other_branch` takes a mask shaped like the margins.
    """

    margins: Callable[[Arrays, Arrays], jax.Array]  # each changes sign where the series leaves the principal branch
    other_branch: Callable[[jax.Array, Arrays, Arrays], Arrays]  # the results on the branches beyond the masked margins


def _elementwise(*ends: Callable[..., tuple[jax.Array, jax.Array]]) -> Principal:
    """Describe an elementwise function. Each of `ends` maps (result, *operands) to (margin, result beyond it)."""

    def margins(xs: Arrays, ys: Arrays) -> jax.Array:
        return jnp.stack([jnp.broadcast_to(end(ys[0], *xs)[0], ys[0].shape) for end in ends], axis=-1)

    def other_branch(mask: jax.Array, xs: Arrays, ys: Arrays) -> Arrays:
        return [jnp.select(list(jnp.moveaxis(mask, -1, 0)), [end(ys[0], *xs)[1] for end in ends], ys[0])]

    return Principal(margins, other_branch)


def _reflected(*bounds: complex) -> list[Callable[..., tuple[jax.Array, jax.Array]]]:
    """Ends at these `bounds`, on the real or the imaginary axis, beyond which the next branch is a reflection."""
    return [lambda y, *_, b=b: ((jnp.imag if b.imag else jnp.real)(y - b), 2 * b - y) for b in bounds]


def _periodic(half_period: complex) -> list[Callable[..., tuple[jax.Array, jax.Array]]]:
    """The ends of the range from −`half_period` to `half_period`, beyond which the branch is shifted by a period."""
    return [
        lambda y, *_, b=b: ((jnp.imag if b.imag else jnp.real)(y - b), y - 2 * b) for b in (half_period, -half_period)
    ]


def _logarithm(half_period: complex, origin: int = 0) -> Principal:
    return _elementwise(*_periodic(half_period), lambda y, z: (jnp.abs(z - origin), y + half_period))


def _rotated(y: jax.Array, power: jax.Array, angle: float) -> jax.Array:
    """The value of y = z ** `power` once z has been rotated about 0 by `angle`."""
    power = jnp.asarray(power, y.dtype)
    return y * (jnp.exp(1j * angle * power) if jnp.iscomplexobj(y) else jnp.cos(angle * power))


# A result that is never negative, while its series may change sign.
_LENGTH = _elementwise(*_reflected(0))
_REAL_OR_COMPLEX = {
    "sqrt": _LENGTH,
    "rsqrt": _elementwise(lambda y, _: (jnp.real(1 / y), -y)),
    "acos": _elementwise(*_reflected(0, _PI)),
    "asin": _elementwise(*_reflected(-_PI / 2, _PI / 2)),
}
# A real function reaches the end of its range, and turns back, where its operand only touches the end of its domain.
TOUCHING = _REAL_OR_COMPLEX | {
    "acosh": _LENGTH,
    "pow": _elementwise(lambda y, x, power: (jnp.sqrt(x), _rotated(y, power, 2 * _PI))),
}
# Functions of a point in the plane, whose edge is at the origin.
PLANAR = {"hypot": _LENGTH, "atan2": _elementwise(lambda angle, y, x: (jnp.hypot(x, y), angle + _PI))}
# Functions of a complex operand.
COMPLEX = _REAL_OR_COMPLEX | {
    "abs": _LENGTH,
    "sign": _elementwise(lambda y, z: (jnp.abs(z), -y)),
    "log": _logarithm(_PI * 1j),
    "log1p": _logarithm(_PI * 1j, origin=-1),
    "log2": _logarithm(_PI * 1j / math.log(2)),
    "atan": _elementwise(*_periodic(_PI / 2)),
    "atanh": _elementwise(*_periodic(_PI / 2 * 1j)),
    "asinh": _elementwise(*_reflected(-_PI / 2 * 1j, _PI / 2 * 1j)),
    "acosh": _elementwise(*_reflected(0), *_periodic(_PI * 1j)),
    "pow": _elementwise(
        *(lambda y, z, power, b=b: (jnp.log(z).imag - b, _rotated(y, power, -2 * b)) for b in (_PI, -_PI))
    ),
}


def _diagonal(matrix: jax.Array) -> jax.Array:
    return jnp.real(jnp.diagonal(matrix, axis1=-2, axis2=-1))


def _gaps(spectrum: jax.Array) -> jax.Array:
    """The differences between all pairs of values. Neighbours are not enough: f may ignore only the first crossing."""
    first, second = np.triu_indices(spectrum.shape[-1], 1)
    return spectrum[..., second] - spectrum[..., first]


def _reordering(mask: jax.Array, size: int) -> jax.Array:
    """The permutation that moves the second of each masked pair before the first."""
    first, second = np.triu_indices(size, 1)
    places = jnp.broadcast_to(jnp.arange(size, dtype=np.float32), (*mask.shape[:-1], size))
    return jnp.argsort(places.at[..., second].min(jnp.where(mask, first.astype(np.float32) - 0.5, size)), axis=-1)


def _columns(function: Callable[[jax.Array], jax.Array], matrix: jax.Array, count: int) -> jax.Array:
    """Apply `function` to the first `count` columns of `matrix`. A full factorisation has further columns."""
    return jnp.concatenate([function(matrix[..., :count]), matrix[..., count:]], axis=-1)


def _reordered(order: jax.Array, matrix: jax.Array) -> jax.Array:
    return _columns(lambda part: jnp.take_along_axis(part, order[..., None, :], -1), matrix, order.shape[-1])


def _negated(mask: jax.Array, matrix: jax.Array) -> jax.Array:
    return _columns(lambda part: jnp.where(mask[..., None, :], -part, part), matrix, mask.shape[-1])


def _other_eigh(mask: jax.Array, _: Arrays, results: Arrays) -> Arrays:
    vectors, values = results
    order = _reordering(mask, values.shape[-1])
    return [_reordered(order, vectors), jnp.take_along_axis(values, order, -1)]


def _other_svd(mask: jax.Array, _: Arrays, results: Arrays) -> Arrays:
    (values, *vectors), size = results, results[0].shape[-1]
    is_negative, order = mask[..., :size], _reordering(mask[..., size:], size)
    if vectors:
        vectors = [_reordered(order, _negated(is_negative, vectors[0])), _reordered(order, vectors[1].mT).mT]
    return [jnp.take_along_axis(jnp.where(is_negative, -values, values), order, -1), *vectors]


@functools.partial(jnp.vectorize, signature="(m,k)->(k)")
def _householder_pivots(q: jax.Array) -> jax.Array:
    """The margins of a QR factorisation: each Householder pivot over the length of its column, up to sign.

    LAPACK gives R's diagonal the sign opposite to the pivot's. The ratio is τ − 1, and the τ are the pivots of the
    elimination of I − Q (Ballard et al., "Reconstructing Householder vectors from tall-skinny QR"). A column that is
    already reduced has τ = 0, and is reflected as soon as it stops being reduced.
    """
    rows, size = q.shape
    slack = _PIVOT_ULPS * float(jnp.finfo(q.dtype).eps)

    def eliminate(rest: jax.Array, j: jax.Array) -> tuple[jax.Array, jax.Array]:
        tau, below = rest[j, j], jnp.where(np.arange(rows) > j, rest[:, j], 0)
        is_reduced = jax.lax.stop_gradient(jnp.real(tau)) < 0.5
        margin = jnp.where(is_reduced, slack**2 - jnp.sum(jnp.real(below * below.conj())), jnp.real(tau) - 1 + slack)
        return rest - jnp.outer(below / jnp.where(is_reduced, 1, tau), rest[j]), margin

    return loops.scan(eliminate, np.eye(rows, size, dtype=q.dtype) - q, np.arange(size))[1]


def _lu_margins(_: Arrays, results: Arrays) -> jax.Array:
    """The margins of an LU factorisation: by how much each squared pivot exceeds each squared entry below it."""
    factors, slack = results[0], _PIVOT_ULPS * float(jnp.finfo(results[0].dtype).eps)
    rows, columns = np.tril_indices(factors.shape[-2], -1, factors.shape[-1])
    multipliers, pivots = (
        jnp.real(x * x.conj()) for x in (factors[..., rows, columns], factors[..., columns, columns])
    )
    return (1 + slack - multipliers) * pivots


@functools.partial(jnp.vectorize, signature="(p),(m,n),(m,n),(m)->(m,n),(k),(m)")
def _other_lu(mask: jax.Array, matrix: jax.Array, factors: jax.Array, order: jax.Array) -> tuple[jax.Array, ...]:
    """The LU factors with other pivots. The rows of the masked multipliers are scaled up to be chosen, then back."""
    height, width = matrix.shape
    rows, columns = np.tril_indices(height, -1, width)
    wanted = jnp.where(mask, 2 / jnp.abs(factors[rows, columns]), 1)
    scales = jnp.ones(height, wanted.dtype).at[order[rows]].max(wanted)
    factors, pivots, order = jax.lax.linalg.lu(matrix * scales[:, None])
    of_pivots = scales[order][np.minimum(np.arange(width), height - 1)]
    factors *= jnp.where(np.tri(height, width, -1, bool), of_pivots[None], 1) / scales[order][:, None]
    return jnp.where(jnp.max(scales) <= _MAX_ROW_SCALE, factors, jnp.nan), pivots, order


def _no_value(mask: jax.Array, _: Arrays, results: Arrays) -> Arrays:
    """The results of a factorisation that does not exist beyond its margins: NaN if any margin is masked."""
    is_lost = jnp.any(mask, axis=-1)
    return [jnp.where(jnp.expand_dims(is_lost, range(is_lost.ndim, y.ndim)), jnp.nan, y) for y in results]


# `slogdet` returns (sign, log |det|). The margin is |det| over its value at a, whose series changes sign with det.
_DETERMINANT = Principal(
    lambda _, ys: jnp.exp(ys[1] - jax.lax.stop_gradient(ys[1]))[..., None],
    lambda mask, _, ys: [jnp.where(mask[..., 0], -ys[0], ys[0]), ys[1]],
)
FACTORISATIONS = {
    # A pivot, which is the square of a diagonal entry, may change sign or only touch 0. Each case has a margin.
    "cholesky": Principal(lambda _, ys: jnp.concatenate([_diagonal(ys[0]) ** 2, _diagonal(ys[0])], -1), _no_value),
    **dict.fromkeys(["slogdet_lu", "slogdet_qr", "slogdet_small"], _DETERMINANT),
    "eigh": Principal(lambda _, ys: _gaps(ys[1]), _other_eigh),
    "svd": Principal(lambda _, ys: jnp.concatenate([ys[0], _gaps(ys[0])], -1), _other_svd),
    "qr": Principal(
        lambda xs, ys: _householder_pivots(ys[0][..., : min(xs[0].shape[-2:])]),
        lambda mask, _, ys: [_negated(mask, ys[0]), _negated(mask, ys[1].mT).mT],
    ),
    "lu": Principal(_lu_margins, lambda mask, xs, ys: list(_other_lu(mask, xs[0], ys[0], ys[2]))),
}


def _other_eig(mask: jax.Array, _: Arrays, results: Arrays) -> Arrays:
    """Move each masked eigenvalue to the end, and negate its vectors."""
    (values, *vectors), order = results, jnp.argsort(mask, axis=-1)
    return [jnp.take_along_axis(values, order, -1), *(_reordered(order, _negated(mask, each)) for each in vectors)]


# The signs of eigenvectors, and the order of complex eigenvalues, can change anywhere. No margin says where, so the
# margins in this table only give the mask its shape.
ARBITRARY = {
    "eigh": Principal(lambda _, ys: ys[1], lambda mask, _, ys: [_negated(mask, ys[0]), ys[1]]),
    "svd": Principal(
        lambda _, ys: ys[0], lambda mask, _, ys: [ys[0], _negated(mask, ys[1]), _negated(mask, ys[2].mT).mT]
    ),
    "eig": Principal(lambda _, ys: ys[0], _other_eig),
}
