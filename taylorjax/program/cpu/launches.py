"""On JAX 0.10, compiles each run of small operations as one XLA kernel, to save the time of launching many.

XLA launches its fusions one by one, and for small arrays the launch takes longer than the arithmetic. JAX 0.10 makes a
single kernel only of a tiny loop, by marking a call with `xla_cpu_small_call`. This file puts the same mark on
straight-line code and larger loops. It marks only operations that XLA accepts in those tiny loops, and only at
lowering, once `vmap` has settled the sizes.
"""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from taylorjax.program.jaxprs import AnyJaxpr, Atom, aval_of, bind, cached_by_jaxpr, called_jaxpr, open_jaxpr
from taylorjax.program.primitives import CALLS, CUSTOM_CALLS

# The mark is not documented, so it is used only where it is needed: JAX 0.12 merges loops of any size itself.
IS_SUPPORTED = jax.__version_info__[:2] == (0, 10)
# Merging fewer operations than this gains nothing. Measured on the optimisation benchmark.
_MIN_OPERATIONS = 8
# The most elements of an array in a merged kernel. It is well below the size at which XLA hands a sum to a library,
# which such a kernel cannot call.
_MAX_ARRAY_SIZE = 1024

# These primitives never become a call to XLA's runtime or to a library, as a scatter, a sort or a matrix product can.
_SELF_CONTAINED = frozenset(
    """abs add add_any and argmax argmin atan2 broadcast_in_dim ceil clamp concatenate convert_element_type copy cos
    cosh div dynamic_slice dynamic_update_slice eq erf exp exp2 expm1 floor gather ge gt integer_pow iota is_finite
    le log log1p logistic lt max min mul ne neg not optimization_barrier or pad platform_index pow reduce_and
    reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt select_n sign sin sinh slice
    split sqrt square squeeze stack stop_gradient sub tan tanh transpose unstack xor
    sparse_product""".split()
)
_DTYPES = frozenset(map(np.dtype, ["bool", "int32", "int64", "uint32", "float32", "float64"]))
_CALLS = CALLS | CUSTOM_CALLS | {"custom_vmap_call"}
_CONTROL = frozenset(["cond", "scan", "while"])


def _is_small(eqn: core.JaxprEqn) -> bool:
    avals = list(map(aval_of, [*eqn.invars, *eqn.outvars]))
    return all(getattr(aval, "dtype", None) in _DTYPES and 0 < aval.size <= _MAX_ARRAY_SIZE for aval in avals)


@cached_by_jaxpr
def _operations_in(jaxpr: core.Jaxpr) -> float:
    return sum(map(_count_operations, jaxpr.eqns))


def _count_operations(eqn: core.JaxprEqn) -> float:
    """The number of operations in the equation, counting inner jaxprs; inf if it cannot be part of a merged kernel."""
    name = eqn.primitive.name
    # A loop's body must return a tuple: XLA fails if it splits a single-array result between threads.
    if not _is_small(eqn) or (name == "while" and len(eqn.outvars) == 1):
        return math.inf
    if name in _CALLS | _CONTROL:
        return sum(map(_operations_in, core.jaxprs_in_params(eqn.params)))
    return 1 if name in _SELF_CONTAINED else math.inf


def _stays_whole(eqn: core.JaxprEqn) -> bool:
    """Whether this call, loop or branch can go into a merged kernel unchanged."""
    return eqn.primitive.name != "tuned" and _count_operations(eqn) < math.inf


def _inlined(eqn: core.JaxprEqn) -> AnyJaxpr | None:
    """The body of a call that cannot be merged whole, to be inlined so that parts of it can; otherwise None."""
    if eqn.primitive.name not in _CALLS or _stays_whole(eqn):
        return None
    return eqn.params["call"] if eqn.primitive.name == "custom_vmap_call" else called_jaxpr(eqn)


@dataclasses.dataclass(eq=False)
class _Value:
    """A value in the data-flow graph of the program, after calls are inlined."""

    source: "_Node | None" = None  # the operation that computes the value; None for an argument or a constant
    constant: Any = None
    varies: bool = True  # false for a constant, or a mergeable function of constants
    stage: int = 0  # stages run in order: odd ones hold mergeable operations, and even ones the others


class _Node(NamedTuple):
    eqn: core.JaxprEqn
    operands: list[_Value]
    results: list[_Value]


def _flatten(closed: AnyJaxpr, operands: Sequence[_Value], nodes: list[_Node]) -> list[_Value]:
    """Append the jaxpr's operations to `nodes`, each in its earliest possible stage, and return its results."""
    jaxpr, constants = open_jaxpr(closed)
    graph_values = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*(_Value(None, x, False) for x in constants), *operands])
    )

    def read(variables: Iterable[Atom]) -> list[_Value]:
        return [_Value(None, x.val, False) if isinstance(x, core.Literal) else graph_values[x] for x in variables]

    for eqn in jaxpr.eqns:
        inputs, inner = read(eqn.invars), _inlined(eqn)
        if inner is not None:
            graph_values.update(zip(eqn.outvars, _flatten(inner, inputs, nodes)))
            continue
        node, is_mergeable = _Node(eqn, inputs, []), _count_operations(eqn) < math.inf
        stage = max((x.stage for x in inputs), default=0)
        # A function of constants is recomputed wherever it is read, so that XLA can fold it.
        varies = any(x.varies for x in inputs) or not is_mergeable
        node.results.extend(
            _Value(node, None, varies, varies * (stage + (stage % 2 != is_mergeable))) for _ in eqn.outvars
        )
        graph_values.update(zip(eqn.outvars, node.results))
        nodes.extend([node] if varies and node.results else [])
    return read(jaxpr.outvars)


def _read(value: _Value, values: dict[_Value, jax.Array]) -> Any:
    """The array for `value`. Constants are computed on demand, without recursion, since their chain may be long."""
    pending = [value]
    while pending:
        if not pending[-1].source or pending[-1] in values:
            pending.pop()
        elif missing := [x for x in pending[-1].source.operands if x.source and x not in values]:
            pending += missing
        else:
            _run([pending[-1].source], values)
    return values.get(value, value.constant)


def _rewritten(param: object, run: Callable[..., list[jax.Array]]) -> object:
    if isinstance(param, core.ClosedJaxpr):
        return jax.make_jaxpr(functools.partial(run, jaxpr=param))(*param.in_avals)
    return tuple(_rewritten(each, run) for each in param) if type(param) is tuple else param


def _run(nodes: Sequence[_Node], values: dict[_Value, jax.Array]) -> None:
    for eqn, operands, results in nodes:
        if eqn.primitive.name in _CONTROL and not _stays_whole(eqn):
            # The bodies become part of the current kernel if they can, and otherwise get kernels of their own.
            run = functools.partial(in_kernels, may_mark=_count_operations(eqn) == math.inf)
            eqn = eqn.replace(params={name: _rewritten(param, run) for name, param in eqn.params.items()})
        values.update(zip(results, bind(eqn, *(_read(x, values) for x in operands))))


def _run_as_one(nodes: Sequence[_Node], wanted: list[_Value], values: dict[_Value, jax.Array]) -> None:
    """Run `nodes` as one marked call, and add its `wanted` results to `values`."""
    inputs = list(dict.fromkeys(x for node in nodes for x in node.operands if x.varies and x in values))

    def kernel(*arrays: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
        local = dict(zip(inputs, arrays))
        _run(nodes, local)
        # XLA aborts if it has simplified away an argument of a marked call, so an extra result reads them all.
        firsts = (jax.lax.slice(x, (0,) * x.ndim, (1,) * x.ndim).reshape(()).astype(np.float32) for x in arrays)
        return functools.reduce(jax.lax.add, firsts, jnp.ones((), np.float32)), [local[x] for x in wanted]

    # The barrier hides constant arguments, which XLA would otherwise substitute, leaving the argument unread.
    extra_result, results = jax.jit(kernel)(*jax.lax.optimization_barrier([values[x] for x in inputs]))
    # `set_xla_metadata` marks the operation that produced its argument, which here is the call.
    set_xla_metadata(extra_result, xla_cpu_small_call="true", inlineable="false")
    values.update(zip(wanted, results))


def in_kernels(*arrays: jax.Array, jaxpr: core.ClosedJaxpr, may_mark: bool = True) -> list[jax.Array]:
    """Run `jaxpr` with each long enough run of small operations merged into one XLA kernel, if `may_mark`."""
    nodes: list[_Node] = []
    values = {_Value(): x for x in arrays}
    outputs = _flatten(jaxpr, list(values), nodes)
    last_read, stages = dict.fromkeys(outputs, math.inf), collections.defaultdict(list)
    for node in reversed(nodes):
        if any(x in last_read for x in node.results):
            stage = node.results[0].stage
            last_read.update({x: max(last_read.get(x, 0), stage) for x in node.operands})
            stages[stage].append(node)
    for stage, backwards in sorted(stages.items()):
        if may_mark and stage % 2 and sum(_count_operations(node.eqn) for node in backwards) >= _MIN_OPERATIONS:
            wanted = [x for node in backwards for x in node.results if last_read.get(x, 0) > stage]
            _run_as_one(backwards[::-1], wanted, values)
        else:
            _run(backwards[::-1], values)
    return [_read(x, values) for x in outputs]
