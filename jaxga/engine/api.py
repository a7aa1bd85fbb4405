"""`minimize`, `maximize` and `solve`."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxga.algorithms.base import Algorithm
from jaxga.engine.options import OPTION_NAMES, Options, require_known
from jaxga.engine.study import Study
from jaxga.problem.definition import Problem
from jaxga.results.result import Result

_PROBLEM_OPTIONS = tuple(
    field.name
    for field in dataclasses.fields(Problem)
    if field.kw_only and field.name != "maximize"
)


def solve(problem: Problem, algorithm: Algorithm | None = None, **options: Any) -> Result:
    """Run an algorithm on a problem; without one, it is picked by the number of objectives.

    A run ends at the first stopping rule that fires. With none given, the algorithm's usual
    rule applies: for the default, 300 generations without improvement or 1000 in all, and 250
    generations for a Pareto front.

    Keyword Args:
        generations: Generations after the first population; alone, exactly this many are run.
        max_evaluations: A budget of evaluations for each run, never exceeded.
        target: Stop on a feasible value at least this good.
        stall: Stop after this many generations without an improvement above `stall_tolerance`.
        convergence: Stop once no gene's standard deviation exceeds this share of its range.
        max_time: Seconds for the whole batch, not counting compilation.
        stop: A traceable `rule(run) -> bool`, asked after each generation of each run.
        seed: 0 by default; None draws one, which the result records.
        runs: Replicates. Run `k` depends on the seed and on `k` alone.
        sweep: Values to try for traced settings, such as `{"crossover.eta": [2, 5, 20]}`.
        dtype: "float64" or "float32", for genes and data.
        threads: Worker threads; by default one for each core or accelerator.
        tile_width: Runs that are vmapped together; by default 1 on a CPU.
        workers: For a host objective, a number of processes, any `concurrent.futures` executor or
            a Dask client. For a compiled one, a Dask client that runs the tiles.
        timeout: Seconds after which one call of a host objective fails.
        polish: Finish each run with `trimga`, inside any budget of evaluations.
        checkpoint: A file that is saved every `checkpoint_seconds`, and resumed if it exists.
        resume: A `Result`, or the path of a saved one, to continue. Limits count from its start.
        allow_changes: Resume although the algorithm's settings, the objective or the data differ.
        report: Print the statistics every this many generations.
        callback: Called with a `Result` every `callback_every` generations, or whenever it is
            convenient if that is None. Returning True ends all runs.
        cancel: A `threading.Event` with which another thread can interrupt the call.
        progress: Show a progress bar; by default only on a terminal.
        history: Keep statistics every this many generations, or none with False.
        history_x: Also keep the best individual of each of those generations.
    """
    require_known(options, OPTION_NAMES)
    if not isinstance(problem, Problem):
        raise TypeError(f"solve needs a jaxga.Problem, got {problem!r}; or call minimize(f, space)")
    return Study(problem, algorithm, Options(**options)).run()


def minimize(
    objective: Callable[..., Any],
    space: Any = None,
    algorithm: Algorithm | None = None,
    **options: Any,
) -> Result:
    """Minimise `objective` over `space`. The options are those of `Problem` and of `solve`.

    >>> result = minimize(lambda x: (x[0] - 1) ** 2 + x[1] ** 2, [(-5, 5), (-5, 5)])
    >>> bool(result.fun < 1e-6)
    True
    """
    return _optimise(objective, space, algorithm, False, options)


def maximize(
    objective: Callable[..., Any],
    space: Any = None,
    algorithm: Algorithm | None = None,
    **options: Any,
) -> Result:
    """Like `minimize`, with higher values better."""
    return _optimise(objective, space, algorithm, True, options)


def _optimise(
    objective: Any, space: Any, algorithm: Algorithm | None, maximize: bool, options: dict[str, Any]
) -> Result:
    require_known(options, _PROBLEM_OPTIONS + OPTION_NAMES)
    described = {name: options.pop(name) for name in _PROBLEM_OPTIONS if name in options}
    return solve(Problem(objective, space, maximize=maximize, **described), algorithm, **options)
