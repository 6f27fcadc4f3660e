"""`minimize` beside SciPy's trust-exact, and our line search beside optax's, on classical problems."""

import contextlib
import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from optim_problems import PROBLEMS
from timing import first_call, print_row, print_table, run_time

import taylorjax as tj

jax.config.update("jax_enable_x64", True)
GTOL, MAX_STEPS = 1e-8, 2000


def trust_exact(f):
    def finite(function, fill):
        """SciPy raises at a trial point that is not finite. This lets it back off."""
        compiled = jax.jit(function)
        return lambda x: np.nan_to_num(compiled(x), nan=fill, posinf=fill, neginf=fill)

    value, derivatives = finite(f, np.inf), {"jac": finite(jax.grad(f), 0), "hess": finite(jax.hessian(f), 0)}

    def solve(x0):
        visited, options = [x0], {"gtol": GTOL, "maxiter": MAX_STEPS}
        with np.errstate(all="ignore"), contextlib.suppress(ValueError):
            scipy.optimize.minimize(
                value, x0, method="trust-exact", callback=visited.append, options=options, **derivatives
            )
        return visited[-1], len(visited) - 1, sum(np.array_equal(a, b) for a, b in itertools.pairwise(visited))

    return solve


def minimize(f, **options):
    def solve(x0):
        result = tj.optim.minimize(f, x0, max_steps=MAX_STEPS, gtol=GTOL, **options)
        return result.x, result.num_steps, result.num_rejected

    return jax.jit(solve)


def lbfgs(f, **options):
    """It stops at the gradient tolerance, or once a step no longer changes the value."""
    optimiser = optax.lbfgs(**options)

    def step(carry):
        x, state, steps, extra_trials, _ = carry
        value, grad = optax.value_and_grad_from_state(f)(x, state=state)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=f)
        search = state[-1]
        trials = search.num_trials if options else search.info.num_linesearch_steps
        goes_on = (jnp.linalg.norm(search.grad) > GTOL) & (search.value != value) & (steps + 1 < MAX_STEPS)
        return x + updates, state, steps + 1, extra_trials + trials - 1, goes_on

    def solve(x0):
        x, _, steps, extra_trials, _ = jax.lax.while_loop(
            lambda carry: carry[-1], step, (x0, optimiser.init(x0), 0, 0, True)
        )
        return x, steps, extra_trials

    return jax.jit(solve)


# The first of each group is the peer.
GROUPS = [
    {
        "trust-exact": trust_exact,
        "minimize": minimize,
        "minimize, variance off": functools.partial(minimize, variance=False),
        "minimize, order 3": functools.partial(minimize, order=3),
    },
    {
        "L-BFGS, zoom": lbfgs,
        "L-BFGS, ours": functools.partial(lbfgs, linesearch=tj.optim.scale_by_taylor_linesearch()),
        "L-BFGS, variance off": functools.partial(
            lbfgs, linesearch=tj.optim.scale_by_taylor_linesearch(variance=False)
        ),
    },
]


class Run(NamedTuple):
    solved: bool
    steps: int
    rejected: int
    seconds: float
    compile_seconds: float


def measure(make, problem, starts):
    solve = make(problem.f)
    first = first_call(solve, starts[0])
    runs = []
    for x0 in starts:
        x, steps, rejected = solve(x0)
        runs.append([problem.is_solved_by(x), int(steps), int(rejected), run_time(solve, x0, budget=0.01)])
    return [Run(*run, first - runs[0][-1]) for run in runs]


def report(solvers, starts_of):
    """Ratios are geometric means, over the runs that both the solver and its peer solved."""
    results = {
        name: np.array([measure(make, problem, starts_of(problem)) for problem in PROBLEMS], float)
        for name, make in solvers.items()
    }
    peer = next(iter(results.values()))
    for label, part in (("standard", slice(1)), ("perturbed", slice(1, None))):
        theirs = Run(*peer[:, part].reshape(-1, 5).T)
        for name, table in results.items():
            ours = Run(*table[:, part].reshape(-1, 5).T)
            both = ours.solved * theirs.solved > 0
            steps, seconds = (np.exp(np.mean(np.log(ours[k] / theirs[k])[both])) for k in (1, 3))
            rejected = ours.rejected[both].sum() / ours.steps[both].sum()
            slower = f"{np.sum((ours.seconds > theirs.seconds)[both])} of {both.sum()}"
            solved = f"{ours.solved.sum():.0f} of {len(both)}"
            print_row([label, name, solved, steps, rejected, seconds, slower, np.median(table[:, 0, 4])])


def starts(problem):
    """The standard start, then four perturbed ones."""
    shifts = np.random.default_rng(2).normal(size=(4, len(problem.x0)))
    return [problem.x0, *(problem.x0 * (1 + 0.3 * shifts) + 0.1 * shifts * (problem.x0 == 0))]


def many_parameters():
    def f(x):
        return jnp.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + jnp.log1p((1 - x[::2]) ** 2))

    rows = []
    for size in (10**3, 10**4, 10**5, 10**6):
        x = jnp.tile(jnp.array([-1.2, 1.0]), size // 2)
        both, search = jax.jit(jax.value_and_grad(f)), tj.optim.scale_by_taylor_linesearch(max_trials=1)
        value, grad = both(x)
        trial = jax.jit(
            lambda x, value, grad, s=search: s.update(grad, s.init(x), x, value=value, grad=grad, value_fn=f)
        )
        row = [size, run_time(trial, x, value, grad) / run_time(both, x)]
        for make in list(GROUPS[1].values())[:2]:
            solve = make(f)
            end, steps, extra_trials = solve(x)
            assert f(end) < 1e-10
            row += [f"{steps} + {extra_trials}", run_time(solve, x)]
        rows.append(row)
    header = [
        "d",
        "a trial, in gradients",
        "zoom: steps + extra trials",
        "seconds",
        "ours: steps + extra trials",
        "seconds",
    ]
    print_table(header, rows)


if __name__ == "__main__":
    many_parameters()
    print_table(
        ["starts", "solver", "solved", "steps", "rejected per step", "wall time", "slower on", "compile, s"], []
    )
    for group in GROUPS:
        report(group, starts)
