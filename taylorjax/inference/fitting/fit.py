"""`fit`, which estimates the hyperparameters that a kernel leaves as None, separately for each output of f."""

import dataclasses

import jax
import jax.numpy as jnp
import optax

from taylorjax import printing
from taylorjax.checks import static_count
from taylorjax.inference.conditioning import each_output, input_status, posterior
from taylorjax.inference.fitting.estimates import estimate
from taylorjax.inference.fitting.search import Solver
from taylorjax.inference.observations import Data, Noise, Observations, observe
from taylorjax.kernels import DerivativeKernel, Kernel
from taylorjax.layout import PyTree
from taylorjax.posterior import Posterior
from taylorjax.program import compiled
from taylorjax.status import HasStatus, Status, flag, merge


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(HasStatus):
    """The result of `fit`.

    Attributes:
        kernel: The kernel with every hyperparameter set, ready for `condition`.
        status: Integer flags, named by `Status`; 0 when all is well.

    Examples:
        >>> import jax.numpy as jnp, taylorjax as tj
        >>> print(tj.fit(tj.Szego(lam=1.0), tj.derivatives(jnp.exp, 0.0, 1)))
        Fit
          kernel: Szego(sigma=1, lam=1)
          status: OK
    """

    kernel: Kernel
    _flags: jax.Array

    def __repr__(self) -> str:
        return printing.summary("Fit", self._flags, kernel=repr(self.kernel))


def fit(
    kernel: Kernel,
    data: Data,
    prior_mean: PyTree = None,
    noise: Noise = None,
    optimizer: optax.GradientTransformation | None = None,
    *,
    max_steps: int | None = None,
) -> Fit:
    """Estimate the hyperparameters that `kernel` leaves as None by maximum likelihood, for each output of f.

    It uses the closed forms (Karvonen et al., arXiv:2102.00877, Section 3) where they apply, and otherwise Newton's
    method on the logarithms of the hyperparameters.

    Args:
        kernel: The kernel to fit. Hyperparameters that have a value keep it.
        data: `Derivatives`, or `Coefficients` for an orthogonal kernel.
        prior_mean: The prior mean m: a function like f, or a constant. By default 0.
        noise: The standard deviation of the data: a scalar, one per order, or one per datum. By default they are exact.
        optimizer: Any optax optimiser, to replace Newton's method.
        max_steps: The most steps that the search may take: by default 100, or 10,000 with an `optimizer`.

    Returns:
        A `Fit`, with `.kernel` and `.status`. The estimates are differentiable with respect to the data.

    Raises:
        ValueError: If `lam` is to be estimated from derivatives of order 0.

    Examples:
        >>> import jax.numpy as jnp, taylorjax as tj
        >>> data = tj.derivatives(lambda x: jnp.sin(jnp.pi * x), 0.0, 5)
        >>> print(f"{tj.fit(tj.Exponential(lam=1.5), data).kernel.sigma ** 2:.2f}")
        26.14
    """
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"`optimizer` must be an optax optimiser, such as `optax.lbfgs()`; got {optimizer!r}.")
    solver = Solver(optimizer, None if max_steps is None else static_count("max_steps", max_steps, 1))
    return _fit(kernel, observe(kernel, data, prior_mean, noise), solver)


@compiled("solver")
def _fit(kernel: Kernel, data: Observations, solver: Solver) -> Fit:
    status = input_status(kernel, data)
    with jax.default_matmul_precision("highest"):
        logs, statuses = each_output(lambda model: estimate(model, solver), kernel, data)
    estimates = {name: jnp.exp(logs[name]) for name in kernel.missing()}
    if "sigma" in estimates:
        status |= flag((estimates["sigma"] == 0) | jnp.isinf(estimates["sigma"]), Status.NO_MINIMUM)
    if "lam" in estimates:
        status |= flag(estimates["lam"] == 0, Status.FLAT_DIRECTION)
    fitted = kernel.with_estimates(estimates, data.frame.inputs, data.frame.outputs)
    return Fit(fitted, (status | merge(statuses)).astype(data.residual.dtype))


@compiled()
def fitted_posterior(kernel: Kernel, data: Observations) -> Posterior:
    """Estimate the kernel's missing hyperparameters, then condition on `data`.

    If neither σ nor λ is given, the estimates use the look-ahead too.
    """
    looks_ahead = data.top > data.order and isinstance(kernel, DerivativeKernel) and kernel.is_untuned
    fitted = _fit(kernel, data.with_lookahead_as_data() if looks_ahead else data.without_lookahead(), Solver())
    return posterior(fitted.kernel, data, fitted.status)
