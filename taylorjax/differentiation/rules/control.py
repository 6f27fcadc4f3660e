"""Series rules for `cond`, `scan` and `shard_map`. Each stays the same operation, with series in place of arrays."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.extend import core

from taylorjax import loops, sharding
from taylorjax.differentiation.rules import carries, freezing, iteration
from taylorjax.differentiation.rules.carries import structures_of
from taylorjax.differentiation.rules.operation import Need, Operation, Rule
from taylorjax.differentiation.rules.scope import Diagnostic, Diagnostics, Side, no_diagnostics
from taylorjax.differentiation.series.algebra import Series
from taylorjax.program.jaxprs import scan_counts

# The `Scope.loop_weight` of a `scan`, where that of a `while` is 1. A comparison in a `scan` must be 100 times nearer
# to flipping before the loop is suspected of being a search, such as bisection.
_SCAN_LOOP_WEIGHT = 0.01

# The carry, the diagnostics so far, and whether the carry froze too early (None if it cannot freeze).
_ScanState = tuple[list[Series], Diagnostics, jax.Array | None]


def _cond(op: Operation, index: Series, *operands: Series) -> list[Series]:
    branches = op.eqn.params["branches"]
    structures = carries.widest(
        *(carries.of_results(op, branch, structures_of(operands), op.needs) for branch in branches)
    )

    def run(branch: core.ClosedJaxpr) -> tuple[list[Series], jax.Array]:
        scope = op.scope.inner()
        results = op.interpret(op.algebra, branch, operands, scope, op.needs)
        return carries.with_structures(op.algebra, results, structures), scope.diagnostics()

    runs = [functools.partial(run, branch) for branch in branches]
    if platforms := op.eqn.params.get("branches_platforms"):
        named = {name: each for names, each in zip(platforms, runs) for name in names or ["default"]}
        results, diagnostics = jax.lax.platform_dependent(**named)
    else:
        results, diagnostics = loops.switch(index.value, runs)
    op.scope.merge(diagnostics)
    return results


def _scan(op: Operation, *operands: Series) -> list[Series]:
    params, algebra, body = op.eqn.params, op.algebra, op.eqn.params["jaxpr"]
    first, carried = scan_counts(op.eqn)
    constants, start, xs = operands[:first], operands[first : first + carried], operands[first + carried :]
    needs = (op.need,) * carried + op.needs[carried:]
    structures = carries.of_carry(op, body, needs, structures_of(constants), structures_of(start), structures_of(xs))

    def swap_axes(stacked: Sequence[Series]) -> list[Series]:
        """Exchange the axis of coefficients with that of the steps, which `scan` needs first."""
        return [x._replace(blocks=tuple(block.swapaxes(0, 1) for block in x.blocks)) for x in stacked]

    varying = tuple(structure.has_blocks and need == Need.SERIES for structure, need in zip(structures, op.needs))
    extended_body, frozen = freezing.with_rejected_steps(body, len(constants), varying)

    def step(state: _ScanState, x: list[Series]) -> tuple[_ScanState, list[Series]]:
        scope = op.scope.inner(loop_weight=max(op.scope.loop_weight, _SCAN_LOOP_WEIGHT))
        inputs, more_needs = [*constants, *state[0], *x], (Need.SERIES,) * len(frozen)
        results = op.interpret(algebra, extended_body or body, inputs, scope, needs + more_needs)
        carry, ys, rejected = results[:carried], results[carried : len(needs)], results[len(needs) :]
        is_early = freezing.has_frozen_early(algebra, [carry[i] for i in frozen], rejected) if frozen else None
        return (carries.with_structures(algebra, carry, structures), scope.diagnostics(state[1]), is_early), ys

    state = carries.with_structures(algebra, start, structures), no_diagnostics(), jnp.array(False) if frozen else None
    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    (carry, diagnostics, is_early), ys = loops.scan(step, state, swap_axes(xs), **options)
    op.scope.merge(diagnostics)
    if is_early is not None:
        op.scope.record(Diagnostic.NOT_CONVERGED, is_early)
    return carry + swap_axes(ys)


def _shard_map(op: Operation, *operands: Series) -> list[Series]:
    params, axes = op.eqn.params, op.eqn.params["newly_manual_axes"]

    def run(side: Side | None, inputs: Sequence[Series]) -> tuple[list[Series], jax.Array]:
        scope = op.scope.inner(side=side)
        results = op.interpret(op.algebra, params["jaxpr"], inputs, scope, op.needs)
        # One partition spec must fit both a value and its blocks, so the axis of coefficients goes last.
        return [_rows_moved(y, 0, -1) for y in results], scope.diagnostics()[None]

    results, diagnostics = jax.shard_map(
        lambda side, inputs: run(side, [_rows_moved(x, -1, 0) for x in inputs]),
        mesh=jax.sharding.get_abstract_mesh() if sharding.is_automatic() else params["mesh"],
        in_specs=(jax.P(), list(params["in_specs"])),
        out_specs=(list(params["out_specs"]), jax.P(tuple(sorted(axes)))),
        axis_names=axes,
        check_vma=params["check_vma"],
    )(op.scope.side, [_rows_moved(x, 0, -1) for x in operands])
    op.scope.merge(diagnostics.max(axis=0))
    return [_rows_moved(y, -1, 0) for y in results]


def _rows_moved(x: Series, source: int, destination: int) -> Series:
    return x._replace(blocks=tuple(jnp.moveaxis(block, source, destination) for block in x.blocks))


RULES: dict[str, Rule] = {"cond": _cond, "while": iteration.rule, "scan": _scan, "shard_map": _shard_map}
