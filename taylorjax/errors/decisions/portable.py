"""The operations of a slice in a form that a file can hold.

A primitive's parameters change between releases of JAX. So each is kept as a name and plain values, and is run
through the public function that gives it.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import primitives

_Call = tuple[Callable[..., Any], str]


def _window(reducer: Callable[..., Any], start: float) -> _Call:
    def run(x: Any, *params: Any) -> Any:
        return lax.reduce_window(x, np.array(start, x.dtype), reducer, *params)

    return run, "window_dimensions window_strides padding base_dilation window_dilation"


def _scatter(function: Callable[..., Any]) -> _Call:
    def run(x: Any, indices: Any, updates: Any, numbers: Any, mode: str) -> Any:
        return function(x, indices, updates, lax.ScatterDimensionNumbers(*numbers), mode=lax.GatherScatterMode[mode])

    return run, "dimension_numbers mode"


def _position(function: Callable[..., Any]) -> _Call:
    # JAX cannot lower a 64-bit search while x64 is off.
    return lambda x, axes, dtype: function(x, *axes, np.int32).astype(dtype), "axes index_dtype"


def _gather(x: Any, indices: Any, numbers: Any, sizes: Any, mode: str, fill: Any) -> Any:
    numbers = lax.GatherDimensionNumbers(*numbers)
    return lax.gather(x, indices, numbers, sizes, mode=lax.GatherScatterMode[mode], fill_value=fill)


def _dot(x: Any, y: Any, numbers: Any, dtype: Any) -> Any:
    return lax.dot_general(x, y, numbers, precision="highest", preferred_element_type=dtype)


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
# By primitive: a function of the operands and then of these parameters.
_CALLS: dict[str, _Call] = {
    **{name: (getattr(lax, name), params) for params, names in _NAMED_AS_IN_LAX.items() for name in names.split()},
    **{name: (getattr(lax, f"bitwise_{name}"), "") for name in ("and", "or", "xor", "not")},
    **{name: (getattr(primitives, f"{name}_p").bind, "") for name in ("eq_to", "lt_to", "le_to")},
    **{f"scatter-{name}": _scatter(getattr(lax, f"scatter_{name}")) for name in ("add", "max", "min")},
    **dict.fromkeys(["copy", "fusion_barrier", "name", "pvary", "reshard", "sharding_constraint"], (lambda x: x, "")),
    "add_any": (lax.add, ""),
    "argmax": _position(lax.argmax),
    "argmin": _position(lax.argmin),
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


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return tuple(map(_plain, value))
    if isinstance(value, lax.GatherScatterMode | lax.RoundingMethod):
        return value.name
    return value.item() if isinstance(value, np.generic | np.ndarray) else value


@dataclasses.dataclass(frozen=True, eq=False)
class Portable:
    name: str
    params: Mapping[str, Any]

    def __post_init__(self) -> None:
        if self.name not in _CALLS or list(self.params) != _CALLS[self.name][1].split():
            raise ValueError(f"the operation `{self.name}` is not known")

    @classmethod
    def of(cls, name: str, params: Mapping[str, Any]) -> "Portable | None":
        """None for one that holds code, as `.at[].apply` does, or that would be run otherwise than it was traced."""
        if name not in _CALLS or params.get("out_dtype") or (name == "scatter" and params.get("update_jaxpr")):
            return None
        return cls(name, {key: _plain(params[key]) for key in _CALLS[name][1].split()})

    def bind(self, *values: Any) -> list[Any]:
        results = _CALLS[self.name][0](*values, *self.params.values())
        return list(results) if isinstance(results, list | tuple) else [results]
