"""What all kernels share: hyperparameters that are given or left to be estimated."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.checks import require_nonnegative
from taylorjax.kernels.scaled import Scaled
from taylorjax.layout import Layout, PyTree, as_arrays, flatten_point
from taylorjax.numerics import log_abs


class Kernel:
    """An immutable pytree. The attributes named in `_leaves` are data, and all others are static.

    Not a registered dataclass, because JAX would rebuild those through the constructor, whose checks
    a gradient or an `in_axes` prefix cannot pass.
    """

    _leaves: ClassVar[tuple[str, ...]] = ("sigma",)
    sigma: Any

    def __init__(self, **attributes: Any) -> None:
        for name in self._leaves:
            attributes[name] = as_arrays(name, attributes[name])
            require_nonnegative(name, attributes[name])
        vars(self).update(attributes)

    def __init_subclass__(cls) -> None:
        def flatten(kernel: Kernel) -> tuple[list[tuple[Any, Any]], tuple[tuple[str, Any], ...]]:
            static = tuple(item for item in sorted(vars(kernel).items()) if item[0] not in cls._leaves)
            return [(jax.tree_util.GetAttrKey(name), getattr(kernel, name)) for name in cls._leaves], static

        def unflatten(static: Any, leaves: Any) -> Kernel:
            kernel = object.__new__(cls)
            vars(kernel).update(static, **dict(zip(cls._leaves, leaves)))
            return kernel

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError(f"Kernels are immutable: make a new one to change `{name}`.")

    def __repr__(self) -> str:
        shown = (f"{name}={value}" for name, value in vars(self).items() if not name.startswith("_"))
        return f"{type(self).__name__}({', '.join(shown)})"

    def _replace(self, **attributes: Any) -> Self:
        kernel = object.__new__(type(self))
        vars(kernel).update(vars(self), **attributes)
        return kernel

    def _missing(self) -> list[str]:
        return [name for name in self._leaves if getattr(self, name) is None]

    def _require_given(self) -> None:
        for name in self._missing():
            raise ValueError(f"`kernel` needs a value for `{name}` here. Give one, or estimate it with `tj.fit`.")

    def _with_estimates(self, estimates: dict[str, jax.Array], inputs: Layout, outputs: Layout) -> Self:
        """Set hyperparameters from a row per output, shaping them like f's output."""

        def shaped(rows: jax.Array) -> PyTree:
            if rows.ndim == 1:
                return outputs.unflatten(rows)
            by_coordinate, shape = outputs.unflatten(rows.T), inputs.coordinate_shape
            return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1).reshape(x.shape[1:] + shape), by_coordinate)

        return self._replace(**{name: shaped(rows) for name, rows in estimates.items()})

    def _per_output(self, inputs: Layout, outputs: Layout, dtype: Any) -> Self:
        """The kernel with a leading axis of outputs on every hyperparameter, ready for `vmap`."""
        if self.sigma is None:
            return self
        sigma = outputs.spread(self.sigma, (), dtype)
        if sigma is None:
            raise ValueError(f"`sigma` must be a scalar, or have f's {outputs}; got {Layout.of(self.sigma)}.")
        return self._replace(sigma=sigma)

    def _is_valid(self) -> jax.Array:
        """The run-time form of the constructor's checks."""
        return jnp.array([jnp.all(jnp.isfinite(x) & (x >= 0)) for x in jax.tree.leaves(self)], bool).all()


class DerivativeKernel(Kernel, abc.ABC):
    """A kernel for derivative data, with an amplitude σ and a λ per coordinate.

    The private methods see one output: a scalar `sigma`, and `lam` of shape (d,).
    """

    _leaves = ("sigma", "lam")
    lam: Any

    def __init__(self, sigma: Any = None, lam: Any = None) -> None:
        super().__init__(sigma=sigma, lam=lam)

    def __call__(self, x: PyTree, y: PyTree) -> PyTree:
        """The prior covariance of one pair of points, for an expansion point at the origin."""
        self._require_given()
        h, inputs = flatten_point("x", x)
        g = inputs.flatten("y", y, h.dtype)
        if g.shape != h.shape:
            raise ValueError(f"`y` must be one point, with {inputs}. Use `jax.vmap` for many.")
        outputs = Layout.of(self.sigma)
        return outputs.unflatten(_prior(self._per_output(inputs, outputs, h.dtype), h, g))

    def _per_output(self, inputs: Layout, outputs: Layout, dtype: Any) -> Self:
        kernel = super()._per_output(inputs, outputs, dtype)
        if self.lam is None:
            return kernel
        shape = (outputs.size, inputs.size)
        if (shared := inputs.spread(self.lam, (), dtype)) is not None:
            return kernel._replace(lam=jnp.broadcast_to(shared, shape))
        for trailing in (inputs.coordinate_shape, (inputs.size,)):
            if (separate := outputs.spread(self.lam, trailing, dtype)) is not None:
                return kernel._replace(lam=separate.reshape(shape))
        raise ValueError(
            f"`lam` must be a scalar or have one value for each of the {inputs.size} coordinates, perhaps after "
            f"the axes of f's output; got {Layout.of(self.lam)}."
        )

    @abc.abstractmethod
    def _log_weights(self, dim: int, order: int) -> np.ndarray:
        """log(c_α / α!²) of every row: the log prior variance of a Taylor coefficient at σ = λ = 1."""

    @abc.abstractmethod
    def _unit_tail(self, order: int, h: jax.Array, g: jax.Array | None) -> Scaled:
        """`_tail` at σ = 1."""

    def _tail(self, order: int, h: jax.Array, g: jax.Array | None = None) -> Scaled:
        """The covariance at offsets h and g (by default h again), given exact derivatives to `order`."""
        return self._unit_tail(order, h, g).times_exp(2 * log_abs(self.sigma))


@jax.jit
def _prior(kernels: DerivativeKernel, h: jax.Array, g: jax.Array) -> jax.Array:
    covariance = jax.vmap(lambda kernel: kernel._tail(-1, h, g).value())(kernels)
    return jnp.where(kernels._is_valid(), covariance, jnp.nan)
