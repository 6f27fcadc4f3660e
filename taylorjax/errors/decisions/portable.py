"""The operations of a slice, in a form that can be saved to a file.

A primitive's parameters change between releases of JAX. So each operation is stored as a name and plain values, and is
run through the public JAX function that binds the primitive.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import primitives
from jax.typing import DTypeLike

# A function of the operands followed by the parameters, and the names of those parameters, separated by spaces.
_Call = tuple[Callable[..., jax.Array | Sequence[jax.Array]], str]


def _window(reducer: Callable[..., jax.Array], identity: float) -> _Call:
    def call(x: jax.Array, *params: Any) -> jax.Array:
        return lax.reduce_window(x, np.array(identity, x.dtype), reducer, *params)

    return call, "window_dimensions window_strides padding base_dilation window_dilation"


def _scatter(function: Callable[..., jax.Array]) -> _Call:
    def call(
        x: jax.Array, indices: jax.Array, updates: jax.Array, numbers: tuple[tuple[int, ...], ...], mode: str
    ) -> jax.Array:
        return function(x, indices, updates, lax.ScatterDimensionNumbers(*numbers), mode=lax.GatherScatterMode[mode])

    return call, "dimension_numbers mode"


def _arg_reduction(function: Callable[..., jax.Array]) -> _Call:
    # JAX cannot lower a 64-bit search while x64 is off.
    return lambda x, axes, dtype: function(x, *axes, np.int32).astype(dtype), "axes index_dtype"


def _gather(
    x: jax.Array, indices: jax.Array, numbers: Any, sizes: Sequence[int], mode: str, fill: float | None
) -> jax.Array:
    numbers = lax.GatherDimensionNumbers(*numbers)
    return lax.gather(x, indices, numbers, sizes, mode=lax.GatherScatterMode[mode], fill_value=fill)


def _dot(x: jax.Array, y: jax.Array, numbers: lax.DotDimensionNumbers, dtype: DTypeLike | None) -> jax.Array:
    return lax.dot_general(x, y, numbers, precision="highest", preferred_element_type=dtype)


# The primitives that have a function of the same name in `lax`, keyed by the parameters that they take.
_NAMED_AS_IN_LAX = {
    "": """abs add atan2 ceil clamp div eq floor ge gt le lt max min mul ne neg pow rem select_n shift_left
        shift_right_arithmetic shift_right_logical sign square sub acos acosh asin asinh atan atanh cbrt cos cosh erf
        erfc exp exp2 expm1 log log1p logistic rsqrt sin sinh sqrt tan tanh""",
    "axes": "reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum",
    "axis reverse": "cummax cummin cumprod cumsum",
    "dimensions": "rev squeeze",
    "new_dtype": "bitcast_convert_type convert_element_type",
    "new_sizes dimensions": "reshape",
    "padding_config": "pad",
    "permutation": "transpose",
    "shape broadcast_dimensions": "broadcast_in_dim",
    "sizes axis": "split",
    "start_indices limit_indices strides": "slice",
    "y": "integer_pow",
}
_CALLS: dict[str, _Call] = {
    **{name: (getattr(lax, name), params) for params, names in _NAMED_AS_IN_LAX.items() for name in names.split()},
    **{name: (getattr(lax, f"bitwise_{name}"), "") for name in ("and", "or", "xor", "not")},
    **{name: (getattr(primitives, f"{name}_p").bind, "") for name in ("eq_to", "lt_to", "le_to")},
    **{f"scatter-{name}": _scatter(getattr(lax, f"scatter_{name}")) for name in ("add", "max", "min")},
    **dict.fromkeys(["copy", "fusion_barrier", "name", "pvary", "reshard", "sharding_constraint"], (lambda x: x, "")),
    "add_any": (lax.add, ""),
    "argmax": _arg_reduction(lax.argmax),
    "argmin": _arg_reduction(lax.argmin),
    "concatenate": (lambda *args: lax.concatenate(args[:-1], args[-1]), "dimension"),
    "dot_general": (_dot, "dimension_numbers preferred_element_type"),
    "dynamic_slice": (
        lambda x, *args: lax.dynamic_slice(x, args[:-1], args[-1], allow_negative_indices=False),
        "slice_sizes",
    ),
    "dynamic_update_slice": (lambda x, y, *at: lax.dynamic_update_slice(x, y, at, allow_negative_indices=False), ""),
    "gather": (_gather, "dimension_numbers slice_sizes mode fill_value"),
    "reduce_window_max": _window(lax.max, -np.inf),
    "reduce_window_min": _window(lax.min, np.inf),
    "round": (lambda x, method: lax.round(x, lax.RoundingMethod[method]), "rounding_method"),
    "scatter": _scatter(lax.scatter),
    "sort": (lambda *args: lax.sort(args[:-3], *args[-3:]), "dimension is_stable num_keys"),
    "stack": (lambda *args: jnp.stack(args[:-1], args[-1]), "axis"),
    "tile": (jnp.tile, "reps"),
    "top_k": (lambda x, k, axis: lax.top_k(x, k, axis=axis), "k axis"),
    "unstack": (lambda x, axis: jnp.unstack(x, axis=axis), "axis"),
}


REPLAYABLE = frozenset(_CALLS)


def _plain(value: object) -> object:
    """Convert a parameter to plain Python values. An enum becomes its name."""
    if isinstance(value, tuple | list):
        return tuple(map(_plain, value))
    if isinstance(value, lax.GatherScatterMode | lax.RoundingMethod):
        return value.name
    return value.item() if isinstance(value, np.generic | np.ndarray) else value


@dataclasses.dataclass(frozen=True, eq=False)
class PortableOperation:
    """An operation as the name of its primitive and plain parameters, independent of the release of JAX."""

    name: str
    params: Mapping[str, Any]

    def __post_init__(self) -> None:
        if self.name not in _CALLS or list(self.params) != _CALLS[self.name][1].split():
            raise ValueError(f"the operation `{self.name}` is not known, or has other parameters than expected")

    @classmethod
    def of(cls, name: str, params: Mapping[str, Any]) -> "PortableOperation | None":
        """Convert an operation, or return None if it cannot be stored.

        That is so if it is unknown, holds code as `.at[].apply` does, or would not run as it was traced.
        """
        if name not in _CALLS or params.get("out_dtype") or (name == "scatter" and params.get("update_jaxpr")):
            return None
        return cls(name, {key: _plain(params[key]) for key in _CALLS[name][1].split()})

    def bind(self, *values: jax.Array) -> list[Any]:
        results = _CALLS[self.name][0](*values, *self.params.values())
        return list(results) if isinstance(results, list | tuple) else [results]
