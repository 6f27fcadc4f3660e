"""`Innovation`: how an observation compares with its prediction."""

import dataclasses

import jax

from taylorjax import printing
from taylorjax.layout import PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Innovation:
    """The comparison of an observation with the filter's prediction of it.

    `Belief.update` returns one. In the result of `kalman_filter`, each field has a leading time axis.

    Attributes:
        predicted: The predicted mean of the observation, also for entries that are missing.
        residual: The innovation y − `predicted`, or `residual(y, predicted)` if that function was given. It is NaN in
            entries that are missing.
        cov: The innovation covariance, which includes R. It runs over the flattened leaves of the observation.
        distance: The Mahalanobis distance (not squared) of the observed entries under `cov`, or 0 if all are missing.
        log_density: The predictive log density of the observed entries under all the modes, even if the gate rejected
            them.
        is_rejected: Whether the gate skipped the observation.

    Examples:
        >>> import taylorjax as tj
        >>> belief, innovation = tj.filtering.Belief.of(0.0, 3.0).update(lambda x: x, R=1.0, y=5.0)
        >>> print(f"{innovation.residual:.1f} {innovation.cov:.1f} {innovation.distance:.1f}")
        5.0 4.0 2.5
    """

    predicted: PyTree
    residual: PyTree
    cov: jax.Array
    distance: jax.Array
    log_density: jax.Array
    _rejections: jax.Array  # a float, because `jax.grad` refuses a pytree with any other leaf

    @property
    def is_rejected(self) -> jax.Array:
        """Whether the gate skipped the observation."""
        return self._rejections > 0

    def __repr__(self) -> str:
        fields = {name: getattr(self, name) for name in ("predicted", "residual", "cov", "distance", "log_density")}
        fields["is_rejected"] = self.is_rejected if printing.is_concrete(self._rejections) else self._rejections
        return "\n".join(["Innovation", *(f"  {name}: {printing.arrays(value)}" for name, value in fields.items())])
