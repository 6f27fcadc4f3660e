"""`Posterior`, which wraps a `Process` so that query points and results are pytrees with batch axes."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from taylorjax import printing
from taylorjax.checks import require, require_single, static_count
from taylorjax.differentiation import Derivatives
from taylorjax.kernels import Kernel
from taylorjax.layout import PyTree, as_arrays, batch_spec, over_batch
from taylorjax.numerics import psd_factor
from taylorjax.posterior.crossing import first_crossing
from taylorjax.posterior.pointwise import Pointwise
from taylorjax.posterior.process import Frame, Process
from taylorjax.program import Context, compiled, current_context, vectorised
from taylorjax.status import Status

_Quantity = Callable[..., PyTree]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior(Pointwise):
    """A Gaussian process posterior for f: an approximation with error bars.

    `expand`, `calibrate`, `condition`, `expand_fourier` and `expand_hermite` return one. Call it at a query point for
    the mean and the variance. It is an immutable pytree, and each output of f is an independent process.

    Examples:
        >>> import jax.numpy as jnp, taylorjax as tj
        >>> print(tj.expand(jnp.exp, 0.0, 2))
        Posterior of order 2
          a: 0
          mean: 1 + 1 h + 0.5 h^2
          error: calibrated from the terms to order 4
          status: OK
    """

    _kernel: Kernel
    _processes: Process
    _frame: Frame
    _data: Derivatives | None
    _flags: jax.Array

    @property
    def kernel(self) -> Kernel:
        """The kernel, with the hyperparameters that were given or estimated."""
        return with_hyperparameters(self)._kernel

    @property
    def data(self) -> Derivatives:
        """The derivatives of f itself, to the order of the mean. The prior mean, noise and kernel do not affect them.

        Raises:
            TypeError: If the posterior was made from orthogonal data.
        """
        if self._data is None:
            raise TypeError("`post` was made from orthogonal data, so it holds no derivatives. Use `tj.expand`.")
        return self._data

    def covariance(self, x: PyTree, y: PyTree) -> PyTree:
        """The posterior covariance of f(x) and f(y), for each output.

        Args:
            x: A query point, shaped like the expansion point after any leading batch axes.
            y: A second query point. The batch axes of `x` and `y` broadcast against each other.

        Returns:
            The covariance, shaped like f(x) after the broadcast batch axes.

        Examples:
            >>> import jax.numpy as jnp, taylorjax as tj
            >>> post = tj.expand(jnp.exp, 0.0, 2)
            >>> xs = jnp.linspace(-1, 1, 5)
            >>> post.covariance(xs[:, None], xs[None, :]).shape
            (5, 5)
        """
        return self._query(_covariance, x=x, y=y)

    def sample(self, key: jax.Array, xs: PyTree, num_samples: int) -> PyTree:
        """Draw samples of f from the posterior, jointly at the points `xs`.

        Args:
            key: A JAX random key.
            xs: The query points, shaped like the expansion point after any leading batch axes.
            num_samples: The number of draws, a static integer.

        Returns:
            The draws, shaped like f(x) after an axis of length `num_samples` and the batch axes of `xs`. They are NaN
            at a point of infinite variance.

        Examples:
            >>> import jax.numpy as jnp, taylorjax as tj
            >>> post = tj.expand(jnp.exp, 0.0, 2)
            >>> import jax
            >>> post.sample(jax.random.key(0), jnp.linspace(-1, 1, 5), 3).shape
            (3, 5)
        """
        require_single("post", self._flags)
        return _sample(self, key, as_arrays("xs", xs), static_count("num_samples", num_samples, 1))

    def trust_radius(self, direction: PyTree, tolerance: PyTree) -> PyTree:
        """How far from the expansion point `a` the standard deviation stays within a tolerance, along a direction.

        Args:
            direction: An offset shaped like `a`, after any leading batch axes. It is not normalised.
            tolerance: The largest acceptable standard deviation: a positive scalar, or one for each output.

        Returns:
            For each output, the least t ≥ 0 at which `std(a + t * direction)` exceeds `tolerance`, or +inf if there is
            no such t.

        Examples:
            >>> import jax.numpy as jnp, taylorjax as tj
            >>> post = tj.expand(jnp.exp, 0.0, 2)
            >>> print(f"{post.trust_radius(1.0, tolerance=1e-3):.2f}")
            0.18
        """
        require_single("post", self._flags)
        tolerance = as_arrays("tolerance", tolerance)
        require("tolerance", tolerance, lambda value: value > 0, "positive")
        return _trust_radius(self, as_arrays("direction", direction), tolerance)

    def __repr__(self) -> str:
        order, terms, source = self._processes.describe(self._frame.inputs.size)
        fields: dict[str, str | list[str]] = {"mean" if self._frame.prior_mean is None else "mean - prior": terms}
        point = printing.arrays(self._frame.origin, self._frame.inputs)
        return printing.summary(
            f"Posterior of order {order}", self._flags, a=point, **fields, error=source or repr(self._kernel)
        )

    def _at(self, x: PyTree, *quantities: str) -> tuple[PyTree, ...]:
        if quantities == ("mean",):
            return (self._query(_mean, x=x),)
        # Compute all three quantities, so that one compilation serves every query.
        results = dict(zip(("mean", "variance", "std"), self._query(_mean_variance_std, x=x)))
        return tuple(results[name] for name in quantities)

    def _query(self, quantity: _Quantity, **points: PyTree) -> PyTree:
        require_single("post", self._flags)
        points = {name: as_arrays(name, point) for name, point in points.items()}
        is_single = sum(x.size for x in jax.tree.leaves(points)) == len(points) * self._frame.inputs.size
        is_single_and_eager = is_single and current_context() is Context.EAGER
        return (_query_one if is_single_and_eager else _query_many)(self, quantity, points)


def assemble(
    kernel: Kernel, processes: Process, frame: Frame, data: Derivatives | None, status: jax.Array
) -> Posterior:
    """Make a `Posterior`, casting the kernel and the flags to the dtype of the expansion point."""
    dtype = frame.origin.dtype
    return Posterior(
        jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), kernel), processes, frame, data, status.astype(dtype)
    )


def with_hyperparameters(post: Posterior) -> Posterior:
    """Estimate any unset hyperparameters. The default posterior defers this: its mean and variance need none."""
    return _with_hyperparameters(post) if post._kernel.missing() else post


@compiled()
def _with_hyperparameters(post: Posterior) -> Posterior:
    if post._flags.ndim:
        return jax.vmap(_with_hyperparameters)(post)
    frame = post._frame
    processes, kernels = post._processes.with_estimated_kernels(frame.inputs.size)
    kernel = post._kernel.with_estimates({"sigma": kernels.sigma, "lam": kernels.lam}, frame.inputs, frame.outputs)
    return dataclasses.replace(post, _kernel=kernel, _processes=processes)


def disassemble(post: Posterior) -> tuple[Process, Frame]:
    return post._processes, post._frame


def _mean(post: Posterior, x: jax.Array) -> jax.Array:
    mean, prior = post._processes.mean(x - post._frame.origin), post._frame.prior_mean
    return mean if prior is None else mean + prior(x)


def _covariance(post: Posterior, *points: jax.Array) -> jax.Array:
    return _nan_if_invalid(
        post, post._processes.factored_covariance(*(x - post._frame.origin for x in points)).covariance()
    )


def _mean_variance_std(post: Posterior, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    spread = post._processes.factored_covariance(x - post._frame.origin)
    return _mean(post, x), _nan_if_invalid(post, spread.covariance()), _nan_if_invalid(post, spread.std())


def _nan_if_invalid(post: Posterior, spread: jax.Array) -> jax.Array:
    return jnp.where(post.status & Status.INVALID_HYPERPARAMETER.value, jnp.nan, spread)


def _query(post: Posterior, quantity: _Quantity, points: dict[str, PyTree]) -> PyTree:
    flat = {name: post._frame.inputs.flatten(name, point, post._frame.origin.dtype) for name, point in points.items()}
    return jax.tree.map(post._frame.outputs.unflatten, over_batch(functools.partial(quantity, post), flat))


def _points_spec(post: Posterior, points: dict[str, PyTree], **_: object) -> jax.P:
    return batch_spec(post._frame.inputs, points)


@compiled("quantity", spec=_points_spec, is_trivial=True)
def _query_one(post: Posterior, quantity: _Quantity, points: dict[str, PyTree]) -> PyTree:
    return _query(post, quantity, points)


@compiled("quantity", spec=_points_spec)
def _query_many(post: Posterior, quantity: _Quantity, points: dict[str, PyTree]) -> PyTree:
    """Query a batch of points. A single traced point comes here too, since an enclosing `vmap` may batch it."""
    return _query(post, functools.partial(vectorised, quantity), points)


@compiled("num_samples")
def _sample(post: Posterior, key: jax.Array, xs: PyTree, num_samples: int) -> PyTree:
    points = post._frame.inputs.flatten("xs", xs, post._frame.origin.dtype)
    batch, points = points.shape[:-1], points.reshape(-1, post._frame.inputs.size)
    mean, _, std = (each.T for each in jax.vmap(functools.partial(_mean_variance_std, post))(points))
    pairs = over_batch(functools.partial(_covariance, post), {"x": points[:, None], "y": points[None]})
    finite = jnp.isfinite(std**2)
    factors = jax.vmap(psd_factor)(jnp.where(finite[:, :, None] & finite[:, None], jnp.moveaxis(pairs, -1, 0), 0))
    normal = jax.random.normal(key, (num_samples, *mean.shape), mean.dtype)
    draws = jnp.where(finite, mean, jnp.nan).T[None] + jnp.einsum("oij,soj->sio", factors, normal, precision="highest")
    return post._frame.outputs.unflatten(draws.reshape(num_samples, *batch, -1))


def _excess_std(t: jax.Array, args: tuple[Posterior, jax.Array, jax.Array, jax.Array]) -> jax.Array:
    """The std of one output at the offset t · h, over its tolerance, minus 1: positive beyond the trust radius."""
    post, h, tolerances, output = args
    return (_nan_if_invalid(post, post._processes.factored_covariance(t * h).std()) / tolerances - 1)[output]


@compiled()
def _trust_radius(post: Posterior, direction: PyTree, tolerance: PyTree) -> PyTree:
    dtype, count = post._frame.origin.dtype, post._frame.outputs.size
    tolerances = post._frame.outputs.broadcast(tolerance, (), dtype)
    if tolerances is None:
        raise ValueError(f"`tolerance` must be a scalar, or have f's {post._frame.outputs}.")

    def radii(h: jax.Array) -> jax.Array:
        return jax.vmap(lambda i: first_crossing(_excess_std, (post, h, tolerances, i), dtype))(jnp.arange(count))

    return post._frame.outputs.unflatten(
        over_batch(radii, {"direction": post._frame.inputs.flatten("direction", direction, dtype)})
    )
