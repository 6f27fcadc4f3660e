"""The table of properties of JAX primitives that every analysis of f reads. A primitive with no row is opaque."""

import enum
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from taylorjax.layout import PyTree
from taylorjax.program.jaxprs import aval_of, is_inexact, is_real, open_jaxpr


class Kind(enum.Enum):
    """How a primitive's results depend on its floating-point operands."""

    CONSTANT = enum.auto()  # not at all, or not in a way that a small step changes
    MOVE = enum.auto()  # the operands are copied, rearranged or picked by integers, with no arithmetic
    LINEAR = enum.auto()  # jointly linear in all the operands
    BILINEAR = enum.auto()
    SMOOTH = enum.auto()
    CHOICE = enum.auto()  # a decision that is piecewise linear, such as `max`
    STEP = enum.auto()  # a decision that is piecewise constant, such as `floor`
    WRAP = enum.auto()  # a decision that is smooth except for a jump of 2π, as in `atan2`
    CALL = enum.auto()  # through an inner jaxpr
    CUSTOM = enum.auto()  # through an inner jaxpr, with derivatives from a custom rule
    CONTROL = enum.auto()  # through a loop or a branch
    REFERENCE = enum.auto()  # through a mutable array
    OPAQUE = enum.auto()  # unknown, or by decisions that the error bars cannot follow


class Sign(enum.Enum):
    """What is known about the sign of a primitive's results."""

    UNKNOWN = enum.auto()
    NONNEGATIVE = enum.auto()
    INHERITED = enum.auto()  # no result is negative if no operand is


class Rounding(enum.Enum):
    """The quantity to which a primitive's rounding error is proportional."""

    EXACT = enum.auto()
    RESULT = enum.auto()
    RESULT_UNLESS_0_OR_1 = enum.auto()  # the result, but exact at 0 and where 1 maps to 1: common expansion points
    RESULT_OR_ONE = enum.auto()  # max(|result|, 1): near a zero of the function, the error is absolute
    SUM = enum.auto()  # the result, unless an operand is 0
    TERMS = enum.auto()  # the sum of the magnitudes of the terms
    OPERANDS = enum.auto()  # the operands: the operation is backward stable, so exact for slightly different ones


class Domain(NamedTuple):
    """The interval in which one operand must stay. Outside it the result is NaN, unless `is_pole`."""

    operand: int = 0
    low: float = 0.0
    high: float = math.inf
    is_pole: bool = False  # the end is a pole or a kink, so the function has values on both sides of it

    @property
    def is_bounded(self) -> bool:
        return math.isfinite(self.high - self.low)

    def margin(self, x: jax.Array) -> jax.Array:
        """A polynomial in x that is positive inside the interval, and negative outside."""
        if self.is_bounded:
            return (x - self.low) * (self.high - x)
        return self.high - x if math.isfinite(self.high) else x - self.low if self.low else x


# The std of the relative rounding error, in units of eps. XLA rounds arithmetic correctly, but elementary functions
# only nearly so. Tuned on the training half of the calibration benchmark in float32. The larger values in the table
# were measured in float32.
ARITHMETIC_ULPS, _FUNCTION_ULPS = 0.4, 0.6


class Row(NamedTuple):
    """The properties of one primitive."""

    kind: Kind
    rounding: Rounding = Rounding.RESULT
    ulps: float = _FUNCTION_ULPS
    sign: Sign = Sign.UNKNOWN
    domains: tuple[Domain, ...] = ()
    saturates: bool = False  # far from 0, the slope of the function or of its reciprocal decays exponentially
    is_elementwise: bool = False
    # Complex operands meet a branch cut: on the real axis outside the domain, or on the imaginary axis if it has none.
    has_cut: bool = False
    drops_elements: bool = False  # some elements of an operand may not reach the result
    is_reversible: bool = False  # the series of JAX's reverse-mode rule is accurate at every order
    is_collective: bool = False
    is_callback: bool = False


_POSITIVE, _NONZERO = (Domain(),), (Domain(is_pole=True),)
_WITHIN_ONE, _ABOVE_MINUS_ONE = (Domain(0, -1, 1),), (Domain(0, -1),)
_NONNEGATIVE, _INHERITED = Sign.NONNEGATIVE, Sign.INHERITED

# Templates for the table: each makes a row from its defaults and the fields given.
_move = Row(Kind.MOVE, Rounding.EXACT, sign=_INHERITED, is_reversible=True)._replace
_sum = Row(Kind.LINEAR, Rounding.TERMS, ARITHMETIC_ULPS, is_reversible=True)._replace
_arithmetic = Row(Kind.SMOOTH, ulps=ARITHMETIC_ULPS, is_elementwise=True, is_reversible=True)._replace
_function = Row(Kind.SMOOTH, is_elementwise=True)._replace
_reversible = _function(is_reversible=True)._replace
_choice = Row(Kind.CHOICE, Rounding.EXACT)._replace

_GROUPS = {
    """after_all and axis_index clz create_token dce_sink empty empty2 iota is_finite lu_pivots_to_permutation mulhi not
    or platform_index population_count random_bits random_clone random_fold_in random_seed random_split random_unwrap
    random_wrap reduce_and reduce_or reduce_xor rng_bit_generator shift_left shift_right_arithmetic shift_right_logical
    stop_gradient threefry2x32 xor""": Row(Kind.CONSTANT, Rounding.EXACT),
    """broadcast_in_dim concatenate copy device_put fusion_barrier layout_constraint name optimization_barrier pvary
    reshape reshard rev sharding_constraint squeeze stack stage tile transpose""": _move(),
    "convert_element_type": _move(ulps=ARITHMETIC_ULPS),
    "dynamic_slice dynamic_update_slice gather pad scatter select_n slice split unstack": _move(drops_elements=True),
    "add add_any": _arithmetic(kind=Kind.LINEAR, rounding=Rounding.SUM, sign=_INHERITED),
    "sub": _arithmetic(kind=Kind.LINEAR, rounding=Rounding.SUM),
    "neg": _arithmetic(kind=Kind.LINEAR, rounding=Rounding.EXACT),
    "complex conj imag real": _sum(rounding=Rounding.EXACT),
    "cumsum reduce_sum": _sum(sign=_INHERITED),
    "reduce_window_sum scatter-add": _sum(),
    "scatter-sub": _sum(rounding=Rounding.RESULT),
    "fft": _sum(rounding=Rounding.OPERANDS, ulps=_FUNCTION_ULPS),
    "reduce_precision": Row(Kind.LINEAR),
    "psum_invariant": Row(Kind.LINEAR, is_reversible=True, is_collective=True),
    """all_gather all_gather_invariant all_to_all ppermute psum ragged_all_to_all
    reduce_scatter""": Row(Kind.SMOOTH, is_collective=True),
    "mul": _arithmetic(kind=Kind.BILINEAR, sign=_INHERITED),
    "dot_general": _sum(kind=Kind.BILINEAR, sign=_INHERITED),
    "conv_general_dilated": _sum(kind=Kind.BILINEAR),
    "sparse_product": Row(Kind.BILINEAR, is_reversible=True),
    "nearest_margins": Row(Kind.SMOOTH, Rounding.EXACT),
    "div": _arithmetic(sign=_INHERITED, domains=(Domain(1, is_pole=True),)),
    "square": _arithmetic(sign=_NONNEGATIVE),
    "integer_pow": _arithmetic(sign=_INHERITED, domains=_NONZERO),
    "sqrt": _arithmetic(rounding=Rounding.RESULT_UNLESS_0_OR_1, sign=_NONNEGATIVE, domains=_POSITIVE, has_cut=True),
    "rsqrt": _reversible(rounding=Rounding.RESULT_UNLESS_0_OR_1, sign=_NONNEGATIVE, domains=_POSITIVE, has_cut=True),
    "pow": _function(sign=_INHERITED, domains=_POSITIVE, has_cut=True),
    "cbrt": _function(domains=_NONZERO, has_cut=True),
    "log2": _function(domains=_POSITIVE, has_cut=True),
    "log": _reversible(domains=_POSITIVE, has_cut=True),
    "log1p": _reversible(domains=_ABOVE_MINUS_ONE, has_cut=True),
    "log2p1": _function(domains=_ABOVE_MINUS_ONE),
    "exp cosh": _reversible(rounding=Rounding.RESULT_UNLESS_0_OR_1, sign=_NONNEGATIVE, saturates=True),
    "cos": _reversible(rounding=Rounding.RESULT_UNLESS_0_OR_1),
    "sin tan": _reversible(),
    "erf sinh": _reversible(saturates=True),
    "erfc": _reversible(ulps=2, sign=_NONNEGATIVE, saturates=True),
    "exp2 logistic": _function(sign=_NONNEGATIVE, saturates=True),
    "exp2m1 expm1 tanh": _function(saturates=True),
    "acos asin atanh": _function(domains=_WITHIN_ONE, has_cut=True),
    "acospi asinpi erf_inv": _function(domains=_WITHIN_ONE),
    "acosh": _function(domains=(Domain(0, 1),), has_cut=True),
    "asinh atan": _function(has_cut=True),
    "atanpi cospi fma fmuladd igamma_grad_a one_minus_square polynomial sinpi tanpi": _function(),
    "nextafter": _function(rounding=Rounding.EXACT),
    "bessel_i0e bessel_i1e": _function(domains=_NONZERO),  # the factor exp(−|x|) has a kink at 0
    "lgamma": _function(rounding=Rounding.RESULT_OR_ONE, ulps=6, domains=_NONZERO),
    "digamma": _function(rounding=Rounding.RESULT_OR_ONE, ulps=3, domains=_NONZERO),
    "polygamma": _function(domains=(Domain(1, is_pole=True),)),
    "zeta": _function(domains=(Domain(0, 1), Domain(1, is_pole=True))),
    "igamma igammac": _function(ulps=7, domains=(Domain(0), Domain(1))),
    "regularized_incomplete_beta": _function(ulps=25, domains=(Domain(0), Domain(1), Domain(2, 0, 1))),
    """cholesky custom_linear_solve eig eigh geqrf lu qr svd triangular_solve
    tridiagonal_solve""": Row(Kind.SMOOTH, Rounding.OPERANDS),
    """cholesky_update cumlogsumexp cumprod hessenberg householder_product ormqr ragged_dot_general reduce_prod
    scatter-mul schur symmetric_product tridiagonal""": Row(Kind.SMOOTH),
    # These are smooth unless a jaxpr among their parameters takes a decision.
    "call_hi_primitive custom_lin custom_vmap_call linear_call reduce reduce_window": Row(Kind.SMOOTH),
    "abs": _choice(sign=_NONNEGATIVE),
    "min reduce_max reduce_min": _choice(sign=_INHERITED),
    "clamp cummax cummin max reduce_window_max reduce_window_min rem scatter-max scatter-min sort top_k": _choice(),
    """argmax argmin bitcast_convert_type ceil eq eq_to floor ge gt le le_to lt lt_to ne round
    sign""": Row(Kind.STEP, Rounding.EXACT),
    "atan2": _function(kind=Kind.WRAP),
    "call checkpoint closed_call core_call eval_jaxpr jit remat2 tuned": Row(Kind.CALL),
    "custom_jvp_call custom_vjp_call": Row(Kind.CUSTOM),
    "cond scan shard_map while": Row(Kind.CONTROL),
    "addupdate array_ref freeze get new_ref swap": Row(Kind.REFERENCE),
    """approx_top_k atan2pi random_gamma rng_uniform select_and_gather_add select_and_scatter
    select_and_scatter_add""": Row(Kind.OPAQUE),
    "pmax pmin": Row(Kind.OPAQUE, is_collective=True),
    "io_callback pure_callback": Row(Kind.OPAQUE, is_callback=True),
    "debug_callback debug_print": Row(Kind.CONSTANT, is_callback=True),
    # The primitives of `jax.experimental.sparse`.
    """bcoo_dot_general bcoo_dot_general_sampled bcoo_extract bcoo_sort_indices bcoo_spdot_general bcoo_sum_duplicates
    bcoo_todense bcoo_transpose bcsr_dot_general bcsr_extract bcsr_todense coo_matmat coo_matvec coo_todense csr_matmat
    csr_matvec csr_todense spsolve todense""": Row(Kind.SMOOTH),
    # The primitives of Equinox and Lineax, on which Diffrax and Optimistix are built.
    "unvmap_all unvmap_any unvmap_max": Row(Kind.CONSTANT, Rounding.EXACT),
    "nonbatchable nondifferentiable_backward": _move(is_reversible=False),
    "maybe_set select_if_vmap": _move(is_reversible=False, drops_elements=True),
    "linear_solve vprim": Row(Kind.SMOOTH),
}
TABLE: dict[str, Row] = {name: row for names, row in _GROUPS.items() for name in names.split()}
# Newer releases of JAX wrap these in a `call_hi_primitive`. They are smooth, though their bodies take decisions.
_SMOOTH_COMPOSITES = ("CustomRoot", "Ldexp")
COMPARISONS = frozenset("eq eq_to ge gt le le_to lt lt_to ne".split())
FACTORISATIONS = frozenset("cholesky eig eigh lu qr svd".split())
DECIDING = (Kind.CHOICE, Kind.STEP, Kind.WRAP)


def names_of(*kinds: Kind) -> frozenset[str]:
    return frozenset(name for name, row in TABLE.items() if row.kind in kinds)


CALLS, CUSTOM_CALLS = names_of(Kind.CALL), names_of(Kind.CUSTOM)
CALLBACKS = frozenset(name for name, row in TABLE.items() if row.is_callback)


def is_trivial_test(eqn: core.JaxprEqn) -> bool:
    """Whether the equation is a comparison that tests for NaN or infinity, which no small step can flip."""
    if eqn.primitive.name not in COMPARISONS:
        return False
    x, y = eqn.invars
    return x is y or any(isinstance(var, core.Literal) and not np.all(np.isfinite(var.val)) for var in (x, y))


def static_exponent(eqn: core.JaxprEqn) -> float | None:
    """The exponent, if the equation is a power whose exponent is a real literal; otherwise None."""
    if eqn.primitive.name == "pow":
        var = eqn.invars[1]
        return float(var.val) if isinstance(var, core.Literal) and np.isrealobj(var.val) else None
    return {"square": 2, "integer_pow": eqn.params.get("y")}.get(eqn.primitive.name)


def row_of(eqn: core.JaxprEqn) -> Row:
    """The row of the equation's primitive, adjusted for the equation's types and parameters."""
    name, row = eqn.primitive.name, TABLE.get(eqn.primitive.name, Row(Kind.OPAQUE))
    if name == "convert_element_type":
        before, after = (aval_of(var).dtype for var in (*eqn.invars, *eqn.outvars))
        if not is_inexact(eqn.outvars[0]):
            return row._replace(kind=Kind.STEP) if is_inexact(eqn.invars[0]) else row
        is_exact = is_inexact(eqn.invars[0]) and before.itemsize <= after.itemsize
        return row if is_exact else row._replace(rounding=Rounding.RESULT)
    if name == "bitcast_convert_type" and is_inexact(eqn.outvars[0]):
        return row._replace(kind=Kind.OPAQUE if is_inexact(eqn.invars[0]) else Kind.CONSTANT)
    if name == "reduce_precision" and eqn.params["mantissa_bits"] < jnp.finfo(aval_of(eqn.invars[0]).dtype).nmant:
        return row._replace(kind=Kind.OPAQUE)
    if name in ("integer_pow", "pow") and (power := static_exponent(eqn)) is not None and power % 1 == 0:
        return row._replace(domains=() if power >= 0 else _NONZERO)
    if name == "qr" and eqn.params["pivoting"]:
        return row._replace(kind=Kind.OPAQUE)
    if name in ("abs", "sign") and jnp.issubdtype(aval_of(eqn.invars[0]).dtype, jnp.complexfloating):
        return row._replace(kind=Kind.SMOOTH)
    return row._replace(kind=Kind.CONSTANT) if is_trivial_test(eqn) else row


def is_decision(eqn: core.JaxprEqn) -> bool:
    """Whether the equation is a decision on real numbers, of a kind that the error bars can follow."""
    return row_of(eqn).kind in DECIDING and any(is_real(kind) and kind.size for kind in map(aval_of, eqn.invars))


def decomposition(eqn: core.JaxprEqn) -> Callable[..., PyTree] | None:
    """The equation as a function of simpler primitives that expose its decisions; None if it needs no rewriting.

    This applies to `clamp`, and to high-level primitives with discrete results, such as `searchsorted`.
    """
    if eqn.primitive.name == "clamp":
        return lambda low, x, high: jnp.minimum(jnp.maximum(x, low), high)
    is_discrete = not any(map(is_inexact, eqn.outvars))
    return _expansion(eqn) if eqn.primitive.name == "call_hi_primitive" and is_discrete else None


def _expansion(eqn: core.JaxprEqn) -> Callable[..., PyTree]:
    (primitive,) = eqn.params.values()
    return lambda *flat: primitive.expand(*jax.tree.unflatten(primitive.in_tree, flat))


def defining_jaxprs(eqn: core.JaxprEqn) -> list[core.Jaxpr]:
    """The inner jaxprs that define what the equation computes. For a linear solve: the operator, not the solver."""
    if eqn.primitive.name == "call_hi_primitive":
        if any(type(each).__name__ in _SMOOTH_COMPOSITES for each in eqn.params.values()):
            return []
        return [jax.make_jaxpr(_expansion(eqn))(*map(aval_of, eqn.invars)).jaxpr]
    params = eqn.params["jaxprs"].matvec if eqn.primitive.name == "custom_linear_solve" else list(eqn.params.values())
    return [open_jaxpr(x)[0] for x in jax.tree.leaves(params) if isinstance(x, core.Jaxpr | core.ClosedJaxpr)]
