"""Sobol' indices and Shapley effects: how much of each output's variance is due to each input.

Those of the Taylor polynomial are known exactly. They are corrected by values of f and of the polynomial at the same
points.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops
from taylorjax.numerics import ratio
from taylorjax.polynomials import multiindex
from taylorjax.program import Program, compiled
from taylorjax.uncertainty.control import evaluate_both, is_outside, is_polynomial, numbers_per_point
from taylorjax.uncertainty.moments import Estimate
from taylorjax.uncertainty.sampling import in_chunks, normals, power_of_two_below

# The sample sizes below are multiples of `num_points`. They were set on Ishigami's function and on kinked models of up
# to 600 inputs.
# For Shapley effects: the number of values of f, and the largest number of walks (see `shares`).
_WALK_VALUES, _MAX_WALKS = 32, 2
# For Sobol' indices: the number of pairs of points. Each pair costs one value of f for each input.
_PAIRS = 8
_MIN_PAIRS = 16
# The cost of a value of f grows with the number of inputs, so with more inputs than this the samples shrink.
_MANY_INPUTS = 64
# With more inputs than this, all are screened on fewer pairs, and only this many of the most important get every pair.
_MAX_REFINED_INPUTS = 32


class Effects(NamedTuple):
    """First-order and total Sobol' indices, as (inputs, outputs) in the order of f's flat argument."""

    main: jax.Array
    total: jax.Array


def _exact_parts(f: Program, moments: Estimate) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array, bool]:
    """Decompose the polynomial's variance exactly, from its coefficients in the orthonormal basis.

    Returns:
        The main, total and Shapley parts as (inputs, outputs); the variance; and whether f provably is the polynomial.
    """
    dim, control = moments.inputs.dim, moments.control
    is_exact = bool(np.all(is_polynomial(f, moments.inputs, control.polynomial)))
    squares = (control.polynomial if is_exact else control.weighted).components(dim)[1:] ** 2
    variables, powers = (
        each[1:] for each in multiindex.sparse_indices(dim, multiindex.order_of(dim, 1 + len(squares)))
    )
    is_in, counts = powers > 0, np.sum(powers > 0, axis=1, keepdims=True)
    portions = np.stack([is_in & (counts == 1), is_in, is_in / counts], axis=2).astype(squares.dtype)
    terms = (portions[..., None] * squares[:, None, None]).reshape(-1, 3, squares.shape[1])
    main, total, shapley = jnp.unstack(jax.ops.segment_sum(terms, variables.ravel(), dim), axis=1)
    return main, total, shapley, jnp.sum(squares, axis=0), is_exact


def _values(f: Program, moments: Estimate, z: jax.Array) -> jax.Array:
    """The standardised values of f and of the weighted polynomial, as (points, 2, outputs); NaN outside f's domain."""
    values, p = evaluate_both(f, moments.control.polynomial, moments.inputs.at(z))
    return jnp.where(
        is_outside(values)[:, None, None], jnp.nan, jnp.stack(moments.control.standardised_pair(values, p), axis=1)
    )


def _pairs(index: jax.Array, count: int, dim: int) -> list[jax.Array]:
    """Rows `index` of two independent samples, A and B, of `count` standard normal points each."""
    return jnp.split(normals(index, count, 2 * dim, seed=1), 2, axis=1)


def _half_square(a: jax.Array, b: jax.Array, is_valid: jax.Array) -> jax.Array:
    """(a − b)² / 2 for f, minus the same for the polynomial. The last two axes are those that `_values` returns."""
    squares = jnp.where(is_valid, a - b, 0) ** 2 / 2
    return squares[..., 0, :] - squares[..., 1, :]


def _pick_freeze(
    f: Program, moments: Estimate, chosen: jax.Array, count: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Estimate what f adds to the polynomial's main parts, total parts and variance, by pick-freeze (Jansen, 1999).

    Each of `count` pairs of points A and B gives one more point for each `chosen` input: A, with that input from B.
    """
    dim, dtype = moments.inputs.dim, moments.std.dtype

    def sums(index: jax.Array) -> tuple[jax.Array, ...]:
        a, b = _pairs(index, count, dim)

        def mixed(_: None, variable: jax.Array) -> tuple[None, jax.Array]:
            return None, _values(f, moments, jnp.where((jnp.arange(dim)[None] == variable) | (variable == dim), b, a))

        values = loops.scan(mixed, None, jnp.append(chosen, np.array([-1, dim], chosen.dtype)))[1]
        values, at_a, at_b = values[:-2], values[-2:-1], values[-1:]
        is_pair = ~jnp.isnan(at_a + at_b)
        is_valid = is_pair & ~jnp.isnan(values)
        main = _half_square(at_a, at_b, is_valid) - _half_square(values, at_b, is_valid)
        terms = main, _half_square(values, at_a, is_valid), _half_square(at_a, at_b, is_pair)
        counts = (each[:, :, 0, :1].astype(dtype) for each in (is_valid, is_pair))
        return tuple(jnp.sum(each, axis=1)[None] for each in (*terms, *counts))

    size = max(2 * numbers_per_point(moments.inputs, moments.control.polynomial), len(chosen) * len(moments.std))
    main, total, variance, num_valid, pairs = (jnp.sum(each, axis=0) for each in in_chunks(sums, count, size))
    return ratio(main, num_valid), ratio(total, num_valid), ratio(variance, pairs)[0]


@compiled("count")
def effects(f: Program, moments: Estimate, count: int) -> Effects:
    """Estimate the Sobol' indices. `count` is `num_points`."""
    main, total, _, variance, is_exact = _exact_parts(f, moments)
    if not is_exact:
        dim, exact_main, exact_total = moments.inputs.dim, main, total
        budget, chosen = _PAIRS * count * min(1, _MANY_INPUTS / dim), jnp.arange(dim)
        pairs = max(power_of_two_below(budget), count)
        if dim > _MAX_REFINED_INPUTS:
            few = max(power_of_two_below(budget * _MAX_REFINED_INPUTS / dim), _MIN_PAIRS)
            main, total = (a + b for a, b in zip((main, total), _pick_freeze(f, moments, chosen, few)))
            importance = jnp.max(ratio(total, (moments.std / moments.control.unit)[None] ** 2), axis=1)
            chosen = jax.lax.top_k(jax.lax.stop_gradient(importance), _MAX_REFINED_INPUTS)[1]
        more_main, more_total, more_variance = _pick_freeze(f, moments, chosen, pairs)
        main = main.at[chosen].set(exact_main[chosen] + more_main)
        total, variance = total.at[chosen].set(exact_total[chosen] + more_total), variance + more_variance
    total = jnp.clip(ratio(total, variance[None]), 0, 1)
    main = jnp.clip(ratio(main, variance[None]), 0, total)
    return Effects(*(_in_argument_order(moments, each) for each in (main, total)))


def _in_argument_order(moments: Estimate, fractions: jax.Array) -> jax.Array:
    """Put the rows in the order of f's flat argument, and give NaN for each output whose std is NaN."""
    return moments.inputs.in_argument_order(jnp.where(jnp.isnan(moments.std)[None], jnp.nan, fractions))


@compiled("count")
def shares(f: Program, moments: Estimate, count: int) -> jax.Array:
    """Estimate the Shapley effects, from walks between pairs of points that switch one input at a time.

    An input is credited with how much its step reduces half the squared distance to the walk's final value of f. With
    many inputs that estimate is noisy, so it is shrunk towards the squared changes in f at each step. Those are biased
    only in that they count an interaction several times.
    """
    dim, (*_, parts, _, is_exact) = moments.inputs.dim, _exact_parts(f, moments)
    if not is_exact:
        walks = max(
            power_of_two_below(count * min(_WALK_VALUES / dim * min(1, _MANY_INPUTS / dim), _MAX_WALKS)), _MIN_PAIRS
        )
        # For each walk, the step at which each input is switched. Each pair of points is walked in both directions.
        switch_steps = (
            np.argsort(np.random.RandomState(0).rand(walks // 2, dim), axis=1).astype(np.int32).repeat(2, axis=0)
        )

        def walked(index: jax.Array) -> jax.Array:
            a, b = _pairs(index >> 1, walks // 2, dim)
            is_back, order = index[:, None] & 1 > 0, jnp.asarray(switch_steps)[index]
            return loops.scan(
                lambda _, step: (None, _values(f, moments, jnp.where((order < step) != is_back, b, a))),
                None,
                jnp.arange(dim + 1),
            )[1].swapaxes(0, 1)

        values = in_chunks(walked, walks, 2 * numbers_per_point(moments.inputs, moments.control.polynomial))
        is_kept = ~jnp.any(jnp.isnan(values), axis=1, keepdims=True)
        kept = jnp.maximum(jnp.sum(is_kept[:, 0, 0, 0]), 1).astype(parts.dtype)
        gains = -jnp.diff(_half_square(values, values[:, -1:], is_kept), axis=1)
        squared_changes = jnp.diff(jnp.where(is_kept, values, 0)[:, :, 0], axis=1) ** 2
        gains, squared_changes = (
            jnp.take_along_axis(each, switch_steps[:, :, None], 1) for each in (gains, squared_changes)
        )
        parts += jnp.sum(gains, axis=0) / kept
        noise = 2 * jnp.sum(jnp.var(gains, axis=0), axis=0, keepdims=True) / kept
        surplus = parts - _fractions(jnp.sum(squared_changes, axis=0)) * jnp.sum(parts, axis=0, keepdims=True)
        parts -= surplus * jnp.minimum(ratio(noise, jnp.sum(surplus**2, axis=0, keepdims=True)), 1)
    return _in_argument_order(moments, _fractions(jnp.maximum(parts, 0)))


def _fractions(parts: jax.Array) -> jax.Array:
    return ratio(parts, jnp.sum(parts, axis=0, keepdims=True))
