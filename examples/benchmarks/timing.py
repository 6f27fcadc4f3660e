"""Timing and tables for the benchmarks."""

import time

import jax
import numpy as np


def first_call(function, *args):
    """Seconds to trace, compile and run once."""
    start = time.perf_counter()
    jax.block_until_ready(function(*args))
    return time.perf_counter() - start


def run_time(function, *args, budget=0.5):
    """Median seconds of a warm call, over about `budget` seconds."""
    first_call(function, *args)
    times = [first_call(function, *args)]
    while sum(times) < budget and len(times) < 2000:
        times.append(first_call(function, *args))
    return float(np.median(times))


def medians_in_turn(timers, rounds=7):
    """The median result of each timer. They take turns, so that a drift in the machine's speed affects all alike."""
    return np.median([[timer() for timer in timers] for _ in range(rounds)], axis=0).tolist()


def print_table(header, rows):
    """Print a Markdown table, with floats to three significant digits."""
    for row in (header, ["---"] * len(header)):
        print_row(row)
    for row in rows:
        print_row(row)
    print()


def print_row(row):
    cells = (f"{float(f'{cell:.3g}'):g}" if isinstance(cell, float) else str(cell) for cell in row)
    print("| " + " | ".join(cells) + " |", flush=True)
