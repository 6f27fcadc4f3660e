"""Small numerical tools whose values and gradients stay finite at degenerate points."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from taylorjax import loops

# By default, accelerators round the operands of a matrix product to a lower precision.
matmul = functools.partial(jnp.matmul, precision="highest")
# `psd_factor` treats a pivot of the correlation matrix as 0 if it is at most this many machine epsilons.
_NEGLIGIBLE_PIVOT_ULPS = 8
# `clipped` limits values to the largest float to this power. It is below ½, so that sums of squares stay finite.
_CLIP_EXPONENT = 0.4
# The most multiplications for which `product` avoids `matmul`. Measured on the filter benchmark, on a CPU.
_LARGEST_FUSED_PRODUCT = 600
# The most terms in each sum for which `product` avoids `matmul`. XLA splits a longer sum into several XLA kernels.
_LONGEST_FUSED_SUM = 32


def gram(columns: jax.Array) -> jax.Array:
    """`columns @ columns.T`, made exactly symmetric."""
    square = product(columns, columns.T)
    return (square + square.T) / 2


def log_abs(x: jax.Array) -> jax.Array:
    """log |x|, with gradient 0 at x = 0."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.abs(jnp.where(x == 0, 1, x))))


def safe_sqrt(x: jax.Array) -> jax.Array:
    """√x, with gradient 0 at x ≤ 0."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def ratio(x: jax.Array, scale: jax.Array) -> jax.Array:
    """x / `scale`, where 0 / 0 is 0. The scale must be positive unless x is 0."""
    return x / jnp.where(scale > 0, scale, 1)


def clipped(x: jax.Array) -> jax.Array:
    """x, clipped so that a sum of its squares cannot overflow. NaNs and infinities become 0."""
    ceiling = jnp.finfo(x.dtype).max ** _CLIP_EXPONENT
    return jnp.where(jnp.isfinite(x), jnp.clip(x, -ceiling, ceiling), 0)


def safe_norm(x: jax.Array, axis: int = 0) -> jax.Array:
    """The Euclidean norm, without overflow or underflow of the squares."""
    scale = jax.lax.stop_gradient(jnp.max(jnp.abs(x), axis=axis, keepdims=True))
    scale = jnp.where((scale > 0) & jnp.isfinite(scale), scale, 1)
    return jnp.squeeze(scale, axis) * safe_sqrt(jnp.sum((x / scale) ** 2, axis=axis))


def largest(x: jax.Array) -> jax.Array:
    """The maximum norm. It compiles to one XLA kernel, whereas `safe_norm` takes three."""
    return jnp.max(jnp.abs(x))


def rotations(dim: int, count: int) -> np.ndarray:
    """`count` random orthogonal matrices, the same ones at every call."""
    return np.linalg.qr(np.random.RandomState(0).normal(size=(count, dim, dim)))[0]


def psd_factor(matrix: jax.Array) -> jax.Array:
    """L with L Lᵀ = `matrix`, which may be singular.

    A pivoted Cholesky factorisation of the correlation matrix. Unlike `eigh`, it has gradients
    where eigenvalues repeat.
    """
    size = matrix.shape[0]
    std = safe_sqrt(jnp.diagonal(matrix))
    unit = jnp.where(std > 0, std, 1)
    negligible = _NEGLIGIBLE_PIVOT_ULPS * jnp.finfo(matrix.dtype).eps

    def eliminate(remainder: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        diagonal = jnp.diagonal(remainder)
        pivot = jnp.argmax(diagonal)
        is_negligible = diagonal[pivot] <= negligible
        column = jnp.where(is_negligible, 0, remainder[pivot] / jnp.sqrt(jnp.where(is_negligible, 1, diagonal[pivot])))
        # Rounding can break Cauchy-Schwarz, and small pivots would then amplify the error.
        bound = jax.lax.stop_gradient(jnp.sqrt(jnp.maximum(diagonal, 0) + negligible))
        column = jnp.clip(column, -bound, bound)
        return remainder - jnp.outer(column, column), column

    _, columns = loops.scan(eliminate, matrix / unit[:, None] / unit[None, :], length=size)
    return std[:, None] * columns.T


@jax.jit
def sech_squared(x: jax.Array) -> jax.Array:
    """sech² x, computed from exp(−2|x|). The usual 1 − tanh² x rounds to 0 long before that underflows."""
    decay = jnp.exp(-2 * jnp.where(jnp.real(x) < 0, -x, x))
    return 4 * decay / (1 + decay) ** 2


@jax.jit
def atan_ratio(u: jax.Array) -> jax.Array:
    """atan(√u) / √u, continued to 1 at u = 0."""
    root = jnp.sqrt(jnp.where(u == 0, 1, u))
    return jnp.where(u == 0, 1, jnp.arctan(root) / root)


def smoothstep(t: jax.Array) -> jax.Array:
    """A cubic ramp from 0 at t ≤ 0 to 1 at t ≥ 1, with a continuous slope."""
    t = jnp.clip(t, 0, 1)
    return t**2 * (3 - 2 * t)


def product(left: ArrayLike, right: ArrayLike) -> jax.Array:
    """`matmul` of vectors and matrices. A small product is a multiply and a sum, which XLA can fuse with others."""
    left, right = jnp.asarray(left), jnp.asarray(right)
    if left.size * right.size > _LARGEST_FUSED_PRODUCT * len(right) or len(right) > _LONGEST_FUSED_SUM:
        return matmul(left, right)
    axis = left.ndim - 1
    left, right = left.reshape(left.shape + (1,) * (right.ndim - 1)), jnp.expand_dims(right, tuple(range(axis)))
    return jnp.sum(left * right, axis=axis)


def diagonal(matrices: jax.Array) -> jax.Array:
    """The diagonal of the last two axes, as a slice. `jnp.diagonal` is a gather, which needs its own XLA kernels."""
    size = matrices.shape[-1]
    return jax.lax.slice_in_dim(matrices.reshape(*matrices.shape[:-2], size * size), 0, None, size + 1, axis=-1)


def stored(x: jax.Array) -> jax.Array:
    """Return x unchanged, but force XLA to compute it once and keep it in memory.

    The CPU backend recomputes sums and sines for each consumer, but not a quotient, so this divides by an opaque 1.
    """
    return x / jax.lax.optimization_barrier(jnp.ones((), x.dtype))


def placed(x: jax.Array | np.ndarray, start: int, size: int) -> jax.Array:
    """x, zero-padded along its last axis to length `size`, beginning at `start`.

    XLA fuses a sum of such arrays, whereas it does not fuse a concatenation.
    """
    return jax.lax.pad(x, np.zeros((), x.dtype), [(0, 0, 0)] * (x.ndim - 1) + [(start, size - start - x.shape[-1], 0)])
