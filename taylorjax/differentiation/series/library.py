"""JAX's own composite functions whose derivatives, as written, lose digits."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.scipy import special as jsp

from taylorjax.differentiation.series import elementary, special
from taylorjax.differentiation.series.operation import aval_of, called_jaxpr, open_jaxpr


class Known(NamedTuple):
    arity: int  # The operands come after any constants of the call.
    rules: tuple[elementary.Rule, ...]  # one per result


_KNOWN: dict[Callable[..., Any], Known] = {
    jnp.sinc: Known(1, (special.sinc,)),
    jnp.i0: Known(1, (special.bessel_i0,)),
    jsp.i1: Known(1, (special.bessel_i1,)),
    jsp.log_ndtr: Known(1, (special.log_ndtr,)),
    jsp.ndtri: Known(1, (special.ndtri,)),
    jsp.fresnel: Known(1, tuple(functools.partial(special.fresnel, wave) for wave in ("sin", "cos"))),
    elementary.sech_squared: Known(1, (elementary.tanh_slope,)),
    jnp.logaddexp: Known(2, (elementary.log_add_exp,)),
}


def _body(eqn: core.JaxprEqn) -> core.Jaxpr:
    return open_jaxpr(called_jaxpr(eqn))[0]


def _steps(jaxpr: core.Jaxpr) -> tuple[Hashable, ...]:
    """The primitives that it runs, less those that vary with shapes and weak types."""
    names = tuple(eqn.primitive.name for eqn in jaxpr.eqns)
    own = tuple(name for name in names if name not in ("broadcast_in_dim", "convert_element_type"))
    return own + tuple(map(_steps, core.subjaxprs(jaxpr)))


@functools.cache
def _references(dtype: jnp.dtype) -> dict[str, tuple[Hashable, Known]]:
    """Each known call, by the source line of its function."""
    references: dict[str, tuple[Hashable, Known]] = {}
    for function, known in _KNOWN.items():
        eqns = jax.make_jaxpr(function)(*[jax.ShapeDtypeStruct((), dtype)] * known.arity).eqns
        # In some releases a function leaves no call of its own, and cannot be recognised.
        while len(eqns) == 1 and eqns[0].primitive.name in ("jit", "custom_jvp_call"):
            body = _body(eqns[0])
            references[body.debug_info.func_src_info] = _steps(body), known
            eqns = body.eqns
    return references


def recognise(eqn: core.JaxprEqn) -> Known | None:
    """The known function that `eqn` calls, unless a transformation has changed what the call does."""
    if eqn.primitive.name not in ("jit", "custom_jvp_call") or not eqn.outvars:
        return None
    result, body = aval_of(eqn.outvars[0]), _body(eqn)
    if getattr(result, "dtype", None) not in (jnp.float32, jnp.float64):
        return None
    steps, known = _references(result.dtype).get(body.debug_info.func_src_info, ((), None))
    if known is None or len(eqn.outvars) != len(known.rules) or steps != _steps(body):
        return None
    operands = [aval_of(var) for var in eqn.invars[-known.arity :]]
    return known if all(x.dtype == result.dtype and x.ndim in (0, result.ndim) for x in operands) else None


@functools.cache
def _determinant_source() -> str | None:
    jaxpr = jax.make_jaxpr(jnp.linalg.det)(jax.ShapeDtypeStruct((4, 4), jnp.float32)).jaxpr
    while len(jaxpr.eqns) == 1 and jaxpr.eqns[0].primitive.name == "jit":
        jaxpr = _body(jaxpr.eqns[0])
    calls = [eqn for eqn in jaxpr.eqns if eqn.primitive.name == "custom_jvp_call"]
    return _body(calls[0]).debug_info.func_src_info if calls else None


def is_determinant(eqn: core.JaxprEqn) -> bool:
    if eqn.primitive.name != "custom_jvp_call" or len(eqn.invars) != 1:
        return False
    return _body(eqn).debug_info.func_src_info == _determinant_source()
