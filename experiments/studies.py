"""What an experiment costs, and what racing gains over a grid.

python experiments/studies.py [cells] [tuning]
"""

import itertools
import tempfile
import time
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import stats
from timing import in_new_process, run_script, show

import jaxga
from jaxga import benchmarks

RUNS, EVALUATIONS = 30, 10_000
RANGES = {"mutation.rate": (1e-3, 1), "mutation.eta": (1, 300), "crossover.eta": (0.3, 100)}
LEVELS, SEEDS_IN_GRID, TUNINGS, FRESH_RUNS = 5, 5, 12, 200


def ellipsoid(x: Any) -> Any:
    return jnp.sum(1e6 ** np.linspace(0, 1, len(x)) * x**2)


def schwefel(x: Any) -> Any:
    return jnp.sum(jnp.cumsum(x) ** 2)


def cigar(x: Any) -> Any:
    return x[0] ** 2 + 1e6 * jnp.sum(x[1:] ** 2)


def eight_problems() -> dict[str, jaxga.Problem]:
    listed = [
        getattr(benchmarks, n) for n in ("sphere", "rosenbrock", "rastrigin", "ackley", "griewank")
    ]
    problems = [jaxga.Problem(f, f.space(10)) for f in listed]
    problems += [jaxga.Problem(f, [(-5, 5)] * 10) for f in (ellipsoid, schwefel, cigar)]
    return {each.title: each for each in problems}


def timed_experiment() -> list[float]:
    problems, options = eight_problems(), {"runs": RUNS, "max_evaluations": EVALUATIONS}
    algorithms = {"GA": jaxga.GA(), "DE": jaxga.DE(), "CMAES": jaxga.CMAES(), "default": None}

    def seconds(is_whole: bool) -> float:
        began = time.perf_counter()
        if is_whole:
            jaxga.experiment(problems, algorithms, progress=False, **options)
        for cell in () if is_whole else itertools.product(problems.values(), algorithms.values()):
            jaxga.solve(*cell, progress=False, **options)
        return time.perf_counter() - began

    cold, turns = seconds(True), [(seconds(True), seconds(False)) for _ in range(3)]
    return [cold, *np.min(turns, axis=0)]


def cells() -> None:
    title = f"8 functions in 10-D × 4 algorithms × {RUNS} runs of {EVALUATIONS:,} evaluations"
    with tempfile.TemporaryDirectory() as folder:  # an empty cache, as a new user has
        seconds = in_new_process(timed_experiment, JAXGA_CACHE_DIR=folder)
    show(title, ["cold (s)", "warm (s)", "the cells one by one (s)"], [seconds])


def tuning() -> None:
    """Both get the same runs. Their winners are judged on the same fresh seeds, by paired ranks."""
    problems = [eight_problems()[name] for name in ("rosenbrock", "rastrigin", "ackley")]
    options, given = {"max_evaluations": 5000, "progress": False}, jaxga.GA(40)
    grid = {key: np.geomspace(*ends, LEVELS) for key, ends in RANGES.items()}
    cost = LEVELS ** len(grid) * SEEDS_IN_GRID * len(problems)
    ranges, rows = {key: jaxga.Log(*ends) for key, ends in RANGES.items()}, []
    for seed in range(TUNINGS):
        swept = [
            jaxga.solve(p, given, sweep=grid, runs=SEEDS_IN_GRID, seed=seed, **options)
            for p in problems
        ]
        ranks = [stats.rankdata(each.fun.reshape(-1, SEEDS_IN_GRID), axis=0) for each in swept]
        best = np.unravel_index(np.mean(ranks, axis=(0, 2)).argmin(), swept[0].shape[:-1])
        raced = jaxga.tune(problems, given, ranges, total_runs=cost, seed=seed, **options)
        winners = raced.algorithm, swept[0][best].algorithm, given
        fresh = options | {"runs": FRESH_RUNS, "seed": 1000 + seed}
        values = np.array(
            [[jaxga.solve(p, each, **fresh).fun for p in problems] for each in winners]
        )
        rows.append(
            [
                np.mean(values[0] < values[1]),
                np.mean(values[0] < values[2]),
                *np.median(values[:2], axis=2).ravel(),
            ]
        )
    table = np.array(rows)
    names = [f"{side}, {each.title}" for side in ("race", "grid") for each in problems]
    header = ["tunings won", "fresh runs won against the grid", "against GA(40)", *names]
    row = [
        f"{np.sum(table[:, 0] > 0.5)} of {TUNINGS}",
        *table[:, :2].mean(axis=0),
        *np.median(table[:, 2:], axis=0),
    ]
    show(f"tune beside a grid, {cost:,} runs each", header, [row])


if __name__ == "__main__":
    run_script(globals(), {"cells": cells, "tuning": tuning})
