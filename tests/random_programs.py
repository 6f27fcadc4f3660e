"""Seeded random JAX programs, and three properties that each must have.

`python tests/random_programs.py FIRST LAST` checks those seeds, and prints what fails. With a further `bars` it checks
only the error bars, which is quicker. `test_random_programs.py` runs the first few dozen.
"""

import collections
import functools
import gc
import inspect
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import linalg, special

import taylorjax as tj
from taylorjax.program.library import DOMAINS
from taylorjax.program.primitives import DECIDING, TABLE, Domain

SIZE = 3  # of every intermediate vector
# The bars are standard deviations, so only an error of this many counts as a miss.
MISS_STDS = 10
# On both sides of the least batch that is chunked, of the largest chunk, and of the least work that is chunked.
BATCH_SIZES = [3, 31, 32, 33, 100, 512, 513, 1400]
DOUBTS = ~tj.Status.UNCALIBRATED.value


def _arity(function):
    return sum(each.default is each.empty for each in inspect.signature(function).parameters.values())


def _from_table(arity):
    """The public functions of the table's elementwise primitives and decisions, with their domains."""
    names = [name for name, row in TABLE.items() if (row.is_elementwise or row.kind in DECIDING) and hasattr(lax, name)]
    # These need further parameters or integers, or have no derivative in an operand.
    names = set(names) - set("igamma igammac igamma_grad_a integer_pow nextafter polygamma polynomial zeta".split())
    names = [name for name in sorted(names) if _arity(getattr(lax, name)) == arity]
    names = [name for name in names if not name.startswith(("arg", "bitcast", "reduce", "top_k"))]
    return [(name, getattr(lax, name), TABLE[name].domains) for name in names]


ELEMENTWISE = _from_table(1) + _from_table(2)
SPECIAL = [
    *((name, getattr(special, name), DOMAINS.get(name, ())) for name in "logit ndtri xlogy xlog1py betaln".split()),
    *((name, getattr(special, name), (Domain(),)) for name in ("entr", "gamma")),
    *((name, getattr(special, name), ()) for name in ("ndtr", "log_ndtr", "i0")),
    *((name, getattr(jax.nn, name), ()) for name in "relu softplus elu gelu soft_sign hard_tanh softmax".split()),
    *((name, getattr(jnp, name), ()) for name in "hypot logaddexp sinc copysign cumsum cumprod flip".split()),
]
COMPLEX = [name for name, row in TABLE.items() if row.has_cut and name not in ("pow", "cbrt", "log2")] + ["abs", "sign"]
INDICES = np.array([2, 0, 2])


def _symmetric(u, v):
    return jnp.diag(u) + (v[:, None] + v[None]) * (1 - np.eye(SIZE)) / 4


def _general(u, v):
    return jnp.diag(u) + jnp.outer(v, np.array([0.3, -0.5, 0.4]))


def _definite(u, v):
    return _symmetric(jnp.tanh(u) + np.array([1.0, 1.3, 1.6]), v)


def _matrix_function(u, v):
    values, vectors = jnp.linalg.eigh(_symmetric(u, v))
    return vectors @ (jnp.sin(values) * (vectors.T @ v))


def _by_qr(u, v):
    q, r = jnp.linalg.qr(_general(u + 2, v))
    return linalg.solve_triangular(r, q.T @ v)


def _rotated(u, v):
    angle = jnp.linalg.norm(u)
    return v * jnp.cos(angle) + jnp.cross(u, v) * jnp.sin(angle) / angle


# Each maps two vectors to one.
STRUCTURED = {
    "where": lambda u, v: jnp.where(u > v, u * v, v - 1),
    "clip": lambda u, v: jnp.clip(u, -0.5, abs(v)),
    "cond": lambda u, v: lax.cond(u[0] > v[1], jnp.sin, jnp.square, u + v),
    "switch": lambda u, v: lax.switch(jnp.argmin(v), [jnp.cos, jnp.negative, jnp.exp], u),
    "argmax": lambda u, v: u * v[jnp.argmax(u)],
    "argmax behind a stop": lambda u, v: u * v[jnp.argmax(lax.stop_gradient(u))],
    "argsort": lambda u, v: v[jnp.argsort(u)],
    "median": lambda u, v: v - jnp.median(u),
    "reduce_max": lambda u, v: u * jnp.max(v),
    "top_k": lambda u, v: lax.top_k(jnp.concatenate([u, v]), SIZE)[0],
    "interp": lambda u, v: jnp.interp(u, np.array([-1.0, 0.2, 1.0]), v),
    "pool": lambda u, v: lax.reduce_window(jnp.concatenate([u, v]), -jnp.inf, lax.max, (2,), (2,), "VALID"),
    "scatter-max": lambda u, v: u.at[INDICES].max(v),
    "scatter-add": lambda u, v: u.at[INDICES].add(v),
    "to integers": lambda u, v: (2 * u).astype(int) * v,
    "integer matrix": lambda u, v: abs(np.array([[1, -1, 0], [0, 2, -1], [-1, 0, 1]]) @ u**2) + v,
    "fill": lambda u, v: abs(jnp.take(u * u, np.array([0, 5, 1]), fill_value=-1) + v * v),
    "outer": lambda u, v: abs(jnp.einsum("i,j->ij", u, u))[0] - v,
    "integer_pow": lambda u, v: u**3 + (2 + v * v) ** -2,
    "convolve": lambda u, v: jnp.convolve(u, v, "same"),
    "fft": lambda u, v: abs(jnp.fft.fft(u + 1j * v)),
    "norm": lambda u, v: v * jnp.linalg.norm(u),
    "direction": lambda u, v: u * lax.rsqrt(u @ u) + v,
    "rotation": _rotated,
    "std": lambda u, v: v + jnp.std(u),
    "logsumexp": lambda u, v: v - special.logsumexp(u),
    "solve": lambda u, v: jnp.linalg.solve(_general(u + 2, v), v),
    "det": lambda u, v: v * jnp.linalg.det(_general(u, v)),
    "slogdet": lambda u, v: v + jnp.linalg.slogdet(_definite(u, v))[1],
    "cholesky": lambda u, v: jnp.linalg.cholesky(_definite(u, v))[-1],
    "qr": lambda u, v: jnp.linalg.qr(_general(u, v))[1][:, -1],
    "solve by qr": _by_qr,
    "lu": lambda u, v: linalg.lu(_general(u, v))[2][:, -1],
    "eigenvalues": lambda u, v: jnp.linalg.eigvalsh(_symmetric(u, v)),
    "eigenvector": lambda u, v: jnp.linalg.eigh(_symmetric(u, v))[1][0],
    "matrix function": _matrix_function,
    "singular values": lambda u, v: jnp.linalg.svd(_general(u, v), compute_uv=False),
}


def _with_rule(step):
    ruled = jax.custom_jvp(step)
    ruled.defjvp(lambda primals, tangents: jax.jvp(step, primals, tangents))
    return ruled


def _counted(step, u, v):
    return lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] + step(s[1], v) / 8), (0, u))[1]


def _on_the_counter(step, u, v):
    return lax.fori_loop(0, 3, lambda i, y: y + lax.cond(i == 1, step, jnp.multiply, y, v) / 8, u)


# Each puts an operation into a loop, a branch or a call.
WRAPPERS = {
    "scan": lambda step, u, v: lax.scan(lambda y, t: (y + t * step(y, v), y), u, np.array([0.1, -0.2, 0.15]))[0],
    "stacked": lambda step, u, v: lax.scan(lambda y, _: (0.9 * y, step(y, v)), u, length=2)[1].sum(0),
    "while": _counted,
    "cond on the counter": _on_the_counter,
    "cond on the point": lambda step, u, v: lax.cond(u[0] + v[2] > 0, step, jnp.subtract, u, v),
    "custom_jvp": lambda step, u, v: _with_rule(step)(u, v),
    "vmap": lambda step, u, v: jax.vmap(step, (0, None))(jnp.stack([u, 0.9 * u]), v).sum(0),
    "checkpoint": lambda step, u, v: jax.checkpoint(step)(u, v),
}


def _pick(rng, items):
    return list(items)[rng.integers(len(items))]


def _elementwise(rng, choices, at):
    """Each operand is shifted into the domain, if it is not well inside it."""
    name, function, domains = _pick(rng, choices)
    arity, shifts = _arity(function) if name not in ("hypot", "logaddexp", "copysign") else 2, np.zeros((2, SIZE))
    for domain in domains:
        i, high = domain.operand % arity, min(domain.high, domain.low + 3)
        is_inside = (at[i] > domain.low + 0.1) & (at[i] < domain.high - 0.1)
        shifts[i] = np.where(is_inside, 0, rng.uniform(domain.low + 0.1, high - 0.1, SIZE) - at[i])

    def step(*operands):
        operands = [x + shift if shift.any() else x for x, shift in zip(operands, shifts)]
        return function(*operands[:arity]).astype(operands[0].dtype)

    return name, step


def _operation(rng, at):
    kind = rng.choice(4, p=[0.35, 0.12, 0.08, 0.45])
    if kind < 2:
        name, step = _elementwise(rng, SPECIAL if kind else ELEMENTWISE, at)
    elif kind == 2:
        name, part = _pick(rng, COMPLEX), _pick(rng, [jnp.real, jnp.imag])
        function, name = getattr(lax, name), f"{part.__name__} of {name}"
        step = lambda u, v: part(function(lax.complex(u, v)))  # noqa: E731
    else:
        name, step = _pick(rng, STRUCTURED.items())
    if rng.random() < 0.3:
        outer, wrapper = _pick(rng, WRAPPERS.items())
        # JAX gives the sign of a complex number no slope, so a rule made from its own would be false.
        if (name[-7:], outer) != ("of sign", "custom_jvp"):
            name, step = f"{name} in {outer}", functools.partial(wrapper, step)
    return name, step


class Program(NamedTuple):
    f: object
    a: np.ndarray
    names: list[str]


def program(seed):
    """One to four operations on vectors, each of which reads the latest vector and an earlier one."""
    rng = np.random.default_rng(seed)
    dim = int(rng.integers(1, 4))
    # With no offset the first vector passes through 0, as the operand of a norm may.
    a, slopes = rng.uniform(-0.5, 0.5, dim), rng.normal(size=(2, SIZE, dim)) / dim**0.5
    offsets = rng.normal(size=(2, SIZE)) * [[0.7], [0.7 * (rng.random() < 0.6)]]
    values, steps, names = list(slopes @ a + offsets), [], []
    for _ in range(rng.integers(1, 5)):
        other = int(rng.integers(len(values) - 1))
        name, step = _operation(rng, [values[-1], values[other]])
        value = np.asarray(jax.jit(step)(values[-1], values[other]))
        # Far out, sigmoids and exponentials saturate, which the docs list as unseen.
        if np.all(abs(value) < 5):
            values, steps, names = [*values, value], [*steps, (step, other)], [*names, name]
    weights = rng.normal(size=SIZE)

    def f(x):
        vectors = [slope @ x + offset for slope, offset in zip(slopes, offsets)]
        for step, other in steps:
            vectors.append(step(vectors[-1], vectors[other]))
        return jnp.stack([vectors[-1][0], weights @ vectors[-1]])

    return Program(f, a, names)


def misses(seed, f, a):
    """The status, and the queries at which the truth is far outside the bars though no flag is set."""
    rng = np.random.default_rng(seed)
    offsets = rng.normal(size=(60, len(a)))
    offsets *= np.geomspace(1e-3, 0.5, 60)[:, None] / np.linalg.norm(offsets, axis=1, keepdims=True)
    xs = np.vstack([a + offsets, -a / 2])
    post = tj.expand(f, a, 1 + seed % 3)
    (mean, variance), truth = map(np.asarray, post(xs)), np.asarray(jax.jit(lambda xs: lax.map(f, xs))(xs))
    std = np.sqrt(variance)
    # Where f has no value, a bar that spans f's usual size claims nothing.
    is_miss = np.where(np.isfinite(truth), ~(abs(truth - mean) <= MISS_STDS * std + 1e-12), ~(MISS_STDS * std > 1))
    found = [f"at {xs[i] - a}: {truth[i, j]}, not {mean[i, j]} +- {std[i, j]}" for i, j in np.argwhere(is_miss)]
    return int(post.status), [] if post.status & DOUBTS else found


def _differences(label, one, other):
    (table, status), (expected, wanted) = ((np.asarray(x.coefficients), int(x.status)) for x in (one, other))
    if (status | wanted) & DOUBTS or np.allclose(table, expected, rtol=1e-7, atol=1e-7 * abs(expected).max() + 1e-12):
        return []
    return [f"{label}: off by {abs(table - expected).max()}"]


def batch_differences(seed, f, a):
    size = BATCH_SIZES[seed // 4 % len(BATCH_SIZES)]
    points = a[None] + np.random.default_rng(seed).normal(size=(size, len(a))) / 10
    batch, found = jax.device_get(jax.jit(jax.vmap(lambda x: tj.derivatives(f, x, 3)))(points)), []
    for i in (0, size // 2, size - 1):
        one, single = jax.tree.map(lambda leaf, i=i: leaf[i], batch), tj.derivatives(f, points[i], 3)
        found += _differences(f"point {i} of {size}", one, single)
        found += [f"point {i} of {size}: status {one.status}, not {single.status}"] * bool(one.status != single.status)
    return found


def method_differences(seed, f, a):
    order, third = 3 + seed // 4 % 2, ["auto", "jacfwd", "jet"][seed // 4 % 3]
    compact, unrolled = (tj.derivatives(f, a, order, method) for method in ("compact", "unrolled"))
    found = _differences("compact", compact, unrolled)
    try:
        return found + _differences(third, tj.derivatives(f, a, order, third), unrolled)
    except ValueError as error:
        # JAX's own methods lack some rules, and say so.
        if "cannot expand" not in str(error):
            raise
        return found


def check(seed, only_bars=False):
    """The expansion's status, and what is wrong. One seed in four also checks a batch, and one the methods."""
    f, a, names = program(seed)
    status, found = misses(seed, f, a)
    if not only_bars and seed % 2 == 0:
        found += (method_differences if seed % 4 else batch_differences)(seed, f, a)
    return status, [f"seed {seed}, {names}: {len(found)} faults, from {found[0]} to {found[-1]}"] if found else []


if __name__ == "__main__":
    import conftest  # noqa: F401  It sets JAX up as for the tests.

    counts = collections.Counter()
    for seed in range(*map(int, sys.argv[1:3])):
        try:
            status, faults = check(seed, only_bars="bars" in sys.argv)
        except Exception as error:
            status, faults = 0, [f"seed {seed} raises {type(error).__name__}: {str(error)[:300]}"]
        counts.update(programs=1, flagged=bool(status & DOUBTS), failed=bool(faults))
        print(*faults, end="\n" * bool(faults), flush=True)
        if counts["programs"] % 20 == 0:
            jax.clear_caches()
            gc.collect()
    print(dict(counts))
