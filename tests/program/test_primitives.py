import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

import taylorjax as tj
from taylorjax.differentiation.passes import demand
from taylorjax.differentiation.rules import ordering, ties
from taylorjax.errors.decisions import frozen, portable
from taylorjax.program import primitives
from taylorjax.program.primitives import DECIDING, TABLE, names_of


def test_every_public_primitive_has_a_row():
    modules = core.primitives, lax, lax.linalg
    public = [getattr(module, name) for module in modules for name in dir(module) if name.endswith("_p")]
    names = {each.name for each in public if isinstance(each, core.Primitive)}
    assert len(names) > 150 and names - TABLE.keys() == set()


def test_no_primitive_has_two_rows():
    assert sum(len(names.split()) for names in primitives._GROUPS) == len(TABLE)


def test_the_rules_agree_with_the_table():
    decisions = names_of(*DECIDING) - {"clamp"}  # `clamp` is rewritten as `max` and `min`
    assert decisions | {"convert_element_type"} == frozen.DECISIONS.keys() <= portable.REPLAYABLE <= TABLE.keys()
    assert decisions - {"atan2"} <= ties.RULES.keys() | ordering.RULES.keys() <= TABLE.keys()
    assert demand.SMOOTH - TABLE.keys() == set() and demand.SMOOTH & decisions == {"atan2"}


hinge = core.Primitive("someone_elses_hinge")
hinge.def_abstract_eval(lambda x: x)
mlir.register_lowering(hinge, mlir.lower_fun(lambda x: jnp.maximum(x, 0), multiple_results=False))
ad.defjvp(hinge, lambda tangent, x: tangent * (lax.stop_gradient(x) > 0))
batching.defvectorized(hinge)


def pooled(v):
    return jnp.sum(lax.reduce_window(v, -jnp.inf, lax.max, (2,), (1,), "VALID") ** 2)


def lineax_solve(scale, x):
    operator = lx.FunctionLinearOperator(lambda v: scale(x) * v, jax.ShapeDtypeStruct((1,), x.dtype))
    return lx.linear_solve(operator, jnp.exp(x)[None]).value


HIDDEN = {
    "a primitive with no row": hinge.bind,
    "cg": lambda x: jax.scipy.sparse.linalg.cg(lambda v: (1 + jnp.maximum(x, 0)) * v, jnp.exp(x)[None])[0],
    "lineax": lambda x: lineax_solve(lambda x: 1 + jnp.maximum(x, 0), x),
    "reduce": lambda x: lax.reduce(jnp.array([x, 0]), -jnp.inf, lambda a, b: jnp.maximum(a, b), (0,)),
    "approx_max_k": lambda x: lax.approx_max_k(jnp.array([x, 0]), 1)[0],
    "platform_dependent": lambda x: lax.platform_dependent(x, cpu=abs, default=abs),
    "the gradient of a pool": lambda x: jax.grad(pooled)(jnp.array([x, 0, 1])),
    "reduce_precision": lambda x: lax.reduce_precision(1.4 + 2 * x, 11, 1),
    "frexp": lambda x: jnp.frexp(x)[0],
}


@pytest.mark.parametrize("name", HIDDEN)
@pytest.mark.sweep
def test_a_hidden_decision_is_followed_or_flagged(name):
    post = tj.expand(f := HIDDEN[name], -0.05, 2)
    error = abs(jax.jit(f)(0.1) - post.mean(0.1))
    assert error.max() > 0.05
    assert post.status & tj.Status.UNTRACKED or np.all(error <= 1.96 * post.std(0.1) + 1e-14)


def anomaly(m):
    def solve(residual, start):
        return lax.while_loop(lambda e: abs(residual(e)) > 1e-12, lambda e: e - residual(e), start)

    return jnp.ldexp(lax.custom_root(lambda e: e - jnp.sin(e) / 2 - m, m, solve, lambda slope, y: y / slope(1.0)), 3)


def floored_cg(x):
    return jax.scipy.sparse.linalg.cg(lambda v: jnp.maximum(np.arange(2.0), 0.1) * (2 + x) * v, jnp.ones(2))[0]


def mapped_lineax(x):
    return jax.vmap(lambda x: lineax_solve(jnp.cosh, x))(x + np.arange(2))


@pytest.mark.parametrize("f", [anomaly, floored_cg, mapped_lineax])
@pytest.mark.sweep
def test_the_decisions_of_a_solver_set_no_flag(f):
    assert tj.expand(f, 0.3, 1).status == 0


@pytest.mark.parametrize(
    ("f", "a", "x"),
    [
        (lambda v: abs(jnp.array([1, -1]) @ v**2), [2.0, 1.0], [1.0, 2.0]),
        (lambda v: abs(jnp.einsum("i,j->ij", v, v))[0, 1], [1.0, 1.0], [-1.0, 1.0]),
        (lambda v: abs(jnp.take(v**2, np.array([0, 5]), fill_value=-2).sum()), [2.0, 1.0], [1.0, 1.0]),
    ],
)
@pytest.mark.sweep
def test_a_sign_is_known_only_where_it_is_proved(f, a, x):
    post = tj.expand(f, a, 2)
    assert 1 < abs(f(jnp.array(x)) - post.mean(x)) <= 1.96 * post.std(x)
