"""A `vmap` for CPUs, which keeps the batch axis last.

JAX's `vmap` moves that axis to the front at most operations. With it last, every innermost loop runs over the points,
and LLVM vectorises it. As with `vmap`, a value that all points share, such as a counter or a key, stays unbatched.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
from jax.extend import core

from taylorjax.program.cpu import lane_rules
from taylorjax.program.cpu.fusion import in_separate_kernels
from taylorjax.program.cpu.lane_rules import Lanes, Operand, broadcast_to_lanes
from taylorjax.program.cpu.library_calls import as_call
from taylorjax.program.jaxprs import AnyJaxpr, Atom, bind, called_jaxpr, open_jaxpr, scan_counts, sliced
from taylorjax.program.primitives import CALLS, CUSTOM_CALLS, Kind, row_of

_Function = Callable[..., Sequence[jax.Array]]


def _vmap(function: _Function, operands: Sequence[Operand]) -> list[jax.Array]:
    arrays, axes = zip(*((x.array, -1) if isinstance(x, Lanes) else (x, None) for x in operands))
    return list(jax.vmap(function, axes, -1)(*arrays))


def _mapped(function: _Function, operands: Sequence[Operand]) -> list[Operand]:
    """Batch `function` with JAX's own `vmap`, and return `Lanes` only for the results that it finds to be batched."""
    differs: list[bool] = []
    record_batching = jax.custom_batching.custom_vmap(lambda *results: results)

    @record_batching.def_vmap
    def _(size: int, is_batched: list[bool], *results: jax.Array) -> tuple[tuple[jax.Array, ...], tuple[bool, ...]]:
        differs[:] = is_batched
        return results, tuple(is_batched)

    results = _vmap(lambda *arrays: record_batching(*function(*arrays)), operands)
    return [Lanes(y) if is_lanes else y[..., 0] for y, is_lanes in itertools.zip_longest(results, differs)]


def _batched_results(function: _Function, operands: Sequence[Operand]) -> list[bool]:
    """Whether each result of `function` would be batched."""
    return [isinstance(y, Lanes) for y in jax.eval_shape(functools.partial(_mapped, function), operands)]


def _match_batching(
    values: Sequence[Operand], differs: Sequence[bool], avals: Sequence[jax.core.ShapedArray], count: int
) -> list[Operand]:
    """The values as `Lanes` exactly where `differs` is true, so that a carry or a branch's result has a fixed type."""
    return [
        Lanes(broadcast_to_lanes(x, (*aval.shape, count)))
        if is_lanes
        else x.array[..., 0]
        if isinstance(x, Lanes)
        else x
        for x, is_lanes, aval in zip(values, differs, avals)
    ]


def _body(jaxpr: core.ClosedJaxpr, differs: Sequence[bool], count: int, *operands: Operand) -> list[Any]:
    return _match_batching(run(jaxpr, operands, count), differs, jaxpr.out_avals, count)


def _cond(eqn: core.JaxprEqn, operands: list[Operand], count: int) -> list[Operand]:
    if isinstance(operands[0], Lanes):
        return _mapped(functools.partial(bind, eqn), operands)
    differs = _batched_results(functools.partial(bind, eqn), operands)
    branches = [functools.partial(_body, each, differs, count) for each in eqn.params["branches"]]
    if eqn.params.get("branches_platforms") is None:
        return jax.lax.switch(operands[0], branches, *operands[1:])
    # The branches for other platforms need not compile here.
    is_for_cpu = [each is None or "cpu" in each for each in eqn.params["branches_platforms"]]
    return branches[is_for_cpu.index(True)](*operands[1:])


def _scan(eqn: core.JaxprEqn, operands: list[Operand], count: int) -> list[Operand]:
    (num_constants, num_carried), body = scan_counts(eqn), eqn.params["jaxpr"]
    constants, rest = operands[:num_constants], operands[num_constants:]
    differs = _batched_results(functools.partial(bind, eqn), operands)

    def advance(carry: list[Operand], rows: list[Operand]) -> tuple[list[Operand], list[Operand]]:
        results = _body(body, differs, count, *constants, *carry, *rows)
        return results[:num_carried], results[num_carried:]

    start = _match_batching(rest[:num_carried], differs, body.out_avals, count)
    options = {name: eqn.params[name] for name in ("length", "reverse")}
    return [*itertools.chain(*jax.lax.scan(advance, start, rest[num_carried:], **options))]


def _while(eqn: core.JaxprEqn, operands: list[Operand], count: int) -> list[Operand]:
    test, body, split = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"], eqn.params["cond_nconsts"]
    end, differs = split + eqn.params["body_nconsts"], _batched_results(functools.partial(bind, eqn), operands)
    start = _match_batching(operands[end:], differs, body.out_avals, count)
    if all(differs) and _batched_results(core.jaxpr_as_fun(test), [*operands[:split], *start])[0]:
        # The points stop after different numbers of iterations, which JAX's `vmap` handles.
        return _mapped(functools.partial(bind, eqn), operands)
    return jax.lax.while_loop(
        lambda carry: in_separate_kernels(*_body(test, [False], count, *operands[:split], *carry)),
        lambda carry: _body(body, differs, count, *operands[split:end], *carry),
        start,
    )


_CONTROL = {"cond": _cond, "scan": _scan, "while": _while}


def _apply(eqn: core.JaxprEqn, operands: list[Operand], count: int) -> Iterable[Operand]:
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
    # These primitives always give a batched result (unlike Equinox's `unvmap_any`), so skip `_mapped`'s slower trace.
    if len(eqn.outvars) == 1 and row_of(eqn).kind in (Kind.MOVE, Kind.LINEAR, Kind.BILINEAR):
        return map(Lanes, _vmap(functools.partial(bind, eqn), operands))
    return _mapped(functools.partial(bind, eqn), operands)


def run(closed: AnyJaxpr, operands: Sequence[Operand], count: int) -> list[Operand]:
    """Run a jaxpr at `count` points. Each operand and result is `Lanes`, or an array that all points share."""
    jaxpr, constants = open_jaxpr(closed)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *operands]))

    def read(variables: Sequence[Atom]) -> list[Operand]:
        return [x.val if isinstance(x, core.Literal) else values[x] for x in variables]

    for eqn in sliced(jaxpr, jaxpr.invars, jaxpr.outvars).eqns:
        values.update(zip(eqn.outvars, _apply(eqn, read(eqn.invars), count)))
    return read(jaxpr.outvars)
