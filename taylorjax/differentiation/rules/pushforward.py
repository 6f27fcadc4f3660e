"""Traces the first-derivative rule (the JVP, or pushforward) of any operation, as a jaxpr."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
from jax.extend import core

from taylorjax.program import custom_rules, fingerprint
from taylorjax.program.jaxprs import aval_of, bind, contains, equations, is_inexact, of_varying, reached, sliced
from taylorjax.program.primitives import CUSTOM_CALLS

Arrays = list[jax.Array]
# Returns two lists: the results to differentiate, and all the results.
Function = Callable[..., tuple[Arrays, Arrays]]

# The most numbers that one `custom_vjp` call may return. An ODE solve with this many takes gigabytes.
_MAX_ADJOINT_SIZE = 30_000_000


class NoDerivativeError(TypeError):
    """An operation has no usable derivative rule."""


@dataclasses.dataclass(frozen=True, eq=False)
class Pushforward:
    """The JVP of one operation.

    A JVP rule often calls the operation itself again. That call is removed, and `jaxpr` takes its results as inputs.
    """

    jaxpr: core.ClosedJaxpr  # (operands, results that are `reread`, tangents) ↦ tangents of the `with_tangent` results
    reread: list[int]  # the indices of the operation's results that the rule reads
    with_tangent: list[int]  # the indices of the results whose tangents depend on the input tangents

    def __call__(self, operands: Arrays, results: Arrays, tangents: Sequence[jax.Array]) -> Arrays:
        """Map a batch of `tangents` to those of the `with_tangent` results. The batch axis is first in both."""
        run = functools.partial(core.jaxpr_as_fun(self.jaxpr), *operands, *(results[i] for i in self.reread))
        return jax.vmap(run)(*tangents)


def _forward(function: Function, primals: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
    return jax.jvp(function, primals, tangents, has_aux=True)[1:]


def _transposed_reverse(function: Function, primals: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
    wanted, pull, results = jax.vjp(function, *primals, has_aux=True)
    return jax.linear_transpose(pull, wanted)(tuple(tangents))[0], results


def _reverse_jacobian(function: Function, primals: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
    def along(jacobian: jax.Array, tangent: jax.Array) -> jax.Array:
        return jnp.tensordot(jacobian, tangent, tangent.ndim, precision="highest")

    jacobians, results = jax.jacrev(function, tuple(range(len(primals))), has_aux=True)(*primals)
    return [functools.reduce(jnp.add, map(along, by_input, tangents)) for by_input in jacobians], results


def _check_adjoints(jaxpr: core.Jaxpr) -> None:
    """Raise before XLA would abort: the Jacobian of a `custom_vjp` that calls itself squares in size at each order."""
    for eqn in equations(jaxpr):
        size = sum(aval_of(var).size for var in eqn.outvars) if eqn.primitive.name == "custom_vjp_call" else 0
        if size > _MAX_ADJOINT_SIZE:
            raise ValueError(
                f"`f` has a `custom_vjp` that calls itself, and at this `order` it would need {size:.1e} numbers. "
                "Lower the order, or give it a `custom_jvp`."
            )


def _trace(eqn: core.JaxprEqn, values: Arrays, varying: Sequence[bool], wanted: list[int]) -> core.ClosedJaxpr:
    """Trace (operands, tangents of the `varying` ones) ↦ (tangents of the `wanted` results, all results).

    The first route that works is used: forward mode, the transpose of reverse mode, or the full reverse-mode Jacobian.
    """

    def function(*arguments: jax.Array) -> tuple[Arrays, Arrays]:
        results = bind(eqn, *arguments)
        return [results[i] for i in wanted], results

    def push(
        route: Callable[[Function, Arrays, Arrays], tuple[Arrays, Arrays]], values: Arrays, tangents: Arrays
    ) -> tuple[Arrays, Arrays]:
        return route(of_varying(function, values, varying), list(itertools.compress(values, varying)), tangents)

    errors = []
    for route in (_forward, _transposed_reverse, _reverse_jacobian):
        try:
            traced = jax.make_jaxpr(functools.partial(push, route))(values, list(itertools.compress(values, varying)))
        except Exception as error:  # A derivative rule may raise any type of exception.
            errors.append(error)
            continue
        # Forward mode on a `custom_vjp` traces without complaint, and fails only when it is run.
        if not contains(traced.jaxpr, "custom_lin"):
            if route is _reverse_jacobian:
                _check_adjoints(traced.jaxpr)
            return traced
    raise NoDerivativeError(
        f"`f` uses `{eqn.primitive.name}`, which JAX cannot differentiate to this `order` "
        f"({errors[0] if errors else 'no rule'}). "
        "Give it a `jax.custom_jvp` rule written with differentiable operations, or lower the order."
    ) from (errors[0] if errors else None)


def _is_own_call(eqn: core.JaxprEqn, varying: Sequence[bool], inner: core.JaxprEqn, jaxpr: core.Jaxpr) -> bool:
    """Whether `inner`, an equation in the JVP `jaxpr` of `eqn`, is the same call as `eqn`.

    Parameters and constants may be new objects at each call, and so compare unequal. It is then enough that `inner`
    applies the same function to the same `varying` operands, and that the JVP returns its result as the primal output.
    """
    if (inner.primitive, len(inner.invars), len(inner.outvars)) != (eqn.primitive, len(eqn.invars), len(eqn.outvars)):
        return False
    is_same = [x is y for x, y in zip(inner.invars, jaxpr.invars)]
    if all(is_same) and fingerprint.operation(inner, True) == fingerprint.operation(eqn, True):
        return True
    rules = [found and found.rule for found in map(custom_rules.origin, (eqn, inner))]
    is_same_function = rules[0] is rules[1] and (rules[0] or eqn.primitive.name not in CUSTOM_CALLS)
    is_returned = any(x is y and is_inexact(x) for x, y in zip(inner.outvars, jaxpr.outvars[-len(eqn.outvars) :]))
    return bool(is_same_function) and is_returned and all(itertools.compress(is_same, varying))


def _pushforward(eqn: core.JaxprEqn, values: Arrays, varying: Sequence[bool], wanted: list[int]) -> Pushforward:
    """Trace the JVP, and replace its own call of the operation by inputs that take that call's results."""
    traced = _trace(eqn, values, varying, wanted)
    jaxpr = traced.jaxpr
    operands, tangents, slopes = jaxpr.invars[: len(values)], jaxpr.invars[len(values) :], jaxpr.outvars[: len(wanted)]
    has_tangent = reached(jaxpr, tangents)[: len(wanted)]
    slopes, eqns, reread = list(itertools.compress(slopes, has_tangent)), list(jaxpr.eqns), {}
    if own := next((inner for inner in eqns if _is_own_call(eqn, varying, inner, jaxpr)), None):
        eqns = [inner for inner in eqns if inner is not own]
        reread = dict(enumerate(own.outvars))
    inputs = [*operands, *reread.values(), *tangents]
    pruned = sliced(jaxpr.replace(eqns=eqns, debug_info=jaxpr.debug_info.with_unknown_names()), inputs, slopes)
    used = {var for var in [*slopes, *(x for inner in pruned.eqns for x in inner.invars)] if isinstance(var, core.Var)}
    reread = {i: var for i, var in reread.items() if var in used}
    if further := [i for i in reread if i not in wanted and is_inexact(eqn.outvars[i])]:
        return _pushforward(eqn, values, varying, sorted(wanted + further))
    pruned = pruned.replace(invars=[*operands, *reread.values(), *tangents])
    with_tangent = list(itertools.compress(wanted, has_tangent))
    return Pushforward(core.ClosedJaxpr(pruned, traced.consts), list(reread), with_tangent)


def pushforward(
    eqn: core.JaxprEqn,
    values: Arrays,
    varying: Sequence[bool],
    wanted: list[int],
    cache: dict[Hashable, Pushforward],
) -> Pushforward:
    """The JVP of the `wanted` results of `eqn` with respect to its `varying` operands.

    The `cache` must not outlive one trace of f.
    """
    key = fingerprint.operation(eqn, is_one_trace=True), tuple(map(jax.typeof, values)), tuple(varying), tuple(wanted)
    if key not in cache:
        cache[key] = _pushforward(eqn, values, varying, wanted)
    return cache[key]
