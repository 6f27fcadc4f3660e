"""Calibrate a weight of nominally 100 g, and print its uncertainty budget. The model is example 9.3 of JCGM 101:2008.

The buoyancy correction has a zero gradient at the best estimates, so linear propagation misses half of the variance.
"""

import sys

import jax
from matplotlib.figure import Figure
from scipy import stats

import taylorjax as tj

jax.config.update("jax_enable_x64", True)  # float32 resolves 100,000 mg only to 0.008 mg.


def rectangular(centre, half_width):
    return stats.uniform(centre - half_width, 2 * half_width)


def excess_mass(x):
    """The weight's mass minus its nominal mass, in mg. Densities are in kg/m³."""
    buoyancy = (x["air_density"] - 1.2) * (1 / x["weight_density"] - 1 / x["reference_density"])
    return {"excess_mg": (x["reference"] + x["difference"]) * (1 + buoyancy) - x["nominal"]}


inputs = {
    "nominal": 100_000.0,
    "reference": stats.norm(100_000.0, 0.05),
    "difference": stats.norm(1.234, 0.02),
    "air_density": rectangular(1.2, 0.1),
    "weight_density": rectangular(8000, 1000),
    "reference_density": rectangular(8000, 50),
}
result = tj.propagate(excess_mass, inputs)
print(result)

figure = Figure(figsize=(9, 3), layout="constrained")
left, right = figure.subplots(1, 2)
tj.plot.distribution(left, result)
tj.plot.sensitivities(right, result)
left.legend(fontsize="small")
right.legend(fontsize="small")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "mass_calibration.png", dpi=100)
