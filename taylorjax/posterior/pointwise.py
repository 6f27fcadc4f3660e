"""The pointwise queries (mean, variance, std and interval) that posteriors and surrogates have in common."""

import abc

import jax
import jax.numpy as jnp
import scipy.special
from jax.typing import ArrayLike

from taylorjax.checks import require
from taylorjax.layout import PyTree
from taylorjax.status import HasStatus


class Pointwise(HasStatus, abc.ABC):
    _flags: jax.Array

    @abc.abstractmethod
    def _at(self, x: PyTree, *quantities: str) -> tuple[PyTree, ...]:
        """Evaluate the named `quantities` at x. Each is "mean", "variance" or "std"."""

    def __call__(self, x: PyTree) -> tuple[PyTree, PyTree]:
        """The mean and the variance of f(x).

        Args:
            x: The query point, shaped like f's argument after any leading batch axes.

        Returns:
            The pair `(mean, variance)`, each shaped like f(x) after the batch axes.

        Examples:
            >>> import jax.numpy as jnp, taylorjax as tj
            >>> post = tj.expand(jnp.exp, 0.0, 2)
            >>> mean, variance = post(0.5)
            >>> print(f"{mean:.3f} {variance:.5f}")
            1.625 0.00055
        """
        return self._at(x, "mean", "variance")

    def mean(self, x: PyTree) -> PyTree:
        """The estimate of f(x). By default it is the Taylor polynomial.

        Args:
            x: The query point, shaped like f's argument after any leading batch axes.

        Returns:
            The mean, shaped like f(x) after the batch axes.

        Examples:
            >>> import jax.numpy as jnp, taylorjax as tj
            >>> post = tj.expand(jnp.exp, 0.0, 2)
            >>> print(post.mean(jnp.array([0.0, 1.0])))
            [1.  2.5]
        """
        return self._at(x, "mean")[0]

    def variance(self, x: PyTree) -> PyTree:
        """The variance of f(x).

        Args:
            x: The query point, shaped like f's argument after any leading batch axes.

        Returns:
            The variance, shaped like f(x) after the batch axes. It is never negative, and is +inf outside the domain
            of f, of the kernel or of a surrogate.

        Examples:
            >>> import jax.numpy as jnp, taylorjax as tj
            >>> post = tj.expand(jnp.exp, 0.0, 2)
            >>> print(f"{post.variance(0.5):.5f}")
            0.00055
        """
        return self._at(x, "variance")[0]

    def std(self, x: PyTree) -> PyTree:
        """The standard deviation of f(x). It stays accurate where the variance would overflow or underflow.

        Args:
            x: The query point, shaped like f's argument after any leading batch axes.

        Returns:
            The standard deviation, shaped like f(x) after the batch axes.

        Examples:
            >>> import jax.numpy as jnp, taylorjax as tj
            >>> post = tj.expand(jnp.exp, 0.0, 2)
            >>> print(f"{post.std(0.5):.3f}")
            0.023
        """
        return self._at(x, "std")[0]

    def interval(self, x: PyTree, level: ArrayLike = 0.95) -> tuple[PyTree, PyTree]:
        """The central credible interval for f(x).

        Args:
            x: The query point, shaped like f's argument after any leading batch axes.
            level: The probability of the interval, strictly between 0 and 1.

        Returns:
            The pair `(low, high)`, each shaped like f(x) after the batch axes.

        Examples:
            >>> import jax.numpy as jnp, taylorjax as tj
            >>> post = tj.expand(jnp.exp, 0.0, 2)
            >>> low, high = post.interval(0.5)
            >>> print(low < jnp.exp(0.5) < high)
            True
        """
        require("level", level, lambda p: (p > 0) & (p < 1), "between 0 and 1")
        # For a concrete `level`, use SciPy's normal quantile, which needs no compilation.
        ndtri = jax.scipy.special.ndtri if isinstance(level, jax.core.Tracer) else scipy.special.ndtri
        return _interval_ends(*self._at(x, "mean", "std"), -ndtri((1 - level) / 2))


@jax.jit
def _interval_ends(mean: PyTree, std: PyTree, quantile: jax.Array) -> tuple[PyTree, PyTree]:
    width = jax.tree.map(lambda std: quantile.astype(std.dtype) * std, std)
    return jax.tree.map(jnp.subtract, mean, width), jax.tree.map(jnp.add, mean, width)
