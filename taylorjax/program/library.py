"""Recognises calls of JAX's composite functions whose derivatives, as JAX writes them, are wrong or lose digits.

The series rules that replace them are in `differentiation/rules/library.py`. A function with a custom rule is
recognised by that rule. Any other is recognised by the tracebacks of its equations, and only if those equations match a
fresh trace of the function, which they may not after a transformation such as `jvp`.
"""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from types import CodeType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import ode
from jax.extend import core
from jax.scipy import special as jsp

from taylorjax import numerics
from taylorjax.program import custom_rules
from taylorjax.program.fingerprint import fingerprint
from taylorjax.program.jaxprs import Atom, aval_of, body_of, cached_by_jaxpr, equations
from taylorjax.program.primitives import Domain

# From this order on, the derivatives of JAX's Padé and rational approximants can lose half their digits.
_FIRST_INACCURATE_ORDER = 4
# The most rows for which `det` is replaced. Its series comes from a table of minors, which doubles with each row.
_MAX_DETERMINANT_ROWS = 8


class Known(NamedTuple):
    """A composite function that has a series rule of its own."""

    name: str
    arity: int = 1
    is_approximant: bool = False  # JAX computes it by an approximation whose high derivatives are inaccurate


class Call(NamedTuple):
    """The part that an equation plays in a call of a known function.

    With no field set, the equation is an intermediate step of the call, and needs no series.
    """

    known: Known | None = None  # the function, if this equation gives its results
    arguments: Sequence[Atom] = ()
    # If the function could not be replaced, the order from which its derivatives may be inaccurate. For an equation
    # with a boolean result, this applies only where that result is true.
    inaccurate_from: int | None = None


_KNOWN: dict[Callable[..., object], Known] = {
    jnp.sinc: Known("sinc", is_approximant=True),
    jnp.i0: Known("i0"),
    jnp.hypot: Known("hypot", 2),
    jnp.logaddexp: Known("logaddexp", 2),
    jsp.i0: Known("i0"),
    jsp.i1: Known("i1"),
    jsp.log_ndtr: Known("log_ndtr"),
    jsp.erfcx: Known("erfcx"),
    jsp.ndtri: Known("ndtri", is_approximant=True),
    jsp.spence: Known("spence", is_approximant=True),
    jsp.fresnel: Known("fresnel"),
    jsp.boxcox: Known("boxcox", 2),
    jsp.boxcox1p: Known("boxcox1p", 2),
    jsp.betaln: Known("betaln", 2, is_approximant=True),
    numerics.sech_squared: Known("sech_squared"),
    numerics.atan_ratio: Known("atan_ratio"),
}
_NAMES = frozenset(known.name for known in _KNOWN.values())
_DETERMINANT, _EXPM, _ODEINT, _FROM_ROTVEC, _AS_ROTVEC = map(Known, "det expm odeint from_rotvec as_rotvec".split())
# The domains of JAX's composite functions, keyed by `function_name`. Operands are indexed from the end, since
# constants may come first.
DOMAINS: dict[str | None, tuple[Domain, ...]] = {
    name: domains
    for names, domains in {
        "logit ndtri": (Domain(-1, 0, 1),),
        "erfcinv": (Domain(-1, 0, 2),),
        "ndtri_exp": (Domain(-1, -math.inf, 0),),
        "hyp2f1": (Domain(-1, -math.inf, 1),),
        "expn log1mexp spence xlogx xlogy": (Domain(-1),),
        "xlog1py": (Domain(-1, -1),),
        "boxcox": (Domain(-2),),
        "boxcox1p": (Domain(-2, -1),),
        "betaln rel_entr": (Domain(-2), Domain(-1)),
        "gammaincinv": (Domain(-2), Domain(-1, 0, 1)),
        "expi gamma sici": (Domain(-1, is_pole=True),),
        "poch": (Domain(-2, is_pole=True),),
        "zeta": (Domain(-2, 1), Domain(-1, is_pole=True)),
    }.items()
    for name in names.split()
}
# Primitives that appear or not depending on shapes and dtypes, and so are ignored when equations are matched.
_INCIDENTAL = frozenset(["broadcast_in_dim", "convert_element_type", "fusion_barrier", "pvary", "reshard"])


def function_name(eqn: core.JaxprEqn) -> str | None:
    """The name of the JAX function with a custom rule that this equation calls; None for any other equation."""
    return body_of(eqn).debug_info.func_name.lstrip("_") if custom_rules.is_built_in(eqn) else None


def _frames(eqn: core.JaxprEqn) -> Sequence[CodeType]:
    """The code objects in the equation's traceback, from the innermost call out to the traced function."""
    traceback = eqn.source_info.traceback
    return () if traceback is None else traceback.raw_frames()[0]


def _is_inside(eqn: core.JaxprEqn, *functions: str) -> bool:
    return any(code.co_name in functions and custom_rules.is_in_jax(code) for code in _frames(eqn))


def _unjitted_jaxpr(function: Callable[..., object], *arguments: object) -> core.Jaxpr:
    """The jaxpr of `function`, with any enclosing `jit` calls removed."""
    jaxpr = jax.make_jaxpr(function)(*arguments).jaxpr
    while len(jaxpr.eqns) == 1 and jaxpr.eqns[0].primitive.name == "jit":
        jaxpr = body_of(jaxpr.eqns[0])
    return jaxpr


def _rule_id(eqn: core.JaxprEqn) -> int | None:
    found = custom_rules.origin(eqn)
    return found and id(found.rule)


def _steps(eqns: Sequence[core.JaxprEqn]) -> list[Hashable]:
    return [(eqn.primitive.name, len(eqn.outvars)) for eqn in eqns]


class _Pattern(NamedTuple):
    """The pattern of equations that this release of JAX traces for a known function."""

    known: Known
    rule: int | None  # the id of its custom rule, if the function is one custom call
    steps: list[Hashable]
    uses: list[tuple[int, int]]  # where each argument is first read: the index of a step, and of its operand


def _pattern(known: Known, jaxpr: core.Jaxpr) -> _Pattern:
    argument = {var: k for k, var in enumerate(jaxpr.invars)}
    uses: dict[int, tuple[int, int]] = {}
    steps = [eqn for eqn in jaxpr.eqns if eqn.primitive.name not in _INCIDENTAL]
    for eqn in jaxpr.eqns:
        for j, var in enumerate(eqn.invars):
            if isinstance(var, core.Var) and var in argument:
                if eqn.primitive.name in _INCIDENTAL:
                    argument[eqn.outvars[0]] = argument[var]
                else:
                    uses.setdefault(argument[var], (steps.index(eqn), j))
    rule = _rule_id(steps[0]) if len(steps) == 1 else None
    return _Pattern(known, rule, _steps(steps), [uses[k] for k in range(known.arity)])


@functools.cache
def _patterns(name: str, dtype: np.dtype) -> list[_Pattern]:
    scalar = jax.ShapeDtypeStruct((), dtype)
    named = ((function, known) for function, known in _KNOWN.items() if known.name == name)
    return [_pattern(known, _unjitted_jaxpr(function, *[scalar] * known.arity)) for function, known in named]


@functools.cache
def _determinant_rules() -> frozenset[int | None]:
    jaxprs = (_unjitted_jaxpr(jnp.linalg.det, np.eye(size, dtype=np.float32)) for size in (2, 3, 4))
    return frozenset(_rule_id(eqn) for jaxpr in jaxprs for eqn in jaxpr.eqns) - {None}


@functools.cache
def _transparent_rules() -> frozenset[int | None]:
    return frozenset(_rule_id(_unjitted_jaxpr(function, 0.0).eqns[0]) for function in (jax.nn.relu, jax.nn.relu6)) - {
        None
    }


def _is_checkpointed_loop(eqn: core.JaxprEqn) -> bool:
    """Whether this is Equinox's checkpointed loop, which Diffrax uses by default.

    Its reverse-mode rule only saves memory, and cannot be nested.
    """
    inside = body_of(eqn).eqns if eqn.primitive.name == "custom_vjp_call" else []
    return any(str(each.source_info.name_stack).endswith("checkpointed-no-vjp") for each in inside)


def is_transparent(eqn: core.JaxprEqn, order: int | None = None) -> bool:
    """Whether the equation's custom rule adds nothing to the function's body, so that the body can be used instead."""
    if _is_checkpointed_loop(eqn):
        return order != 1  # For first derivatives in many variables, the loop's own rule is cheaper.
    is_named = eqn.primitive.name == "custom_jvp_call" and body_of(eqn).debug_info.func_name in ("relu", "relu6")
    return is_named and _rule_id(eqn) in _transparent_rules()


def _is_elementwise(eqns: Sequence[core.JaxprEqn], arguments: Sequence[Atom]) -> bool:
    """Whether these equations act elementwise on real arguments, as the series rules assume.

    They may not: `vmap` can move the axes of an argument, and some of the functions take complex arguments.
    """
    result, inner = aval_of(eqns[-1].outvars[0]), (core.jaxprs_in_params(eqn.params) for eqn in eqns)
    everything = itertools.chain(eqns, *map(equations, itertools.chain(*inner)))
    return (
        result.dtype in (jnp.float32, jnp.float64)
        and all(aval_of(var).dtype == result.dtype and aval_of(var).ndim in (0, result.ndim) for var in arguments)
        and not any(eqn.primitive.name == "transpose" for eqn in everything)
    )


def _is_odeint(found: custom_rules.Origin) -> bool:
    return getattr(found.rule, "__module__", "") == ode.__name__ and len(found.static_arguments) == 5


def vector_field(eqn: core.JaxprEqn) -> core.Jaxpr | None:
    """The jaxpr of the vector field, if the equation is a call of `odeint`; otherwise None."""
    found = custom_rules.origin(eqn)
    if found is None or not _is_odeint(found):
        return None
    types = [aval_of(var) for var in eqn.invars]
    for axes in reversed(found.batch_axes):
        axes = (None,) * len(types) + axes
        types = [
            x if axis is None else x.update(shape=x.shape[:axis] + x.shape[axis + 1 :])
            for x, axis in zip(types, axes[-len(types) :])
        ]
    y, times, *args = types[-(found.arity or 0) :]
    return jax.make_jaxpr(custom_rules.field_of(found))(y, times.update(shape=()), *args).jaxpr


def _by_custom_rule(eqn: core.JaxprEqn) -> Call | None:
    """The `Call` of a known function that is recognised by its custom rule; None for any other equation."""
    found = custom_rules.origin(eqn)
    if found is None:
        return None
    if _is_odeint(found):
        return Call(_ODEINT, eqn.invars)
    name = body_of(eqn).debug_info.func_name.lstrip("_")
    if name.startswith("det") and id(found.rule) in _determinant_rules():
        is_small = 0 < aval_of(eqn.invars[-1]).shape[-1] <= _MAX_DETERMINANT_ROWS
        return (
            Call(_DETERMINANT, eqn.invars[-1:])
            if is_small and all(each[-1] == 0 for each in found.batch_axes)
            else None
        )
    for known, rule, _, _ in _patterns(name, np.dtype(np.float32)):
        if rule == id(found.rule) and _is_elementwise([eqn], eqn.invars[-known.arity :]):
            return Call(known, eqn.invars[-known.arity :])
    return None


def _known_caller(eqn: core.JaxprEqn) -> str | None:
    """The name of the outermost known function in the equation's traceback, if any."""
    if eqn.primitive.name == "jit" and eqn.params["name"].lstrip("_") in _NAMES:
        return None  # The function's equations are in the inner jaxpr, and are matched there.
    for code in reversed(_frames(eqn)):
        name = code.co_name.lstrip("_")
        if name in _NAMES and (custom_rules.is_in_jax(code) or code.co_filename == numerics.__file__):
            return name
    return None


def _by_frames(jaxpr: core.Jaxpr) -> Iterator[tuple[int, Call]]:
    """Yield the index and `Call` of each equation that its traceback places in a known function."""
    numbered = (index for index, eqn in enumerate(jaxpr.eqns) if eqn.primitive.name not in _INCIDENTAL)
    for name, group in itertools.groupby(numbered, lambda index: _known_caller(jaxpr.eqns[index])):
        if name is None:
            continue
        indices = list(group)
        is_double = any(getattr(var.aval, "dtype", None) == np.float64 for var in jaxpr.eqns[indices[-1]].outvars)
        patterns = [each for each in _patterns(name, np.dtype("f8" if is_double else "f4")) if not each.rule]
        while indices and patterns:
            found = [call for each in patterns if (call := _match(jaxpr, indices, each))]
            if not found:
                if patterns[0].known.is_approximant:
                    real = (i for i in indices if all(aval_of(var).dtype.kind == "f" for var in jaxpr.eqns[i].outvars))
                    yield from ((i, Call(inaccurate_from=_FIRST_INACCURATE_ORDER)) for i in real)
                break
            yield from zip(indices, found[0])
            del indices[: len(found[0])]


def _match(jaxpr: core.Jaxpr, indices: list[int], pattern: _Pattern) -> list[Call]:
    """A `Call` for each leading equation of `indices` if those equations match the pattern; else an empty list."""
    run = [jaxpr.eqns[index] for index in indices[: len(pattern.steps)]]
    if len(run) < 2 or _steps(run) != pattern.steps:
        return []
    arguments = [run[step].invars[operand] for step, operand in pattern.uses]
    if not _is_elementwise(jaxpr.eqns[indices[0] : indices[len(run) - 1] + 1], arguments):
        return []
    return [Call()] * (len(run) - 1) + [Call(pattern.known, arguments)]


def _is_expm(eqn: core.JaxprEqn) -> bool:
    is_named = eqn.primitive.name == "jit" and eqn.params["name"] == "expm"
    return is_named and custom_rules.JAX_FOLDER in body_of(eqn).debug_info.func_src_info


def _expm(eqn: core.JaxprEqn) -> Call | None:
    """Classify a call of `expm`. It can be replaced when plain, under `jvp`, or under `vmap` over leading axes."""
    avals = [aval_of(var) for var in eqn.invars]
    if any(map(_is_expm, body_of(eqn).eqns)):
        return None
    if len(avals) == len(eqn.outvars) == 1 and avals[0].ndim == 2:
        return Call(_EXPM, eqn.invars)
    function: Any = jax.scipy.linalg.expm
    if len(avals) == 2:
        function = lambda a, tangent: jax.jvp(jax.scipy.linalg.expm, (a,), (tangent,))  # noqa: E731
    for _ in avals[0].shape[2:]:
        function = jax.vmap(function)
    is_square = avals[0].ndim >= 2 and avals[0].shape[-1] == avals[0].shape[-2] and len(set(avals)) == 1
    if len(avals) <= 2 and is_square and fingerprint(_unjitted_jaxpr(function, *avals)) == fingerprint(body_of(eqn)):
        return Call(_EXPM, eqn.invars)
    return Call(inaccurate_from=_FIRST_INACCURATE_ORDER)


def _rotation(jaxpr: core.Jaxpr, index: int) -> tuple[int, Call]:
    """Classify the small-angle test at `index` in `Rotation.from_rotvec` or `as_rotvec`.

    Below a small angle, JAX switches from a quotient that suffers cancellation to a short polynomial. The result is the
    index and `Call` of the selection between them, or of the test itself if the pattern is not recognised.
    """
    guard = jaxpr.eqns[index]
    angle: Any = guard.invars[0]
    producer = {var: eqn for eqn in jaxpr.eqns for var in eqn.outvars}
    users = [i for i, eqn in enumerate(jaxpr.eqns) if any(var is guard.outvars[0] for var in eqn.invars)]
    if len(users) == 1 and [var.aval for var in jaxpr.eqns[users[0]].outvars] == [angle.aval]:
        if _is_inside(guard, "_from_rotvec"):
            return users[0], Call(_FROM_ROTVEC, [angle])
        for half in (producer.get(var) for var in producer[angle].invars if isinstance(var, core.Var)):
            if half and half.primitive.name == "atan2":
                return users[0], Call(_AS_ROTVEC, half.invars)
    return index, Call(inaccurate_from=_FIRST_INACCURATE_ORDER)


@cached_by_jaxpr
def known_calls(jaxpr: core.Jaxpr) -> Mapping[int, Call]:
    """The equations that belong to calls of known functions, keyed by their index in the jaxpr."""
    calls: dict[int, Call | None] = dict(_by_frames(jaxpr))
    for index, eqn in enumerate(jaxpr.eqns):
        name = eqn.primitive.name
        if index in calls:
            continue
        if name == "le" and _is_inside(eqn, "_from_rotvec", "_as_rotvec"):
            calls.update([_rotation(jaxpr, index)])
        elif name == "reduce_or" and _is_inside(eqn, "_cofactor_solve", "det"):
            # This is the singularity test in JAX's rule for `det`, which gives 0 when the test is true.
            calls[index] = Call(inaccurate_from=0)
        else:
            calls[index] = _expm(eqn) if _is_expm(eqn) else _by_custom_rule(eqn)
    return {index: call for index, call in calls.items() if call is not None}
