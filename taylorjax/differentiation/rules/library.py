"""The series of the composite JAX functions that `program/library.py` recognises, by their names there."""

import functools
from collections.abc import Callable

import jax

from taylorjax.differentiation.rules import ode, roots, stand_ins
from taylorjax.differentiation.rules.operation import Operation, Rule
from taylorjax.differentiation.series import elementary, special
from taylorjax.differentiation.series.algebra import Series


def _hypot(op: Operation, x: Series, y: Series) -> list[Series]:
    """The newest JAX has a `hypot` that also gives the direction's cosine and sine, which its derivatives read."""
    (length,) = roots.hypot(op, x, y)
    return [length, *op.lift(lambda x, y, r: (x / r, y / r), x, y, length)] if any(op.needs[1:]) else [length]


# One rule for each result.
ELEMENTWISE: dict[str, tuple[elementary.Rule, ...]] = {
    "sinc": (special.sinc,),
    "i0": (special.bessel_i0,),
    "i1": (special.bessel_i1,),
    "logaddexp": (elementary.log_add_exp,),
    "log_ndtr": (special.log_ndtr,),
    "erfcx": (special.erfcx,),
    "ndtri": (special.ndtri,),
    "spence": (special.spence,),
    "fresnel": tuple(functools.partial(special.fresnel, wave) for wave in ("sin", "cos")),
    "boxcox": (functools.partial(special.box_cox, 0),),
    "boxcox1p": (functools.partial(special.box_cox, 1),),
    "sech_squared": (elementary.tanh_slope,),
    "atan_ratio": (lambda algebra, value, u: special.mean_reciprocal(algebra, u, 2),),
}
# Formulas that are expanded in the function's place.
STAND_INS: dict[str, Callable[..., jax.Array]] = {
    "betaln": stand_ins.log_beta,
    "from_rotvec": stand_ins.quaternion_scale,
    "as_rotvec": stand_ins.rotation_vector_scale,
}
RULES: dict[str, Rule] = {
    "hypot": _hypot,
    "det": stand_ins.determinant,
    "expm": stand_ins.expm,
    "odeint": ode.rule,
}
