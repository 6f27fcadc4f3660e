"""The public function `laplace`."""

from taylorjax.layout import Function, PyTree
from taylorjax.likelihood.gaussian import Minimum
from taylorjax.likelihood.result import Laplace
from taylorjax.optim.internal import MAX_STEPS, Bounds, prepare, run_steps
from taylorjax.program import Source, compiled, current_context

_minimum = compiled(is_trivial=True)(Minimum.of)


def laplace(f: Function, x0: PyTree, *, args: PyTree = (), bounds: Bounds | None = None) -> Laplace:
    """Fit parameters by minimising `f`, and estimate their uncertainty.

    The result has the Laplace approximation (the inverse Hessian), profile-likelihood intervals as MINOS computes them,
    and the log evidence. It works under `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        f: A negative log likelihood or negative log density, called as `f(x, *args)`. For least squares it is χ² / 2.
        x0: The starting point: a scalar, an array or a pytree of them.
        args: Further arguments of `f`, such as the data. New values of the numbers among them do not compile again.
        bounds: `(lower, upper)`, as for `optim.minimize`. Equal bounds fix a parameter.

    Returns:
        A `Laplace`. If its `.status` has `NONGAUSSIAN`, `.std` is misleading: report `.interval()` instead.

    Examples:
        >>> import jax.numpy as jnp, taylorjax as tj
        >>> t, counts = jnp.arange(5.0), jnp.array([9, 4, 3, 0, 1])
        >>> def f(p):
        ...     expected = p["size"] * jnp.exp(-p["rate"] * t)
        ...     return jnp.sum(expected - counts * jnp.log(expected))
        >>> print(tj.laplace(f, {"size": 5.0, "rate": 1.0}))
        Laplace
          parameter  mode  std   95% interval
          rate       0.71  0.23  [0.30, 1.20]
          size       8.9   2.7   [4.6, 15.4]
          value: -10.2185
          status: NONGAUSSIAN
    """
    objective, start, setup = prepare(f, x0, 2, None, True, args, False, bounds)
    report = run_steps(objective, start, setup.box, None, setup.options, True, MAX_STEPS, True, current_context())
    return Laplace(_minimum(report, setup.box), Source.of(objective.value), setup.rest, setup.layout)
