"""The keyword options of `minimize`, `solve` and `AskTell`, each with its type and its meaning.

Editors read the strings here, and `help()` gets them through `spelt_out`. The defaults are those
of `Problem` and of `Options`.
"""

import threading
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any, Protocol, TypeAlias, TypedDict

from numpy.typing import ArrayLike, DTypeLike

from jaxga.problem.definition import ProblemKeywords
from jaxga.pure.stopping import RunView
from jaxga.results.result import Result

FilePath: TypeAlias = str | PathLike[str]


class Submitter(Protocol):
    """A `concurrent.futures` executor or a Dask client."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> Any: ...


class SearchKeywords(TypedDict, total=False):
    """Those that need neither code nor a clock, so that `AskTell` takes them too."""

    generations: int | None
    """Generations after the first population. Given alone, exactly this many are run."""
    max_evaluations: int | None
    """A budget of evaluations for each run, which is never exceeded."""
    target: float | Sequence[float] | None
    """Stop on a feasible value at least this good. A run that misses it is no success."""
    stall: int | None
    """Stop after this many generations without an improvement."""
    stall_tolerance: float
    """An improvement no larger than this does not count for `stall`."""
    convergence: float | None
    """Stop once no gene's standard deviation exceeds this share of its range."""
    seed: int | None
    """Fixes all random numbers. None draws a seed, which the result records."""
    dtype: DTypeLike
    """Either "float64" or "float32", for the genes and the data."""


class SolveKeywords(SearchKeywords, total=False):
    max_time: float | None
    """Seconds for the whole batch, not counting compilation."""
    stop: Callable[[RunView], ArrayLike] | None
    """A rule `stop(run) -> bool` written with `jax.numpy`, asked after each generation."""
    runs: int | None
    """Replicates, which add an axis to the result. Run k depends on the seed and on k alone."""
    sweep: Mapping[str, Sequence[float]] | None
    """Values to try for the algorithm's settings, such as `{"crossover.eta": [2, 5, 20]}`."""
    threads: int | None
    """Worker threads; by default one for each core or accelerator."""
    tile_width: int | None
    """Runs that are computed side by side; by default 1 on a CPU, and what fits on a GPU."""
    workers: int | Submitter | None
    """For a host objective, a number of processes, any `concurrent.futures` executor or a Dask
    client. For a compiled one, a Dask client that takes whole runs."""
    timeout: float | None
    """Seconds after which one call of a host objective fails."""
    polish: bool
    """Finish each run with Nelder-Mead, as `trimga` does, inside any budget of evaluations."""
    cache: bool
    """Remember every value, so that no point is evaluated twice. A run that has seen every point of
    its space then ends."""
    archive: bool
    """For several objectives, make the front of every non-dominated point that was found, and not
    only of those in the last population."""
    checkpoint: FilePath | None
    """A file that is saved as the study goes, and resumed if it exists."""
    checkpoint_seconds: float
    """The time between two saves of the checkpoint."""
    resume: Result | FilePath | None
    """A result, or the path of a saved one, to continue. Limits count from its start."""
    allow_changes: bool
    """Resume although the algorithm's settings, the objective or the data differ."""
    progress: bool | None
    """Show a progress bar; by default only on a terminal."""
    report: int | None
    """Print the statistics every this many generations."""
    callback: Callable[[Result], object] | None
    """Called with the result so far. Returning True ends all runs."""
    callback_every: int | None
    """Generations between two calls of `callback`; None for whenever it is convenient."""
    cancel: threading.Event | None
    """Another thread may set this event to end the call with the best so far."""
    history: int
    """Keep the statistics of every this many generations, or none with False."""
    history_x: bool | None
    """Also keep the best individual of each of those generations."""


class MinimizeKeywords(ProblemKeywords, SolveKeywords, total=False):
    pass
