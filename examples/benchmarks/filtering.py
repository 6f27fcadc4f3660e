"""Accuracy and cost of `kalman_filter`, against extended, unscented, cubature, iterated and particle filters."""

import argparse
import functools

import cuthbert
import jax
import numpy as np
from cuthbert.gaussian import moments
from filter_models import HELD_OUT, TUNED_ON, chain
from filter_peers import GAUSSIAN, particle_filter
from timing import first_call, print_row, print_table, run_time

import taylorjax as tj

RUNS = 200
# The models on which the bootstrap particle filter is a fair reference.
WITH_PARTICLES = ["growth", "pendulum", "Ricker", "Lorenz", "clipping sensor", "dead zone", "two modes", "double well"]
WITH_PARTICLES += ["saturating sensor", "Ricker with gaps", "saturated actuator", "signal strength", "terrain"]


def ours(model, ys):
    result = tj.filtering.kalman_filter(*model[:6], ys, model.inputs, residual=model.residual)
    return result.means, result.covariances


def cuthberts(model, ys):
    """Run cuthbert's square-root EKF."""
    Q, R, P0 = map(np.linalg.cholesky, (model.Q, model.R, model.P0))
    peer = moments.build_filter(
        model.m0,
        P0,
        lambda state, now: (lambda x: (model.dynamics(x, now[1]), Q), state.mean),
        lambda state, now: (lambda x: (model.observation(x, now[1]), R), state.mean, now[0]),
    )
    result = cuthbert.filter(peer, (ys, model.inputs), peer.init_prepare())
    return result.mean, result.chol_cov


def scores(run, states, ys):
    """Score each run by the true states' mean NLL. Return the median, 90th percentile and mean of the worst tenth."""
    means, covariances = (np.array(each) for each in zip(*map(run, ys)))
    nll = np.array(jax.vmap(jax.scipy.stats.multivariate_normal.logpdf)(states, means, covariances))
    nll = np.sort(np.nan_to_num(-nll.mean(axis=1), nan=np.inf, posinf=np.inf))
    return np.array([np.median(nll), nll[-RUNS // 10], nll[-RUNS // 10 :].mean()])


def step_times(runs, ys):
    """Each filter's µs per step. Timings are interleaved, so that a drift in the machine's speed affects all alike."""
    return 1e6 * np.mean([[run_time(run, y, budget=0.02) for run in runs] for y in ys[:10]], axis=0) / len(ys[0])


def jitted(run, model):
    return jax.jit(functools.partial(run, model))


def simulated(model, count):
    states, ys = jax.jit(jax.vmap(model.simulate))(jax.random.split(jax.random.key(1), count))
    return states, list(ys)


def cell(figures):
    return " / ".join(f"{float(f'{each:.3g}'):g}" for each in figures)


def compare(name, model):
    (states, ys), run = simulated(model, RUNS), jitted(ours, model)
    peers = {label: jitted(peer, model) for label, peer in GAUSSIAN.items()}
    wait, their_wait = first_call(run, ys[0]), first_call(peers["EKF"], ys[0])
    found, best = scores(run, states, ys), np.min([scores(peer, states, ys) for peer in peers.values()], axis=0)
    particles = cell(scores(jitted(particle_filter, model), states, ys)[:2]) if name in WITH_PARTICLES else ""
    own, extended = step_times([run, peers["EKF"]], ys)
    costs = float(own), float(own / extended), wait, wait / their_wait
    print_row([name, len(model.m0), cell(found), cell(best), particles, *costs])


def growth():
    print_table(["states", "µs per step", "over the plain EKF's", "over cuthbert's"], [])
    for size in (2, 10, 20, 40, 100, 200):
        model = chain(size)
        own, *peers = step_times(
            [jitted(run, model) for run in (ours, GAUSSIAN["EKF"], cuthberts)], simulated(model, 3)[1]
        )
        print_row([size, float(own), *(float(own / peer) for peer in peers)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="models, by default all; or `states`, for the cost by their number")
    names = parser.parse_args().names
    jax.config.update("jax_enable_x64", True)
    if names == ["states"]:
        growth()
    else:
        print("NLL: median / 90th percentile / mean of the worst tenth. Each of the best is of any Gaussian filter.\n")
        costs = "µs per step", "over the EKF's", "first call, s", "over the EKF's"
        print_table(["model", "d", "ours", "best", "particles", *costs], [])
        for name, model in (TUNED_ON | HELD_OUT).items():
            if name in names or not names:
                compare(name, model)
                jax.clear_caches()
