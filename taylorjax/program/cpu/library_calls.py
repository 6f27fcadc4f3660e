"""Replaces the small operations that XLA would hand to a library, such as LAPACK, by plain arithmetic.

XLA compiles a loop as one kernel if nothing in it calls a library, sorts or scatters. Otherwise it launches each fusion
on its own, which for small arrays takes several times as long as the arithmetic.
"""

import functools
import math
from collections.abc import Callable, Container, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from taylorjax.program.cpu import factorisations, reductions
from taylorjax.program.cpu.fusion import unfused
from taylorjax.program.jaxprs import aval_of, cached_by_jaxpr, open_jaxpr
from taylorjax.program.primitives import FACTORISATIONS, Kind, row_of

# Beyond these sizes the libraries are faster. The first counts multiplications or comparisons, and the others the rows
# of a matrix that is factorised or diagonalised. Measured on the optimisation benchmark.
_MAX_OPERATIONS, _MAX_FACTORISED_ROWS, _MAX_EIGH_ROWS = 2**13, 32, 16

# Prefixes of the primitives that, like the factorisations, become calls to a library or to XLA's runtime.
_LIBRARY_CALLS = ("conv_general", "dot_general", "fft", "scatter", "sort", "top_k", "triangular", "tridiagonal")

# A function of the operands, and its static keyword arguments.
_Replacement = tuple[Callable[..., object], dict[str, Hashable]]


def _stored_trig(x: jax.Array, name: str) -> jax.Array:
    """A stored sine or cosine. XLA treats these as cheap, and would recompute one for every number it multiplies."""
    return unfused(getattr(jax.lax, name), x)


def _dot_general(*operands: jax.Array, dimension_numbers: jax.lax.DotDimensionNumbers) -> jax.Array:
    shared = [(*summed, *batched) for summed, batched in zip(*dimension_numbers)]
    left, right = (jnp.moveaxis(x, axes, range(len(axes))) for x, axes in zip(operands, shared))
    count = len(shared[0])
    products = left.reshape(left.shape + (1,) * (right.ndim - count)) * jnp.expand_dims(right, range(count, left.ndim))
    return reductions.without_library(products, "reduce_sum", tuple(range(len(dimension_numbers[0][0]))))


def _scatter(
    old: jax.Array,
    indices: jax.Array,
    updates: jax.Array,
    numbers: Any,
    clips: bool,
    adds: bool,
) -> jax.Array:
    """A scatter by comparisons: each element of `old` looks for the updates that land on it.

    The target of each update is found by gathering from an array of positions with the same indices.
    """
    windows = (updates.shape[axis] for axis in numbers.update_window_dims)
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    sizes = [1 if axis in single else next(windows) for axis in range(old.ndim)]
    positions, mode = np.arange(old.size, dtype=np.int32).reshape(old.shape), "clip" if clips else "fill"
    as_gather, column = jax.lax.GatherDimensionNumbers(*numbers), (updates.size, *(1,) * old.ndim)
    targets = jax.lax.gather(positions, indices, as_gather, sizes, mode=mode, fill_value=-1)
    lands = targets.reshape(column) == positions[None]
    if adds:
        return old + reductions.without_library(jnp.where(lands, updates.reshape(column), 0), "reduce_sum", (0,))
    last = jnp.max(jnp.where(lands, np.arange(updates.size, dtype=np.int32).reshape(column), -1), axis=0)
    return jnp.where(last >= 0, updates.ravel().at[jnp.maximum(last, 0)].get(mode="promise_in_bounds"), old)


def _replacement(eqn: core.JaxprEqn) -> _Replacement | None:
    """The plain arithmetic that replaces the equation; None if there is none, or if the library is faster."""
    name, params, avals = eqn.primitive.name, eqn.params, list(map(aval_of, [*eqn.invars, *eqn.outvars]))
    if not (eqn.invars and all(getattr(aval, "size", 0) for aval in avals)):
        return None
    first, last = avals[0], avals[-1]
    if reductions.is_worth_replacing(eqn) and first.size <= _MAX_OPERATIONS:
        return reductions.without_library, {"name": name, "axes": tuple(params["axes"])}
    if first.dtype not in (np.float32, np.float64):
        return None
    if name in ("cos", "sin") and params.get("accuracy") is None:
        return _stored_trig, {"name": name}
    if name == "dot_general" and first.dtype == avals[1].dtype == last.dtype:
        work = last.size * math.prod(first.shape[axis] for axis in params["dimension_numbers"][0][0])
        return (_dot_general, {"dimension_numbers": params["dimension_numbers"]}) if work <= _MAX_OPERATIONS else None
    if name in ("scatter", "scatter-add") and first.size * avals[2].size <= _MAX_OPERATIONS:
        clips = params["mode"] == jax.lax.GatherScatterMode.CLIP
        is_plain = name == "scatter-add" or params["update_jaxpr"] is None
        options = {"numbers": params["dimension_numbers"], "clips": clips, "adds": name == "scatter-add"}
        return (_scatter, options) if is_plain else None
    if first.ndim != 2 or first.shape[0] > _MAX_FACTORISED_ROWS:
        return None
    if name == "cholesky":
        return factorisations.cholesky, {}
    if name == "triangular_solve" and last.size * first.shape[0] <= _MAX_OPERATIONS:
        return factorisations.triangular_solve, {key: value for key, value in params.items() if key != "conjugate_a"}
    is_eigh = name == "jit" and params["name"] == "unordered_eigh"
    return (factorisations.jacobi, {}) if is_eigh and first.shape[0] <= _MAX_EIGH_ROWS else None


@functools.lru_cache(maxsize=1024)
def _traced_call(
    function: Callable[..., object], avals: tuple[Hashable, ...], x64: bool, **static: Hashable
) -> core.JaxprEqn:
    with jax.numpy_dtype_promotion("standard"), jax.enable_x64(x64):
        return jax.make_jaxpr(jax.jit(functools.partial(function, **static)))(*avals).eqns[0]


def as_call(eqn: core.JaxprEqn) -> core.JaxprEqn | None:
    """`eqn` as a call of plain arithmetic with the same results; None if it has no replacement."""
    if (replacement := _replacement(eqn)) is None:
        return None
    call = _traced_call(replacement[0], tuple(map(aval_of, eqn.invars)), jax.enable_x64.value, **replacement[1])
    return eqn.replace(primitive=call.primitive, params=call.params)


def _calls_a_library(eqn: core.JaxprEqn) -> bool:
    """Whether the equation calls a library even after replacement. A call that is missed only costs compile time."""
    if _replacement(eqn):
        return False
    name, row = eqn.primitive.name, row_of(eqn)
    if name.startswith(_LIBRARY_CALLS) or name in FACTORISATIONS or row.is_callback:
        return True
    if reductions.is_worth_replacing(eqn) and aval_of(eqn.invars[0]).size > _MAX_OPERATIONS:
        return True
    return any(map(_holds_a_library_call, core.jaxprs_in_params(eqn.params)))


@cached_by_jaxpr
def _holds_a_library_call(jaxpr: core.Jaxpr) -> bool:
    return any(map(_calls_a_library, jaxpr.eqns))


def _in_param(param: Any, names: Container[str] | None) -> Any:
    """Apply `_rewritten` to the equations of any jaxprs in `param`, a jaxpr or an equation's parameter."""
    if isinstance(param, core.Jaxpr | core.ClosedJaxpr):
        jaxpr, constants = open_jaxpr(param)
        new = jaxpr.replace(eqns=[_rewritten(eqn, names) for eqn in jaxpr.eqns])
        return new if param is jaxpr else core.ClosedJaxpr(new, constants)
    return tuple(_in_param(each, names) for each in param) if type(param) is tuple else param


def _rewritten(eqn: core.JaxprEqn, names: Container[str] | None) -> core.JaxprEqn:
    """The equation with replacements for the primitives in `names`, or for all primitives if that is None."""
    if (names is None or eqn.primitive.name in names) and (call := as_call(eqn)):
        return call
    if row_of(eqn).kind not in (Kind.CALL, Kind.CUSTOM, Kind.CONTROL):
        return eqn
    return eqn.replace(params={key: _in_param(param, names) for key, param in eqn.params.items()})


def without_library_calls(closed: core.ClosedJaxpr, always: Container[str]) -> core.ClosedJaxpr:
    """The program with no library calls, so that its loops, and a user's loop around it, can be single XLA kernels.

    If some library call must stay, only the primitives in `always` are replaced: the others would just add code.
    """
    return _in_param(closed, always if _holds_a_library_call(closed.jaxpr) else None)
