"""Checks the user's f, `args` and `bounds`, and converts them to traced programs and a `Box` on a flat vector."""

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
from taylorjax.optim.leaves import MixedTree
from taylorjax.program import Program, adapted, trace
from taylorjax.program.jaxprs import contains


class Objective(NamedTuple):
    """The user's f, traced as a function of the flat vector of variables."""

    value: Program
    with_aux: Program | None  # returns (value, aux); None without `has_aux`


def _call(f: Callable[..., PyTree], x: PyTree, rest: MixedTree | None, args: MixedTree) -> PyTree:
    return f(leaves.joined(x, rest), *args.tree)


def _call_without_aux(f: Function, x: PyTree, rest: MixedTree | None, args: MixedTree) -> PyTree:
    result = _call(f, x, rest, args)
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError(f"With `has_aux`, `f` must return a pair (value, aux); got {Layout.of(result)}.")
    return result[0]


def trace_objective(
    f: Function, point: jax.Array, layout: Layout, rest: MixedTree | None, args: MixedTree, has_aux: bool
) -> Objective:
    """Trace f(x, *args) in the variables of x. `rest` holds the leaves of x that are not optimised."""

    def traced(adapter: Callable[..., PyTree]) -> Program:
        may_change = args.may_change or (rest is not None and rest.may_change)
        program = trace("f", adapted(f, adapter, may_change), layout, point, rest, args)
        # The static leaves are already part of the traced code, so keep only the arrays as its data.
        return dataclasses.replace(program, extra=(jax.tree.leaves(program.extra),))

    is_plain = rest is None and not args.treedef.children() and not has_aux
    value = (
        trace("f", f, layout, point) if is_plain or not callable(f) else traced(_call_without_aux if has_aux else _call)
    )
    if value.outputs.size != 1:
        raise ValueError(
            f"`f` must return one number; got {value.outputs}. For a least-squares fit, return χ² / 2 and not the "
            "residuals. To return a pair (number, aux) to `minimize`, pass it `has_aux`."
        )
    return Objective(value, traced(_call) if has_aux else None)


def trace_with_args(
    f: Function, point: jax.Array, layout: Layout, rest: MixedTree | None, args: PyTree, has_aux: bool
) -> tuple[Objective, MixedTree]:
    """Trace f, and decide which leaves of `args` are traced and which are static.

    Integers are traced, so that new values do not compile again, unless f needs them concrete, as for a shape or mask.
    """
    args = args if isinstance(args, tuple) else (args,)
    traced = MixedTree.of(args, lambda leaf: leaves.is_number(leaf) and not isinstance(leaf, bool))
    concrete = MixedTree.of(args, leaves.is_inexact)
    if len(traced.arrays) > len(concrete.arrays):
        with contextlib.suppress(TypeError, IndexError, ValueError):
            candidate = trace_objective(f, point, layout, rest, traced, has_aux)
            # A traced trip count turns a loop into a `while`, which reverse mode cannot differentiate.
            if not contains(candidate.value.code.jaxpr.jaxpr, "while"):
                return candidate, traced
    return trace_objective(f, point, layout, rest, concrete, has_aux), concrete


def _flat_bound(bound: PyTree, default: float, layout: Layout, rest: MixedTree | None, dtype: np.dtype) -> jax.Array:
    """The lower or upper bound as a flat vector, with `default` in place of each None."""

    def filled(like: object, given: PyTree) -> PyTree:
        entries = jax.tree.map(lambda x: default if x is None else x, given, is_leaf=lambda x: x is None)
        return jnp.asarray(as_arrays("bounds", entries), dtype)

    if bound is None or (leaves.is_number(bound) and not np.ndim(bound)):
        return jnp.full(layout.size, filled(None, bound), dtype)
    flat = None
    with contextlib.suppress(TypeError, ValueError):
        like, given = layout.treedef.unflatten(range(len(layout.shapes))), leaves.without(rest, bound)
        flat = layout.broadcast(jax.tree.map(filled, like, given), (), dtype)
    if flat is None:
        raise ValueError(
            f"Each of `bounds` must be a scalar or have the structure of `x0`, with {layout}; got {bound!r}. "
            "Give None for a variable that has no bound."
        )
    return flat


def _are_scipy_pairs(bounds: PyTree) -> bool:
    """Whether `bounds` looks like SciPy's (low, high) pair for each variable, rather than (lower, upper).

    In two variables both forms have shape (2, 2), so this is a heuristic. It goes by the container types, and by
    whether reading `bounds` as (lower, upper) would fix a variable, which is seldom intended.
    """
    rows = [each.tolist() if isinstance(each, np.ndarray) else each for each in bounds]
    if not all(type(each) in (tuple, list) and len(each) == 2 for each in rows):
        return False
    is_fixed = [
        isinstance(low, int | float) and isinstance(high, int | float) and low == high for low, high in zip(*rows)
    ]
    if all(type(each) is tuple for each in rows):
        return isinstance(bounds, list) or any(is_fixed) or any(x is None for each in rows for x in each)
    is_numbers = all(isinstance(x, int | float | None) for each in rows for x in each)
    may_be_pairs = is_numbers and all(None in each or each[0] < each[1] for each in rows)
    is_nested_list = all(type(each) is list for each in [bounds, *bounds])
    return may_be_pairs and (all(is_fixed) or (any(is_fixed) and is_nested_list))


def _checked_box(sides: PyTree, bounds: PyTree) -> Box:
    """The `Box` with these lower and upper `sides`, checked unless traced. `bounds` is for the error message."""
    with jax.ensure_compile_time_eval():
        box = Box(*map(jnp.asarray, sides))
        is_valid = box.is_valid
    if not isinstance(is_valid, jax.core.Tracer) and not is_valid:
        raise ValueError(f"`bounds` must have lower ≤ upper, with lower < inf and upper > -inf; got {bounds!r}.")
    return box


def parse_bounds(bounds: PyTree, layout: Layout, rest: MixedTree | None, dtype: np.dtype) -> Box | None:
    """The `Box` for the user's (lower, upper) or `scipy.optimize.Bounds`; None if there are no bounds."""
    if bounds is None:
        return None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        # SciPy's `Bounds` holds flat arrays, and stores a scalar as a vector of length one.
        sides = (np.broadcast_to(side, layout.size) if np.size(side) == 1 else side for side in (bounds.lb, bounds.ub))
        if any(np.size(side) not in (1, layout.size) for side in (bounds.lb, bounds.ub)):
            raise ValueError(
                f"`bounds` must have one limit, or one for each of {layout.size} variables; got {bounds!r}."
            )
        return _checked_box([np.asarray(side, dtype).ravel() for side in sides], bounds)
    if type(bounds) not in (tuple, list) or len(bounds) != 2 or (layout.is_array and _are_scipy_pairs(bounds)):
        cure = (
            "Write `bounds=([low_0, low_1], [high_0, high_1])`, or pass a `scipy.optimize.Bounds`."
            if layout.is_array
            else 'Lay out each side like `x0`, as in `bounds=({"a": 0, "b": None}, {"a": 1, "b": None})`.'
        )
        raise ValueError(f"`bounds` must be (lower, upper), and not a pair for each variable; got {bounds!r}. {cure}")
    with jax.ensure_compile_time_eval():
        return _checked_box(
            [_flat_bound(*side, layout, rest, dtype) for side in zip(bounds, (-np.inf, np.inf))], bounds
        )
