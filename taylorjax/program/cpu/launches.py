"""On JAX 0.10, compiles each run of small operations as one kernel.

XLA launches its fusions one by one, and for small arrays that takes longer than they do. That release makes one kernel
only of a tiny loop, by marking a call, and the same mark is put here on straight code and larger loops. It goes only on
operations that XLA accepts in those loops, and only when lowering, once `vmap` has settled the sizes.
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

from taylorjax.program.jaxprs import AnyJaxpr, aval_of, bind, cached_by_jaxpr, called_jaxpr, open_jaxpr
from taylorjax.program.primitives import CALLS, CUSTOM_CALLS

# The mark is not documented, so it is used only where it is needed: JAX 0.12 joins loops of any size.
IS_SUPPORTED = jax.__version_info__[:2] == (0, 10)
# Measured on the optimisation benchmark: fewer operations gain nothing.
_FEWEST_OPERATIONS = 8
# In elements. It is well below the size at which XLA hands a sum to a library, which no kernel can call.
_LARGEST_ARRAY = 1024

# These never become a call to XLA's runtime or to a library, as a scatter, a sort or a matrix product can.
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
    kinds = list(map(aval_of, [*eqn.invars, *eqn.outvars]))
    return all(getattr(kind, "dtype", None) in _DTYPES and 0 < kind.size <= _LARGEST_ARRAY for kind in kinds)


@cached_by_jaxpr
def _operations_in(jaxpr: core.Jaxpr) -> float:
    return sum(map(_operations, jaxpr.eqns))


def _operations(eqn: core.JaxprEqn) -> float:
    """How many it stands for; inf if it cannot be part of a kernel."""
    name = eqn.primitive.name
    # The result of a loop's body must be a tuple: XLA fails on any other that it splits between threads.
    if not _is_small(eqn) or (name == "while" and len(eqn.outvars) == 1):
        return math.inf
    if name in _CALLS | _CONTROL:
        return sum(map(_operations_in, core.jaxprs_in_params(eqn.params)))
    return 1 if name in _SELF_CONTAINED else math.inf


def _stays_whole(eqn: core.JaxprEqn) -> bool:
    """Can this call, loop or branch go into a kernel as it is?"""
    return eqn.primitive.name != "tuned" and _operations(eqn) < math.inf


def _inlined(eqn: core.JaxprEqn) -> AnyJaxpr | None:
    """The body of a call that cannot go into a kernel whole, so that parts of it can."""
    if eqn.primitive.name not in _CALLS or _stays_whole(eqn):
        return None
    return eqn.params["call"] if eqn.primitive.name == "custom_vmap_call" else called_jaxpr(eqn)


@dataclasses.dataclass(eq=False)
class _Cell:
    """A value of the program, once its calls are written out."""

    source: "_Node | None" = None
    constant: Any = None
    varies: bool = True
    stage: int = 0  # odd if it is made in a kernel of ours


class _Node(NamedTuple):
    eqn: core.JaxprEqn
    operands: list[_Cell]
    results: list[_Cell]


def _flatten(closed: AnyJaxpr, operands: Sequence[_Cell], nodes: list[_Node]) -> list[_Cell]:
    jaxpr, constants = open_jaxpr(closed)
    cells = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*(_Cell(None, x, False) for x in constants), *operands]))

    def read(variables: Iterable[Any]) -> list[_Cell]:
        return [_Cell(None, x.val, False) if isinstance(x, core.Literal) else cells[x] for x in variables]

    for eqn in jaxpr.eqns:
        inputs, inner = read(eqn.invars), _inlined(eqn)
        if inner is not None:
            cells.update(zip(eqn.outvars, _flatten(inner, inputs, nodes)))
            continue
        node, joins = _Node(eqn, inputs, []), _operations(eqn) < math.inf
        stage = max((x.stage for x in inputs), default=0)
        # What is made of constants is made again wherever it is read, so that XLA can fold it.
        varies = any(x.varies for x in inputs) or not joins
        node.results.extend(_Cell(node, None, varies, varies * (stage + (stage % 2 != joins))) for _ in eqn.outvars)
        cells.update(zip(eqn.outvars, node.results))
        nodes.extend([node] if varies and node.results else [])
    return read(jaxpr.outvars)


def _read(cell: _Cell, values: dict[_Cell, Any]) -> Any:
    """A constant is made first, with those that it needs. Their chain may be too long for recursion."""
    pending = [cell]
    while pending:
        if not pending[-1].source or pending[-1] in values:
            pending.pop()
        elif unmade := [x for x in pending[-1].source.operands if x.source and x not in values]:
            pending += unmade
        else:
            _run([pending[-1].source], values)
    return values.get(cell, cell.constant)


def _rewritten(param: Any, run: Callable[..., list[jax.Array]]) -> Any:
    if isinstance(param, core.ClosedJaxpr):
        return jax.make_jaxpr(functools.partial(run, jaxpr=param))(*param.in_avals)
    return tuple(_rewritten(each, run) for each in param) if type(param) is tuple else param


def _run(nodes: Sequence[_Node], values: dict[_Cell, Any]) -> None:
    for eqn, operands, results in nodes:
        if eqn.primitive.name in _CONTROL and not _stays_whole(eqn):
            # Its bodies are part of this kernel, or else they get their own.
            run = functools.partial(in_kernels, may_mark=_operations(eqn) == math.inf)
            eqn = eqn.replace(params={name: _rewritten(param, run) for name, param in eqn.params.items()})
        values.update(zip(results, bind(eqn, *(_read(x, values) for x in operands))))


def _run_as_one(nodes: Sequence[_Node], wanted: list[_Cell], values: dict[_Cell, Any]) -> None:
    inputs = list(dict.fromkeys(x for node in nodes for x in node.operands if x.varies and x in values))

    def kernel(*arrays: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
        local = dict(zip(inputs, arrays))
        _run(nodes, local)
        # XLA aborts if it has simplified an argument away, so this result reads them all.
        firsts = (jax.lax.slice(x, (0,) * x.ndim, (1,) * x.ndim).reshape(()).astype(np.float32) for x in arrays)
        return functools.reduce(jax.lax.add, firsts, jnp.ones((), np.float32)), [local[x] for x in wanted]

    # Nor may it see that an argument is constant: it would put the constant in its place.
    witness, results = jax.jit(kernel)(*jax.lax.optimization_barrier([values[x] for x in inputs]))
    # The mark goes on the call that made the value.
    set_xla_metadata(witness, xla_cpu_small_call="true", inlineable="false")
    values.update(zip(wanted, results))


def in_kernels(*arrays: jax.Array, jaxpr: core.ClosedJaxpr, may_mark: bool = True) -> list[jax.Array]:
    nodes: list[_Node] = []
    values = {_Cell(): x for x in arrays}
    outputs = _flatten(jaxpr, list(values), nodes)
    last_read, stages = dict.fromkeys(outputs, math.inf), collections.defaultdict(list)
    for node in reversed(nodes):
        if any(x in last_read for x in node.results):
            stage = node.results[0].stage
            last_read.update({x: max(last_read.get(x, 0), stage) for x in node.operands})
            stages[stage].append(node)
    for stage, backwards in sorted(stages.items()):
        if may_mark and stage % 2 and sum(_operations(node.eqn) for node in backwards) >= _FEWEST_OPERATIONS:
            wanted = [x for node in backwards for x in node.results if last_read.get(x, 0) > stage]
            _run_as_one(backwards[::-1], wanted, values)
        else:
            _run(backwards[::-1], values)
    return [_read(x, values) for x in outputs]
