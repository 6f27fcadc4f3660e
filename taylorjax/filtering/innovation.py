"""How an observation compares with its prediction."""

import dataclasses

import jax

from taylorjax import printing
from taylorjax.layout import PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Innovation:
    """An observation beside its prediction. In the result of `kalman_filter`, each field has a leading time axis.

    Attributes:
        predicted: The mean of the observation before it was seen, also in entries that are missing.
        residual: y − `predicted`, or what the `residual` function makes of the two. NaN in entries that are missing.
        cov: The covariance of the observation before it was seen, with R. It runs over the flattened leaves.
        distance: The Mahalanobis distance of the entries that were seen, under `cov`; not squared. 0 if none was seen.
        log_density: Of the entries that were seen, under all the modes, even if the gate rejected them.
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
