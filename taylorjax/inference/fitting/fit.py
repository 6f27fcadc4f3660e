"""Fills in what a kernel leaves open, for each output of f."""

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
    """What `fit` gives: a `.kernel` with every hyperparameter set, and a `.status`.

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
    """Set the hyperparameters that `kernel` leaves as None by maximum likelihood, for each output of f.

    It uses closed forms where they exist, and Newton's method on the logarithms elsewhere.

    Args:
        kernel: The family, with any hyperparameters that are to stay as they are.
        data, prior_mean, noise: As in `condition`.
        optimizer: Any optax optimiser, to replace Newton's method.
        max_steps: Of the search: by default 100, or 10,000 with an `optimizer`.

    Returns:
        A `Fit`, with `.kernel` and `.status`. The estimates are differentiable in the data.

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
    """A kernel that is given nothing learns from the look-ahead too."""
    looks_ahead = data.top > data.order and isinstance(kernel, DerivativeKernel) and kernel.is_untuned
    fitted = _fit(kernel, data.with_lookahead_as_data() if looks_ahead else data.without_lookahead(), Solver())
    return posterior(fitted.kernel, data, fitted.status)
