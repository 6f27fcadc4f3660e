"""The base classes of kernels, which hold hyperparameters that are either given or left as None to be estimated."""

import abc
import dataclasses
from collections.abc import Hashable, Iterable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from taylorjax import printing
from taylorjax.checks import require_nonnegative
from taylorjax.kernels.scaled import Scaled
from taylorjax.layout import Layout, PyTree, as_arrays, flatten_point
from taylorjax.numerics import log_abs

_Static = tuple[tuple[str, Hashable], ...]


class Kernel:
    """The base class of all kernels: an immutable pytree.

    The attributes named in `hyperparameters` are its leaves. All others are static, and a subclass must set them before
    it calls `super().__init__`, which freezes the object.

    This is not a registered dataclass, because JAX rebuilds a dataclass through its constructor, and the constructor's
    checks would reject a gradient or an `in_axes` prefix.
    """

    hyperparameters: ClassVar[tuple[str, ...]] = ("sigma",)
    sigma: PyTree

    def __init__(self, **hyperparameters: PyTree) -> None:
        for name, value in hyperparameters.items():
            vars(self)[name] = as_arrays(name, value)
            require_nonnegative(name, vars(self)[name])

    def __init_subclass__(cls) -> None:
        def flatten(kernel: Kernel) -> tuple[list[tuple[Hashable, PyTree]], _Static]:
            static = tuple(item for item in sorted(vars(kernel).items()) if item[0] not in cls.hyperparameters)
            return [(jax.tree_util.GetAttrKey(name), getattr(kernel, name)) for name in cls.hyperparameters], static

        def unflatten(static: _Static, leaves: Iterable[PyTree]) -> Kernel:
            kernel = object.__new__(cls)
            vars(kernel).update(static, **dict(zip(cls.hyperparameters, leaves)))
            return kernel

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __setattr__(self, name: str, value: object) -> None:
        if "sigma" in vars(self):
            raise dataclasses.FrozenInstanceError(
                f"Kernels are immutable: make a new one to change `{name}`. "
                "In a subclass, set it before calling `super().__init__`."
            )
        vars(self)[name] = value

    def __repr__(self) -> str:
        shown = (f"{name}={printing.arrays(value)}" for name, value in vars(self).items() if not name.startswith("_"))
        return f"{type(self).__name__}({', '.join(shown)})"

    def replace(self, **attributes: PyTree) -> Self:
        """A copy with these attributes changed, made without the constructor's checks."""
        kernel = object.__new__(type(self))
        vars(kernel).update(vars(self), **attributes)
        return kernel

    def missing(self) -> list[str]:
        """The names of the hyperparameters that are left to be estimated."""
        return [name for name in self.hyperparameters if getattr(self, name) is None]

    def require_given(self) -> None:
        for name in self.missing():
            raise ValueError(f"`kernel` needs a value for `{name}` here. Give one, or estimate it with `tj.fit`.")

    def with_estimates(self, estimates: dict[str, jax.Array], inputs: Layout, outputs: Layout) -> Self:
        """A copy with these estimates, each of which has one row per output and is reshaped like f's output."""

        def shaped(rows: jax.Array) -> PyTree:
            if rows.ndim == 1:
                return outputs.unflatten(rows)
            by_coordinate, shape = outputs.unflatten(rows.T), inputs.coordinate_shape
            return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1).reshape(x.shape[1:] + shape), by_coordinate)

        return self.replace(**{name: shaped(rows) for name, rows in estimates.items()})

    def per_output(self, inputs: Layout, outputs: Layout, dtype: DTypeLike) -> Self:
        """The kernel with a leading axis of outputs on every hyperparameter, ready for `vmap`."""
        if self.sigma is None:
            return self
        sigma = outputs.broadcast(self.sigma, (), dtype)
        if sigma is None:
            raise ValueError(f"`sigma` must be a scalar, or have f's {outputs}; got {Layout.of(self.sigma)}.")
        return self.replace(sigma=sigma)

    def is_valid(self) -> jax.Array:
        """Whether the hyperparameters are in range. Unlike the constructor's checks, this works on traced values."""
        return jnp.array([jnp.all(jnp.isfinite(x) & (x >= 0)) for x in jax.tree.leaves(self)], bool).all()


class DerivativeKernel(Kernel, abc.ABC):
    """A kernel for derivative data, with an amplitude σ and a scale λᵢ for each input coordinate.

    `log_weights`, `unit_tail` and `tail_covariance` work on one output of f: they expect a scalar `sigma`, and a `lam`
    of shape (d,).
    """

    hyperparameters = ("sigma", "lam")
    lam: PyTree

    def __init__(self, sigma: PyTree = None, lam: PyTree = None) -> None:
        super().__init__(sigma=sigma, lam=lam)

    def __call__(self, x: PyTree, y: PyTree) -> PyTree:
        """The prior covariance of one pair of points, for an expansion point at the origin.

        Args:
            x: The first point.
            y: The second point, shaped like `x`.

        Returns:
            K(x, y), shaped like `sigma`.

        Examples:
            >>> import taylorjax as tj
            >>> print(tj.Szego(sigma=1.0, lam=1.0)(0.5, 1.0))
            2.0
        """
        self.require_given()
        h, inputs = flatten_point("x", x)
        g = inputs.flatten("y", y, h.dtype)
        if g.shape != h.shape:
            raise ValueError(f"`y` must be one point, with {inputs}. Use `jax.vmap` for many.")
        outputs = Layout.of(self.sigma)
        return outputs.unflatten(_prior_covariance(self.per_output(inputs, outputs, h.dtype), h, g))

    @property
    def is_untuned(self) -> bool:
        """Whether neither `sigma` nor `lam` is given."""
        return self.sigma is None and self.lam is None

    def per_output(self, inputs: Layout, outputs: Layout, dtype: DTypeLike) -> Self:
        kernel = super().per_output(inputs, outputs, dtype)
        if self.lam is None:
            return kernel
        shape = (outputs.size, inputs.size)
        if (shared := inputs.broadcast(self.lam, (), dtype)) is not None:
            return kernel.replace(lam=jnp.broadcast_to(shared, shape))
        for trailing in (inputs.coordinate_shape, (inputs.size,)):
            if (separate := outputs.broadcast(self.lam, trailing, dtype)) is not None:
                return kernel.replace(lam=separate.reshape(shape))
        raise ValueError(
            f"`lam` must be a scalar or have one value for each of the {inputs.size} coordinates, perhaps after "
            f"the axes of f's output; got {Layout.of(self.lam)}."
        )

    @abc.abstractmethod
    def log_weights(self, dim: int, order: int) -> np.ndarray:
        """log(c_α / α!²) for |α| ≤ `order`: the log prior variance of each Taylor coefficient at σ = λ = 1."""

    @abc.abstractmethod
    def unit_tail(self, order: int, h: jax.Array, g: jax.Array | None) -> Scaled:
        """`tail_covariance` at σ = 1."""

    def tail_covariance(self, order: int, h: jax.Array, g: jax.Array | None = None) -> Scaled:
        """The posterior covariance of offsets h and g (by default h), given exact derivatives up to `order`."""
        return self.unit_tail(order, h, g).times_exp(2 * log_abs(self.sigma))


@jax.jit
def _prior_covariance(kernels: DerivativeKernel, h: jax.Array, g: jax.Array) -> jax.Array:
    """The prior covariance of each output. It is the tail beyond order −1, which is the whole series."""
    covariance = jax.vmap(lambda kernel: kernel.tail_covariance(-1, h, g).value())(kernels)
    return jnp.where(kernels.is_valid(), covariance, jnp.nan)
