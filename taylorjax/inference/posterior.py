"""The interface that every posterior shares."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from taylorjax.checks import require, static_count
from taylorjax.differentiation.compilation import compiled
from taylorjax.differentiation.data import require_single
from taylorjax.differentiation.program import Program
from taylorjax.inference.crossing import first_crossing
from taylorjax.kernels.scaled import Scaled
from taylorjax.layout import Layout, PyTree, as_arrays
from taylorjax.numerics import psd_factor, safe_norm
from taylorjax.status import HasStatus, Status


class Process(abc.ABC):
    """The posterior of one output of f − m, at one offset h = x − a."""

    @abc.abstractmethod
    def mean(self, h: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def tail(self, h: jax.Array, g: jax.Array | None) -> Scaled:
        """The covariance of the terms beyond the data."""

    @abc.abstractmethod
    def factors(self, h: jax.Array) -> jax.Array:
        """A vector, perhaps empty, whose inner products give the rest of the covariance."""

    def covariance(self, h: jax.Array, g: jax.Array | None = None) -> jax.Array:
        """Without `g`, the variance."""
        factors = self.factors(h)
        return self.tail(h, g).value() + jnp.sum(factors * (factors if g is None else self.factors(g)))

    def std(self, h: jax.Array) -> jax.Array:
        """Not √variance, which has no slope at 0 and half the range."""
        tail, factors = self.tail(h, None).sqrt(), self.factors(h)
        return safe_norm(jnp.append(factors, tail)) if factors.size else tail

    def each_output(self, quantity: str, *offsets: jax.Array) -> jax.Array:
        """Call a method of each process, when this holds one per output along a leading axis."""
        return jax.vmap(lambda process: getattr(process, quantity)(*offsets))(self)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Posterior(HasStatus):
    """A Gaussian process for f. Points look like `a`, after any batch axes; results look like f's output."""

    kernel: Any
    _processes: Process  # with a leading axis of outputs
    _point: jax.Array
    _prior_mean: Program | None
    _flags: jax.Array
    _inputs: Layout = dataclasses.field(metadata={"static": True})
    _outputs: Layout = dataclasses.field(metadata={"static": True})

    def __call__(self, x: PyTree) -> tuple[PyTree, PyTree]:
        """The mean and the variance."""
        return self._query((_mean, _covariance), x=x)  # type: ignore[return-value]

    def mean(self, x: PyTree) -> PyTree:
        return self._query((_mean,), x=x)[0]

    def variance(self, x: PyTree) -> PyTree:
        """Never negative, and +inf outside the kernel's domain."""
        return self._query((_covariance,), x=x)[0]

    def std(self, x: PyTree) -> PyTree:
        return self._query((_std,), x=x)[0]

    def covariance(self, x: PyTree, y: PyTree) -> PyTree:
        """Cov[f(x), f(y)] of each output. The batch axes of x and y broadcast against each other."""
        return self._query((_covariance,), x=x, y=y)[0]

    def interval(self, x: PyTree, level: Any = 0.95) -> tuple[PyTree, PyTree]:
        """The central credible interval (low, high)."""
        require("level", level, lambda p: (p > 0) & (p < 1), "between 0 and 1")
        quantile = -ndtri(jnp.asarray((1 - level) / 2, self._point.dtype))
        mean, std = self._query((_mean, _std), x=x)
        return (
            jax.tree.map(lambda mean, std: mean - quantile * std, mean, std),
            jax.tree.map(lambda mean, std: mean + quantile * std, mean, std),
        )

    def sample(self, key: jax.Array, xs: PyTree, num_samples: int) -> PyTree:
        """Joint draws of f at the points `xs`, with a leading axis of `num_samples`.

        A draw is NaN at a point of infinite variance.
        """
        require_single("post", self._flags)
        return _sample(self, key, as_arrays("xs", xs), static_count("num_samples", num_samples, 1))

    def trust_radius(self, direction: PyTree, tolerance: Any) -> PyTree:
        """The least t ≥ 0 at which std(a + t · `direction`) exceeds `tolerance`, for each output; +inf if none."""
        require_single("post", self._flags)
        tolerance = as_arrays("tolerance", tolerance)
        require("tolerance", tolerance, lambda value: value > 0, "positive")
        return _trust_radius(self, as_arrays("direction", direction), tolerance)

    def _query(self, quantities: tuple[Callable[..., jax.Array], ...], **points: PyTree) -> tuple[PyTree, ...]:
        require_single("post", self._flags)
        return _query(self, quantities, {name: as_arrays(name, point) for name, point in points.items()})

    def _each_output(self, quantity: str, *points: jax.Array) -> jax.Array:
        return self._processes.each_output(quantity, *(point - self._point for point in points))

    def _spread_or_nan(self, spread: jax.Array) -> jax.Array:
        return jnp.where(self.status & Status.INVALID_HYPERPARAMETER.value, jnp.nan, spread)


def _mean(post: Posterior, x: jax.Array) -> jax.Array:
    mean = post._each_output("mean", x)
    return mean if post._prior_mean is None else mean + post._prior_mean(x)


def _covariance(post: Posterior, *points: jax.Array) -> jax.Array:
    return post._spread_or_nan(post._each_output("covariance", *points))


def _std(post: Posterior, x: jax.Array) -> jax.Array:
    return post._spread_or_nan(post._each_output("std", x))


def over_batch(function: Callable[..., jax.Array], points: dict[str, jax.Array]) -> jax.Array:
    """Map a function of vectors over their broadcast leading axes."""
    try:
        batch = jnp.broadcast_shapes(*(point.shape[:-1] for point in points.values()))
    except ValueError:
        shapes = " and ".join(f"`{name}` {point.shape[:-1]}" for name, point in points.items())
        raise ValueError(f"The batch axes of {shapes} must broadcast against each other.") from None
    for _ in batch:
        function = jax.vmap(function)
    return function(*(jnp.broadcast_to(point, batch + point.shape[-1:]) for point in points.values()))


def _batch_spec(post: Posterior, points: dict[str, PyTree], **_: Any) -> jax.P:
    """Results are sharded as the batch axes of the one set of points are."""
    leaves = jax.tree.leaves(points)
    batch_axes = leaves[0].ndim - len(post._inputs.shapes[0]) if len(leaves) == len(post._inputs.shapes) else 0
    return jax.P(*jax.typeof(leaves[0]).sharding.spec[: max(batch_axes, 0)])


@compiled("quantities", spec=_batch_spec)
def _query(post: Posterior, quantities: tuple[Callable[..., jax.Array], ...], points: dict[str, PyTree]) -> Any:
    flat = {name: post._inputs.flatten(name, point, post._point.dtype) for name, point in points.items()}
    return tuple(post._outputs.unflatten(over_batch(functools.partial(each, post), flat)) for each in quantities)


@compiled("num_samples")
def _sample(post: Posterior, key: jax.Array, xs: PyTree, num_samples: int) -> PyTree:
    points = post._inputs.flatten("xs", xs, post._point.dtype)
    batch, points = points.shape[:-1], points.reshape(-1, post._inputs.size)
    mean, std = (jax.vmap(functools.partial(each, post))(points).T for each in (_mean, _std))
    pairs = over_batch(functools.partial(_covariance, post), {"x": points[:, None], "y": points[None]})
    finite = jnp.isfinite(std**2)
    factors = jax.vmap(psd_factor)(jnp.where(finite[:, :, None] & finite[:, None], jnp.moveaxis(pairs, -1, 0), 0))
    normal = jax.random.normal(key, (num_samples, *mean.shape), mean.dtype)
    draws = jnp.where(finite, mean, jnp.nan).T[None] + jnp.einsum("oij,soj->sio", factors, normal, precision="highest")
    return post._outputs.unflatten(draws.reshape(num_samples, *batch, -1))


@compiled()
def _trust_radius(post: Posterior, direction: PyTree, tolerance: PyTree) -> PyTree:
    dtype, count = post._point.dtype, post._outputs.size
    tolerances = post._outputs.spread(tolerance, (), dtype)
    if tolerances is None:
        raise ValueError(f"`tolerance` must be a scalar, or have f's {post._outputs}.")

    def radii(h: jax.Array) -> jax.Array:
        def std(t: jax.Array) -> jax.Array:
            return post._spread_or_nan(post._processes.each_output("std", t * h))

        return jax.vmap(lambda i: first_crossing(lambda t: std(t)[i] / tolerances[i] - 1, dtype))(jnp.arange(count))

    return post._outputs.unflatten(
        over_batch(radii, {"direction": post._inputs.flatten("direction", direction, dtype)})
    )
