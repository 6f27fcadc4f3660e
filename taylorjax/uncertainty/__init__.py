"""The propagation of uncertainty: the distribution of f(x), for inputs x of any distribution."""

from taylorjax.uncertainty.entry import propagate
from taylorjax.uncertainty.result import Propagation, even_quantiles, flat_effects, layouts

__all__ = ["Propagation", "even_quantiles", "flat_effects", "layouts", "propagate"]
