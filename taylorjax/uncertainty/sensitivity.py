"""How much of each output's variance is due to each input: Sobol' indices, and Shapley effects.

Those of the Taylor polynomial are exact. Values of f and of the polynomial at the same points correct them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops
from taylorjax.numerics import ratio
from taylorjax.polynomials import multiindex
from taylorjax.program import Program, compiled
from taylorjax.uncertainty.control import evaluated, is_outside, is_polynomial, width
from taylorjax.uncertainty.moments import Estimate
from taylorjax.uncertainty.sampling import in_chunks, normals, power_of_two_below

# These are for each of `num_points`, and were set on Ishigami's function and on kinked models of up to 600 inputs.
# Shapley effects take so many values of f, and at most so many walks.
_WALK_VALUES, _WALKS = 32, 2
# Sobol' indices take so many pairs of points, each of which costs one value of f for each input.
_PAIRS = 8
_FEWEST_PAIRS = 16
# A value costs in proportion to the inputs, so beyond so many inputs there are fewer values.
_MANY_INPUTS = 64
# With more inputs than this, all are screened on fewer pairs, and only so many of the largest get every pair.
_MOST_REFINED = 32


class Effects(NamedTuple):
    """As (inputs, outputs), in f's order."""

    main: jax.Array
    total: jax.Array


def _exact(f: Program, found: Estimate) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array, bool]:
    """The polynomial's main, total and Shapley parts of the variance; that variance; and whether it is all of f."""
    dim, control = found.inputs.dim, found.control
    is_whole = bool(np.all(is_polynomial(f, found.inputs, control.polynomial)))
    squares = (control.polynomial if is_whole else control.used).components(dim)[1:] ** 2
    variables, powers = (
        each[1:] for each in multiindex.sparse_indices(dim, multiindex.order_of(dim, 1 + len(squares)))
    )
    is_in, counts = powers > 0, np.sum(powers > 0, axis=1, keepdims=True)
    portions = np.stack([is_in & (counts == 1), is_in, is_in / counts], axis=2).astype(squares.dtype)
    terms = (portions[..., None] * squares[:, None, None]).reshape(-1, 3, squares.shape[1])
    main, total, shapley = jnp.unstack(jax.ops.segment_sum(terms, variables.ravel(), dim), axis=1)
    return main, total, shapley, jnp.sum(squares, axis=0), is_whole


def _values(f: Program, found: Estimate, z: jax.Array) -> jax.Array:
    """Those of f and of the used polynomial, as (points, 2, outputs). They are NaN outside the domain."""
    values, p = evaluated(f, found.control.polynomial, found.inputs.at(z))
    return jnp.where(is_outside(values)[:, None, None], jnp.nan, jnp.stack(found.control.pair(values, p), axis=1))


def _pairs(index: jax.Array, count: int, dim: int) -> list[jax.Array]:
    return jnp.split(normals(index, count, 2 * dim, seed=1), 2, axis=1)


def _half_square(a: jax.Array, b: jax.Array, is_whole: jax.Array) -> jax.Array:
    """(a − b)² / 2 for f, less that for the polynomial. The last axes are those of `_values`."""
    squares = jnp.where(is_whole, a - b, 0) ** 2 / 2
    return squares[..., 0, :] - squares[..., 1, :]


def _pick_freeze(f: Program, found: Estimate, chosen: jax.Array, count: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Jansen's estimates of what f adds to the polynomial's main and total parts, and to its variance.

    Each of `count` pairs of points A and B gives one more point for each `chosen` input: A, with that input from B.
    """
    dim, dtype = found.inputs.dim, found.std.dtype

    def sums(index: jax.Array) -> tuple[jax.Array, ...]:
        a, b = _pairs(index, count, dim)

        def mixed(_: None, variable: jax.Array) -> tuple[None, jax.Array]:
            return None, _values(f, found, jnp.where((jnp.arange(dim)[None] == variable) | (variable == dim), b, a))

        values = loops.scan(mixed, None, jnp.append(chosen, np.array([-1, dim], chosen.dtype)))[1]
        values, at_a, at_b = values[:-2], values[-2:-1], values[-1:]
        is_pair = ~jnp.isnan(at_a + at_b)
        is_whole = is_pair & ~jnp.isnan(values)
        main = _half_square(at_a, at_b, is_whole) - _half_square(values, at_b, is_whole)
        terms = main, _half_square(values, at_a, is_whole), _half_square(at_a, at_b, is_pair)
        counts = (each[:, :, 0, :1].astype(dtype) for each in (is_whole, is_pair))
        return tuple(jnp.sum(each, axis=1)[None] for each in (*terms, *counts))

    size = max(2 * width(found.inputs, found.control.polynomial), len(chosen) * len(found.std))
    main, total, variance, wholes, pairs = (jnp.sum(each, axis=0) for each in in_chunks(sums, count, size))
    return ratio(main, wholes), ratio(total, wholes), ratio(variance, pairs)[0]


@compiled("count")
def effects(f: Program, found: Estimate, count: int) -> Effects:
    main, total, _, variance, is_whole = _exact(f, found)
    if not is_whole:
        dim, exact_main, exact_total = found.inputs.dim, main, total
        budget, chosen = _PAIRS * count * min(1, _MANY_INPUTS / dim), jnp.arange(dim)
        pairs = max(power_of_two_below(budget), count)
        if dim > _MOST_REFINED:
            few = max(power_of_two_below(budget * _MOST_REFINED / dim), _FEWEST_PAIRS)
            main, total = (a + b for a, b in zip((main, total), _pick_freeze(f, found, chosen, few)))
            importance = jnp.max(ratio(total, (found.std / found.control.unit)[None] ** 2), axis=1)
            chosen = jax.lax.top_k(jax.lax.stop_gradient(importance), _MOST_REFINED)[1]
        more_main, more_total, more_variance = _pick_freeze(f, found, chosen, pairs)
        main = main.at[chosen].set(exact_main[chosen] + more_main)
        total, variance = total.at[chosen].set(exact_total[chosen] + more_total), variance + more_variance
    total = jnp.clip(ratio(total, variance[None]), 0, 1)
    main = jnp.clip(ratio(main, variance[None]), 0, total)
    return Effects(*(_reported(found, each) for each in (main, total)))


def _reported(found: Estimate, fractions: jax.Array) -> jax.Array:
    return found.inputs.in_order(jnp.where(jnp.isnan(found.std)[None], jnp.nan, fractions))


@compiled("count")
def shares(f: Program, found: Estimate, count: int) -> jax.Array:
    """Shapley effects, from walks between pairs of points on which one input moves at a time.

    An input's part is how much nearer to the last value its move comes. In many variables that is noisy, and is shrunk
    towards the squares of the moves themselves, which are right but for counting an interaction several times.
    """
    dim, (*_, parts, _, is_whole) = found.inputs.dim, _exact(f, found)
    if not is_whole:
        walks = max(
            power_of_two_below(count * min(_WALK_VALUES / dim * min(1, _MANY_INPUTS / dim), _WALKS)), _FEWEST_PAIRS
        )
        # The step at which each input moves. Each pair is walked both ways.
        turns = np.argsort(np.random.RandomState(0).rand(walks // 2, dim), axis=1).astype(np.int32).repeat(2, axis=0)

        def walked(index: jax.Array) -> jax.Array:
            a, b = _pairs(index >> 1, walks // 2, dim)
            is_back, order = index[:, None] & 1 > 0, jnp.asarray(turns)[index]
            return loops.scan(
                lambda _, step: (None, _values(f, found, jnp.where((order < step) != is_back, b, a))),
                None,
                jnp.arange(dim + 1),
            )[1].swapaxes(0, 1)

        values = in_chunks(walked, walks, 2 * width(found.inputs, found.control.polynomial))
        is_kept = ~jnp.any(jnp.isnan(values), axis=1, keepdims=True)
        kept = jnp.maximum(jnp.sum(is_kept[:, 0, 0, 0]), 1).astype(parts.dtype)
        gains = -jnp.diff(_half_square(values, values[:, -1:], is_kept), axis=1)
        moves = jnp.diff(jnp.where(is_kept, values, 0)[:, :, 0], axis=1) ** 2
        gains, moves = (jnp.take_along_axis(each, turns[:, :, None], 1) for each in (gains, moves))
        parts += jnp.sum(gains, axis=0) / kept
        noise = 2 * jnp.sum(jnp.var(gains, axis=0), axis=0, keepdims=True) / kept
        surplus = parts - _fractions(jnp.sum(moves, axis=0)) * jnp.sum(parts, axis=0, keepdims=True)
        parts -= surplus * jnp.minimum(ratio(noise, jnp.sum(surplus**2, axis=0, keepdims=True)), 1)
    return _reported(found, _fractions(jnp.maximum(parts, 0)))


def _fractions(parts: jax.Array) -> jax.Array:
    return ratio(parts, jnp.sum(parts, axis=0, keepdims=True))
