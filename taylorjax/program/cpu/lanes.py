"""`vmap` for a CPU, with the batch axis last.

JAX moves that axis to the front at most operations. Last, it makes every inner loop a plain one over the points, which
LLVM vectorises. As with `vmap`, a value that is the same at all points, such as a counter or a key, stays shared.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
from jax.extend import core

from taylorjax.program.cpu import lane_rules
from taylorjax.program.cpu.fusion import in_separate_kernels
from taylorjax.program.cpu.lane_rules import Lanes, spread
from taylorjax.program.cpu.written_out import as_call
from taylorjax.program.jaxprs import AnyJaxpr, bind, called_jaxpr, open_jaxpr, scan_counts, sliced
from taylorjax.program.primitives import CALLS, CUSTOM_CALLS, Kind, row_of

_Function = Callable[..., Sequence[jax.Array]]


def _vmap(function: _Function, operands: Sequence[Any]) -> list[jax.Array]:
    arrays, axes = zip(*((x.array, -1) if isinstance(x, Lanes) else (x, None) for x in operands))
    return list(jax.vmap(function, axes, -1)(*arrays))


def _mapped(function: _Function, operands: Sequence[Any]) -> list[Any]:
    """By JAX's own `vmap`, which also says which results differ between the points."""
    differs: list[bool] = []
    noted = jax.custom_batching.custom_vmap(lambda *results: results)

    @noted.def_vmap
    def _(size: int, is_batched: list[bool], *results: jax.Array) -> tuple[tuple[jax.Array, ...], tuple[bool, ...]]:
        differs[:] = is_batched
        return results, tuple(is_batched)

    results = _vmap(lambda *arrays: noted(*function(*arrays)), operands)
    return [Lanes(y) if is_lanes else y[..., 0] for y, is_lanes in itertools.zip_longest(results, differs)]


def _differing(function: _Function, operands: Sequence[Any]) -> list[bool]:
    return [isinstance(y, Lanes) for y in jax.eval_shape(functools.partial(_mapped, function), operands)]


def _typed(values: Sequence[Any], differs: Sequence[bool], kinds: Sequence[Any], count: int) -> list[Any]:
    """As `Lanes` just where a value `differs`, so that a carry or a branch's result has one type."""
    return [
        Lanes(spread(x, (*kind.shape, count))) if is_lanes else x.array[..., 0] if isinstance(x, Lanes) else x
        for x, is_lanes, kind in zip(values, differs, kinds)
    ]


def _body(jaxpr: Any, differs: Sequence[bool], count: int, *operands: Any) -> list[Any]:
    return _typed(run(jaxpr, operands, count), differs, jaxpr.out_avals, count)


def _cond(eqn: core.JaxprEqn, operands: list[Any], count: int) -> list[Any]:
    if isinstance(operands[0], Lanes):
        return _mapped(functools.partial(bind, eqn), operands)
    differs = _differing(functools.partial(bind, eqn), operands)
    branches = [functools.partial(_body, each, differs, count) for each in eqn.params["branches"]]
    if eqn.params.get("branches_platforms") is None:
        return jax.lax.switch(operands[0], branches, *operands[1:])
    # The branches for other platforms need not compile here.
    is_ours = [each is None or "cpu" in each for each in eqn.params["branches_platforms"]]
    return branches[is_ours.index(True)](*operands[1:])


def _scan(eqn: core.JaxprEqn, operands: list[Any], count: int) -> list[Any]:
    (num_constants, num_carried), body = scan_counts(eqn), eqn.params["jaxpr"]
    constants, rest = operands[:num_constants], operands[num_constants:]
    differs = _differing(functools.partial(bind, eqn), operands)

    def advance(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        results = _body(body, differs, count, *constants, *carry, *rows)
        return results[:num_carried], results[num_carried:]

    start = _typed(rest[:num_carried], differs, body.out_avals, count)
    options = {name: eqn.params[name] for name in ("length", "reverse")}
    return [*itertools.chain(*jax.lax.scan(advance, start, rest[num_carried:], **options))]


def _while(eqn: core.JaxprEqn, operands: list[Any], count: int) -> list[Any]:
    test, body, split = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"], eqn.params["cond_nconsts"]
    end, differs = split + eqn.params["body_nconsts"], _differing(functools.partial(bind, eqn), operands)
    start = _typed(operands[end:], differs, body.out_avals, count)
    if all(differs) and _differing(core.jaxpr_as_fun(test), [*operands[:split], *start])[0]:
        # The points stop at different times.
        return _mapped(functools.partial(bind, eqn), operands)
    return jax.lax.while_loop(
        lambda carry: in_separate_kernels(*_body(test, [False], count, *operands[:split], *carry)),
        lambda carry: _body(body, differs, count, *operands[split:end], *carry),
        start,
    )


_CONTROL = {"cond": _cond, "scan": _scan, "while": _while}


def _apply(eqn: core.JaxprEqn, operands: list[Any], count: int) -> Iterable[Any]:
    name = eqn.primitive.name
    if not any(isinstance(x, Lanes) for x in operands):
        return bind(eqn, *operands)
    if name in CALLS | CUSTOM_CALLS:
        return run(called_jaxpr(eqn), operands, count)
    if name in _CONTROL:
        return _CONTROL[name](eqn, operands, count)
    if arrays := lane_rules.apply(eqn, operands, count):
        return map(Lanes, arrays)
    if call := as_call(eqn):
        return run(called_jaxpr(call), operands, count)
    # These cannot make a shared result from one that differs, as Equinox's `unvmap_any` does, and so are traced faster.
    if len(eqn.outvars) == 1 and row_of(eqn).kind in (Kind.MOVE, Kind.LINEAR, Kind.BILINEAR):
        return map(Lanes, _vmap(functools.partial(bind, eqn), operands))
    return _mapped(functools.partial(bind, eqn), operands)


def run(closed: AnyJaxpr, operands: Sequence[Any], count: int) -> list[Any]:
    """At `count` points. Each operand and each result is `Lanes`, or an array that all points share."""
    jaxpr, constants = open_jaxpr(closed)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *operands]))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [x.val if isinstance(x, core.Literal) else values[x] for x in variables]

    for eqn in sliced(jaxpr, jaxpr.invars, jaxpr.outvars).eqns:
        values.update(zip(eqn.outvars, _apply(eqn, read(eqn.invars), count)))
    return read(jaxpr.outvars)
