"""The filter, the smoother, and their steps, as users call them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from taylorjax import loops, printing
from taylorjax.filtering import arguments
from taylorjax.filtering.observing import observe
from taylorjax.layout import Layout, PyTree, as_arrays
from taylorjax.numerics import gram
from taylorjax.propagation import Belief, Joint, Method, belief, covariance, covariance_axes, joint_with_image
from taylorjax.sharding import varying_like
from taylorjax.status import HasStatus, Status, flag
from taylorjax.tracing import Program, compiled

Model = Callable[..., PyTree]
Residual = Callable[[PyTree, PyTree], PyTree]
_NUM_POINTS = 15
# A std that an update shrinks to this many roundings of its prediction has nearly no digit left.
_LOST_ULPS = 128


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimates(HasStatus):
    """The state at every step, and the log density of all the observations.

    Example:
        >>> import jax.numpy as jnp, taylorjax as tj
        >>> print(tj.filtering.kalman_filter(lambda x: x, lambda x: x, 0.0, 1.0, 0.0, 1.0, ys=[2.0, 4.0]))
        Estimates
          means: [1, 2]
          covariances: [0.5, 0.3333]
          log_likelihood: -6.387
          status: OK
    """

    means: PyTree
    covariances: jax.Array
    log_likelihood: jax.Array
    _flags: jax.Array

    def __repr__(self) -> str:
        fields = {name: printing.arrays(getattr(self, name)) for name in ("means", "covariances", "log_likelihood")}
        return printing.summary("Estimates", self._flags, **fields)


def _moments(x: Belief, state: Layout) -> tuple[PyTree, jax.Array]:
    return state.unflatten(x.mean), gram(x.factor).reshape(2 * covariance_axes(state))


def predict(
    dynamics: Model,
    Q: PyTree,
    mean: PyTree,
    cov: PyTree,
    inputs: PyTree = None,
    order: int = 1,
    *,
    remainder: bool = True,
    num_points: int = _NUM_POINTS,
) -> tuple[PyTree, jax.Array]:
    """One prediction: the moments of dynamics(x) + N(0, Q).

    Args:
        mean, cov: Of x.
        dynamics, Q, inputs, order, remainder, num_points: As in `kalman_filter`, but with no time axis.

    Returns:
        The next mean and covariance.

    Example:
        >>> import taylorjax as tj
        >>> mean, cov = tj.filtering.predict(lambda x: 2 * x, Q=0.5, mean=1.0, cov=1.0)
        >>> print(f"{mean:.2f} {cov:.2f}")
        2.00 4.50
    """
    x, state = belief("mean", mean, "cov", cov)
    method = Method.checked(state.size, order, remainder, num_points)
    f = arguments.dynamics(dynamics, state, x.mean, as_arrays("inputs", inputs))
    Q = covariance("Q", Q, state.size, "dynamics", x.mean.dtype)
    return _moments(joint_with_image(f, x, Q, method).y, state)


def update(
    observation: Model,
    R: PyTree,
    mean: PyTree,
    cov: PyTree,
    y: PyTree,
    inputs: PyTree = None,
    order: int = 1,
    *,
    residual: Residual | None = None,
    remainder: bool = True,
    num_points: int = _NUM_POINTS,
) -> tuple[PyTree, jax.Array, jax.Array]:
    """One update: the moments of x, given y = observation(x) + N(0, R).

    Args:
        mean, cov: Of x before the observation.
        y: Like the result of `observation`. Entries that are NaN are left out.
        observation, R, inputs, order, residual, remainder, num_points: As in `kalman_filter`, but with no time axis.

    Returns:
        The mean and covariance given y, and the log density of y.

    Example:
        >>> import taylorjax as tj
        >>> mean, cov, log_density = tj.filtering.update(lambda x: x, R=1.0, mean=0.0, cov=1.0, y=2.0)
        >>> print(f"{mean:.2f} {cov:.2f}")
        1.00 0.50
    """
    x, state = belief("mean", mean, "cov", cov)
    dtype, method = x.mean.dtype, Method.checked(state.size, order, remainder, num_points)
    h = arguments.model("observation", observation, state, x.mean, as_arrays("inputs", inputs))
    y = arguments.observations("y", y, h.outputs, dtype, time_axes=0)
    R = covariance("R", R, h.outputs.size, "observation", dtype, ys=y)
    x, log_density = observe(h, arguments.residual(residual, h.outputs, varying_like(x.mean, y)), x, R, y, method)
    return *_moments(x, state), log_density


class _Problem(NamedTuple):
    dynamics: Program
    observation: Program
    residual: Program | None
    Q: jax.Array
    R: jax.Array
    start: Belief
    ys: jax.Array
    inputs: PyTree


def _problem(
    dynamics: Model,
    observation: Model,
    residual: Residual | None,
    Q: PyTree,
    R: PyTree,
    m0: PyTree,
    P0: PyTree,
    ys: PyTree,
    inputs: PyTree,
) -> _Problem:
    start, state = belief("m0", m0, "P0", P0)
    dtype = start.mean.dtype
    inputs, one_input = arguments.inputs_by_step(inputs)
    # Inside `shard_map`, the state differs between devices if anything that moves it does.
    like = varying_like(start.mean, start, inputs, ys, Q, R)
    one_input = jax.tree.map(varying_like, one_input, inputs)
    h = arguments.model("observation", observation, state, like, one_input)
    f = arguments.dynamics(dynamics, state, like := varying_like(like, h.code.jaxpr.out_avals), one_input)
    if (like_dynamics := varying_like(like, f.code.jaxpr.out_avals)) is not like:
        h = arguments.model("observation", observation, state, like := like_dynamics, one_input)
    ys = arguments.observations("ys", ys, h.outputs, dtype, time_axes=1)
    if inputs is not None:
        Layout.of_rows("inputs", inputs, len(ys), "observation")
    Q = covariance("Q", Q, state.size, "dynamics", dtype, len(ys))
    R = covariance("R", R, h.outputs.size, "observation", dtype, len(ys), ys)
    return _Problem(f, h, arguments.residual(residual, h.outputs, like), Q, R, start, ys, inputs)


def _forward(problem: _Problem, method: Method) -> tuple[Belief, Joint, jax.Array]:
    """For each step: the filtered state, its prediction jointly with the state before, and the log density."""

    def step(x: Belief, now: PyTree) -> tuple[Belief, tuple[Belief, Joint, jax.Array]]:
        y, inputs, Q, R = now
        extra = () if inputs is None else (inputs,)
        f, h = (dataclasses.replace(each, extra=extra) for each in (problem.dynamics, problem.observation))
        joint = joint_with_image(f, x, problem.Q if Q is None else Q, method)
        x, log_density = observe(h, problem.residual, joint.y, problem.R if R is None else R, y, method)
        return x, (x, joint, log_density)

    varying = (noise if noise.ndim == 3 else None for noise in (problem.Q, problem.R))
    # Recomputing a step for the gradient saves memory, and a third of the compile time.
    recomputed = jax.checkpoint(step, prevent_cse=False)
    return loops.scan(recomputed, problem.start, (problem.ys, problem.inputs, *varying))[1]


def _has_lost_digits(filtered: Belief, joints: Joint, R: jax.Array) -> jax.Array:
    """Did a noisy observation shrink a std to the rounding error of its prediction?"""
    predicted = jax.vmap(lambda joint: joint.y)(joints)
    after, before = (jnp.diagonal(each.factor, axis1=1, axis2=2) for each in (filtered, predicted))
    is_noisy = jnp.all(jnp.diagonal(R, axis1=-2, axis2=-1) > 0, axis=-1)
    return is_noisy & jnp.any(after < _LOST_ULPS * jnp.finfo(R.dtype).eps * before, axis=1)


def _backward(filtered: Belief, joints: Joint) -> Belief:
    def step(x: Belief, joint: Joint) -> tuple[Belief, Belief]:
        return joint.x_given_belief(x), x

    return loops.scan(step, jax.tree.map(lambda leaf: leaf[-1], filtered), joints, reverse=True)[1]


@compiled("method", "smooth")
def _estimate(problem: _Problem, method: Method, smooth: bool) -> Estimates:
    states, joints, log_densities = _forward(problem, method)
    status = flag(_has_lost_digits(states, joints, problem.R), Status.INACCURATE)
    if smooth and len(problem.ys):
        states = _backward(states, joints)
    means, covariances = jax.vmap(functools.partial(_moments, state=problem.dynamics.inputs))(states)
    log_likelihood = jnp.sum(log_densities)
    is_finite = jnp.all(jnp.isfinite(states.mean)) & jnp.all(jnp.isfinite(covariances)) & jnp.isfinite(log_likelihood)
    status |= flag(~is_finite, Status.NONFINITE)
    for matrix in (problem.Q, problem.R, problem.start.factor):
        status |= flag(jnp.isnan(matrix), Status.INVALID_HYPERPARAMETER)
    return Estimates(means, covariances, log_likelihood, status.astype(log_likelihood.dtype))


def kalman_filter(
    dynamics: Model,
    observation: Model,
    Q: PyTree,
    R: PyTree,
    m0: PyTree,
    P0: PyTree,
    ys: PyTree,
    inputs: PyTree = None,
    order: int = 1,
    *,
    residual: Residual | None = None,
    remainder: bool = True,
    num_points: int = _NUM_POINTS,
) -> Estimates:
    """Filter x′ = dynamics(x) + N(0, Q), y = observation(x′) + N(0, R), starting from x ~ N(m0, P0).

    Step t predicts, then updates on `ys[t]`, leaving out any entries that are NaN.

    Args:
        dynamics, observation: JAX functions of the state, which is a scalar, an array or a pytree.
        Q, R: Covariances, with a leading time axis if they vary. They may be singular.
        m0, P0: The mean and covariance of the state before the first step.
        ys: Like the result of `observation`, after a time axis.
        inputs: Arrays with a leading time axis. Both functions are then called as g(x, inputs[t]).
        order: Of the Taylor polynomials, whose Gaussian moments are taken exactly.
        residual: Replaces y − predicted with residual(y, predicted), such as a wrapped difference of angles.
        remainder: False gives the extended Kalman filter of this order.
        num_points: Expansion points in a step whose remainder is large. 1 is the cheapest.

    Returns:
        `Estimates`: `.means` and `.covariances` by step, the `.log_likelihood`, and a `.status`.

    Example:
        >>> import jax.numpy as jnp, taylorjax as tj
        >>> ys = jnp.sin(jnp.array([0.5, 0.5, 0.5]))
        >>> result = tj.filtering.kalman_filter(lambda x: x, jnp.sin, 0.0, 1e-4, 0.4, 0.01, ys, num_points=1)
        >>> print(f"{result.means[-1]:.2f}")
        0.50
    """
    problem = _problem(dynamics, observation, residual, Q, R, m0, P0, ys, inputs)
    return _estimate(problem, Method.checked(len(problem.start.mean), order, remainder, num_points), smooth=False)


def rts_smoother(
    dynamics: Model,
    observation: Model,
    Q: PyTree,
    R: PyTree,
    m0: PyTree,
    P0: PyTree,
    ys: PyTree,
    inputs: PyTree = None,
    order: int = 1,
    *,
    residual: Residual | None = None,
    remainder: bool = True,
    num_points: int = _NUM_POINTS,
) -> Estimates:
    """Each state given all the observations, by a filter and a Rauch-Tung-Striebel backward pass.

    Args:
        dynamics, observation, Q, R, m0, P0, ys, inputs, order, residual, remainder, num_points: As in `kalman_filter`.

    Returns:
        `Estimates`, with the filter's log-likelihood.

    Example:
        >>> import taylorjax as tj
        >>> result = tj.filtering.rts_smoother(lambda x: x, lambda x: x, 0.0, 1.0, 0.0, 1.0, ys=[2.0, 4.0])
        >>> print(f"{result.means[0]:.2f}")  # The filter has 1.00 there.
        2.00
    """
    problem = _problem(dynamics, observation, residual, Q, R, m0, P0, ys, inputs)
    return _estimate(problem, Method.checked(len(problem.start.mean), order, remainder, num_points), smooth=True)
