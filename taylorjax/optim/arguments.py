"""From the user's f, `args` and `bounds` to what the iteration works on."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.layout import Function, Layout, PyTree, as_arrays
from taylorjax.optim import leaves
from taylorjax.optim.box import Box
from taylorjax.optim.leaves import Mixed
from taylorjax.program import Program, adapted, trace
from taylorjax.program.jaxprs import contains


class Objective(NamedTuple):
    value: Program
    with_aux: Program | None


def _called(f: Callable[..., PyTree], x: PyTree, rest: Mixed | None, args: Mixed) -> PyTree:
    return f(leaves.joined(x, rest), *args.tree)


def _first_of_pair(f: Function, x: PyTree, rest: Mixed | None, args: Mixed) -> PyTree:
    result = _called(f, x, rest, args)
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError(f"With `has_aux`, `f` must return a pair (value, aux); got {Layout.of(result)}.")
    return result[0]


def objective(
    f: Function, point: jax.Array, layout: Layout, rest: Mixed | None, args: Mixed, has_aux: bool
) -> Objective:
    def traced(adapter: Callable[..., PyTree]) -> Program:
        may_change = args.may_change or (rest is not None and rest.may_change)
        program = trace("f", adapted(f, adapter, may_change), layout, point, rest, args)
        # Its code has the static leaves written in.
        return dataclasses.replace(program, extra=(jax.tree.leaves(program.extra),))

    is_plain = rest is None and not args.treedef.children() and not has_aux
    value = (
        trace("f", f, layout, point) if is_plain or not callable(f) else traced(_first_of_pair if has_aux else _called)
    )
    if value.outputs.size != 1:
        raise ValueError(f"`f` must return one number, or with `has_aux` a pair (number, aux); got {value.outputs}.")
    return Objective(value, traced(_called) if has_aux else None)


def objective_with(
    f: Function, point: jax.Array, layout: Layout, rest: Mixed | None, args: PyTree, has_aux: bool
) -> tuple[Objective, Mixed]:
    """Integers are traced like other numbers, unless f needs their values, as for a shape or a mask."""
    args = args if isinstance(args, tuple) else (args,)
    traced = Mixed.of(args, lambda leaf: leaves.is_number(leaf) and not isinstance(leaf, bool))
    concrete = Mixed.of(args, leaves.is_inexact)
    if len(traced.arrays) > len(concrete.arrays):
        with contextlib.suppress(TypeError, IndexError, ValueError):
            found = objective(f, point, layout, rest, traced, has_aux)
            # A traced count makes a loop one that reverse mode cannot pass through.
            if not contains(found.value.code.jaxpr.jaxpr, "while"):
                return found, traced
    return objective(f, point, layout, rest, concrete, has_aux), concrete


def _flat_bound(bound: PyTree, default: float, layout: Layout, rest: Mixed | None, dtype: np.dtype) -> jax.Array:
    def filled(like: object, given: PyTree) -> PyTree:
        entries = jax.tree.map(lambda x: default if x is None else x, given, is_leaf=lambda x: x is None)
        return jnp.asarray(as_arrays("bounds", entries), dtype)

    if bound is None or (leaves.is_number(bound) and not np.ndim(bound)):
        return jnp.full(layout.size, filled(None, bound), dtype)
    flat = None
    with contextlib.suppress(TypeError, ValueError):
        like, given = layout.treedef.unflatten(range(len(layout.shapes))), leaves.without(rest, bound)
        flat = layout.spread(jax.tree.map(filled, like, given), (), dtype)
    if flat is None:
        raise ValueError(f"Each of `bounds` must be a scalar or look like `x0`, with {layout}; got {bound!r}.")
    return flat


def _are_scipy_pairs(bounds: PyTree) -> bool:
    """In two variables those would pass for (lower, upper), but seldom for a likely one."""
    rows = [each.tolist() if isinstance(each, np.ndarray) else each for each in bounds]
    if not all(type(each) in (tuple, list) and len(each) == 2 for each in rows):
        return False
    pinned = [
        isinstance(low, int | float) and isinstance(high, int | float) and low == high for low, high in zip(*rows)
    ]
    if all(type(each) is tuple for each in rows):
        return isinstance(bounds, list) or any(pinned) or any(x is None for each in rows for x in each)
    is_numbers = all(isinstance(x, int | float | None) for each in rows for x in each)
    may_be_pairs = is_numbers and all(None in each or each[0] < each[1] for each in rows)
    is_typed_in = all(type(each) is list for each in [bounds, *bounds])
    return may_be_pairs and (all(pinned) or (any(pinned) and is_typed_in))


def _checked(sides: PyTree, bounds: PyTree) -> Box:
    with jax.ensure_compile_time_eval():
        box = Box(*map(jnp.asarray, sides))
        is_valid = box.is_valid
    if not isinstance(is_valid, jax.core.Tracer) and not is_valid:
        raise ValueError(f"`bounds` must have lower ≤ upper, with a number between them; got {bounds!r}.")
    return box


def box_of(bounds: PyTree, layout: Layout, rest: Mixed | None, dtype: np.dtype) -> Box | None:
    if bounds is None:
        return None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        # SciPy's `Bounds` is flat, and keeps a scalar as a vector of one.
        sides = (np.broadcast_to(side, layout.size) if np.size(side) == 1 else side for side in (bounds.lb, bounds.ub))
        if any(np.size(side) not in (1, layout.size) for side in (bounds.lb, bounds.ub)):
            raise ValueError(
                f"`bounds` must have one limit, or one for each of {layout.size} variables; got {bounds!r}."
            )
        return _checked([np.asarray(side, dtype).ravel() for side in sides], bounds)
    if type(bounds) not in (tuple, list) or len(bounds) != 2 or (layout.is_array and _are_scipy_pairs(bounds)):
        raise ValueError(
            f"`bounds` must be (lower, upper), and not a pair for each variable; got {bounds!r}. "
            "Write `bounds=([low_0, low_1], [high_0, high_1])`, or pass a `scipy.optimize.Bounds`."
        )
    with jax.ensure_compile_time_eval():
        return _checked([_flat_bound(*side, layout, rest, dtype) for side in zip(bounds, (-np.inf, np.inf))], bounds)
