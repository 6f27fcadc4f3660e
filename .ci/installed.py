"""The quickstart's computation, run against an installed copy of the package."""

import importlib.metadata
import importlib.resources

import jax.numpy as jnp

import taylorjax as tj


def f(x):
    return jnp.sin(3 * x) / (2 + x**2)


low, high = tj.expand(f, 0.2, order=4).interval(0.6)
assert low < f(0.6) < high
assert "site-packages" in tj.__file__
assert importlib.resources.files(tj).joinpath("py.typed").is_file()
assert importlib.metadata.version("taylorjax") == tj.__version__
print(f"taylorjax {tj.__version__} works as installed")
