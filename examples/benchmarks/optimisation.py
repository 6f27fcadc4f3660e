"""Compare `minimize` with Optimistix and SciPy's trust-exact, and the Taylor line search with optax's zoom search.

Name the tables to print, among "minimize", "search", "large" and "variance"; the default is all. With "held-out", the
problems on which the defaults were chosen are left out.
"""

import contextlib
import functools
import itertools
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import scipy.optimize
from optim_held_out import HELD_OUT
from optim_problems import TUNED_ON, Problem
from timing import first_call, print_row, print_table, run_time

import taylorjax as tj

jax.config.update("jax_enable_x64", True)
GTOL, MAX_STEPS = 1e-8, 2000


def trust_exact(problem):
    f = problem.f

    def finite(function, fill):
        """Replace results that are not finite by `fill`, so that SciPy shortens its step instead of raising."""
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


def bfgs(problem):
    def solve(x0):
        solver = optimistix.BFGS(rtol=GTOL, atol=GTOL)
        result = optimistix.minimise(lambda x, _: problem.f(x), solver, x0, max_steps=10 * MAX_STEPS, throw=False)
        return result.value, result.stats["num_steps"], result.stats["num_steps"] - result.state.num_accepted_steps

    return jax.jit(solve)


def levenberg_marquardt(problem):
    def solve(x0):
        solver, residuals = optimistix.LevenbergMarquardt(rtol=GTOL, atol=GTOL), lambda x, _: problem.residuals(x)
        result = optimistix.least_squares(residuals, solver, x0, max_steps=MAX_STEPS, throw=False)
        return result.value, result.stats["num_steps"], result.stats["num_steps"] - result.state.num_accepted_steps

    return problem.residuals and jax.jit(solve)


def minimize(problem, **options):
    def solve(x0):
        result = tj.optim.minimize(problem.f, x0, max_steps=MAX_STEPS, gtol=GTOL, **options)
        return result.x, result.num_steps, result.num_rejected

    return jax.jit(solve)


def lbfgs(problem, **options):
    """optax's L-BFGS, which stops at the gradient tolerance, or once a step no longer changes the value."""
    f, optimiser = problem.f, optax.lbfgs(**options)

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


SOLVERS = {
    "minimize": minimize,
    "minimize, variance off": functools.partial(minimize, variance=False),
    "BFGS": bfgs,
    "Levenberg-Marquardt": levenberg_marquardt,
    "trust-exact": trust_exact,
    "L-BFGS, ours": functools.partial(lbfgs, linesearch=tj.optim.scale_by_taylor_linesearch()),
    "L-BFGS, zoom": lbfgs,
}
SETS = {"tuned on": TUNED_ON, "held out": HELD_OUT}


class Run(NamedTuple):
    solved: bool
    steps: int
    rejected: int
    seconds: float
    compile_seconds: float


def measure(name, problem):
    """One row of `Run` fields for each start, or NaN if the solver does not apply to this problem."""
    solve, points = SOLVERS[name](problem), starts(problem)
    if solve is None:
        return np.full((len(points), len(Run._fields)), np.nan)
    first, runs = first_call(solve, jnp.asarray(points[0])), []
    for x0 in map(jnp.asarray, points):
        x, steps, rejected = solve(x0)
        runs.append([problem.is_solved_by(x), max(steps, 1), rejected, run_time(solve, x0, budget=0.01)])
    return np.array([[*run, first - runs[0][-1]] for run in runs], float)


def comparison(ours, theirs):
    """The cells that compare two solvers. Ratios are geometric means over the runs that both solved."""
    ours, theirs = (Run(*table[~np.isnan(theirs[:, 0])].T) for table in (ours, theirs))
    both = ours.solved * theirs.solved > 0
    solved = f"{ours.solved.sum():.0f}, {theirs.solved.sum():.0f} of {len(both)}"
    rejected = ", ".join(f"{each.rejected[both].sum() / each.steps[both].sum():.2f}" for each in (ours, theirs))
    return [solved, rejected, *(np.exp(np.mean(np.log(ours[k] / theirs[k])[both])) for k in (1, 3, 4))]


def compare(ours, *peers):
    print_table(["problems", f"{ours} beside", "solved", "rejected per step", "steps", "run time", "compile time"], [])
    for label, problems in SETS.items():
        # Problem by problem, so that a drift in the machine's speed cancels.
        tables = np.concatenate([[measure(name, problem) for name in (ours, *peers)] for problem in problems], axis=1)
        for peer, table in zip(peers, tables[1:]):
            print_row([label, peer, *comparison(tables[0], table)])
    print()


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
        for name in ("L-BFGS, zoom", "L-BFGS, ours"):
            solve = SOLVERS[name](Problem("chain", f, x))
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


TABLES = {
    "minimize": lambda: compare("minimize", "BFGS", "Levenberg-Marquardt", "trust-exact"),
    "search": lambda: compare("L-BFGS, ours", "L-BFGS, zoom"),
    "large": many_parameters,
    "variance": lambda: compare("minimize", "minimize, variance off"),
}

if __name__ == "__main__":
    if "held-out" in sys.argv:
        del SETS["tuned on"]
    for name in [name for name in sys.argv[1:] if name != "held-out"] or TABLES:
        TABLES[name]()
