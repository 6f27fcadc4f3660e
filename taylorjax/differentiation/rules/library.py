"""Series rules for the composite JAX functions that `program/library.py` recognises, keyed by their names there."""

import functools
from collections.abc import Callable

import jax

from taylorjax.differentiation.rules import ode, replacements, roots
from taylorjax.differentiation.rules.operation import Operation, Rule
from taylorjax.differentiation.series import elementary, special
from taylorjax.differentiation.series.algebra import Series


def _hypot(op: Operation, x: Series, y: Series) -> list[Series]:
    """The newest JAX's `hypot` has two further results, the cosine x / r and sine y / r, for its derivatives."""
    (length,) = roots.hypot(op, x, y)
    return [length, *op.lift(lambda x, y, r: (x / r, y / r), x, y, length)] if any(op.needs[1:]) else [length]


# Elementwise functions, with one rule for each of their results.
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
# Formulas that are expanded in place of JAX's own.
REPLACEMENTS: dict[str, Callable[..., jax.Array]] = {
    "betaln": replacements.log_beta,
    "from_rotvec": replacements.quaternion_scale,
    "as_rotvec": replacements.rotation_vector_scale,
}
RULES: dict[str, Rule] = {
    "hypot": _hypot,
    "det": replacements.determinant,
    "expm": replacements.expm,
    "odeint": ode.rule,
}
