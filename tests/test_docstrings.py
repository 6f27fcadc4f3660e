"""`help` of any public name is enough to use it."""

import doctest
import inspect
import re

import jax
import pytest

import taylorjax as tj


def public_callables():
    for module in (tj, tj.filtering, tj.optim, tj.plot):
        for name in module.__all__:
            if callable(thing := getattr(module, name)):
                yield name, thing
    yield from (
        (f"Posterior.{name}", each)
        for name, each in inspect.getmembers(tj.Posterior, inspect.isfunction)
        if name[0] != "_"
    )
    yield from ((f"Derivatives.{name}", getattr(tj.Derivatives, name)) for name in ("__call__", "tensor", "partial"))
    yield from ((f"Belief.{name}", getattr(tj.filtering.Belief, name)) for name in ("of", "predict", "update"))
    yield from ((f"Propagation.{name}", getattr(tj.Propagation, name)) for name in ("quantile", "interval"))
    yield "Laplace.interval", tj.Laplace.interval
    yield "Posterior.__call__", tj.Posterior.__call__
    yield "Exponential.__call__", tj.Exponential.__call__
    yield "Derivatives.from_values", tj.Derivatives.from_values
    yield "Coefficients.from_values", tj.Coefficients.from_values


PUBLIC = dict(public_callables())
# Users get these, and do not make them.
RESULTS = {
    "Belief",
    "Innovation",
    "Coefficients",
    "Derivatives",
    "Estimates",
    "Fit",
    "Laplace",
    "LinesearchState",
    "Posterior",
    "Propagation",
    "Surrogate",
    "State",
    "Status",
}


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - RESULTS))
def test_every_argument_and_the_result_are_described(name):
    text = inspect.getdoc(PUBLIC[name])
    described = re.findall(r"^    (\w+):", text.split("Args:")[1].split("\n\n")[0], re.M)
    assert sorted(described) == sorted(inspect.signature(PUBLIC[name]).parameters.keys() - {"self"})
    assert inspect.isclass(PUBLIC[name]) or "Returns:" in text


@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.sweep
def test_the_example_gives_what_it_shows(name):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {"__name__": name}, name, None, 0)
    with jax.enable_x64(False):
        failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
