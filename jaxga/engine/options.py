"""The options of `solve`, checked."""

import dataclasses
import threading
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any

from jaxga._core import checks

# The stopping rules that need neither code nor a clock.
LIMITS = ("generations", "max_evaluations", "target", "stall", "stall_tolerance", "convergence")


@dataclasses.dataclass(frozen=True)
class Options:
    """`SolveKeywords` says what each means."""

    generations: int | None = None
    max_evaluations: int | None = None
    target: Any = None
    stall: int | None = None
    stall_tolerance: float = 0.0
    convergence: float | None = None
    max_time: float | None = None
    stop: Callable[..., Any] | None = None

    seed: Any = 0
    runs: int | None = None
    sweep: Mapping[str, Sequence[float]] | None = None
    dtype: Any = "float64"
    threads: int | None = None
    tile_width: int | None = None

    workers: Any = None
    timeout: float | None = None
    polish: bool = False
    cache: bool = False
    archive: bool = False

    checkpoint: str | PathLike[str] | None = None
    checkpoint_seconds: float = 5.0
    resume: Any = None
    allow_changes: bool = False

    progress: bool | None = None
    report: int | None = None
    callback: Callable[..., Any] | None = None
    callback_every: int | None = 1
    cancel: threading.Event | None = None
    history: int = 1
    history_x: bool | None = None

    def __post_init__(self) -> None:
        given = vars(self)
        if self.seed is not None:
            given["seed"] = checks.whole_number("seed", self.seed, 0, 2**64 - 1)
        given["report"] = int(self.report) or None if isinstance(self.report, bool) else self.report
        given["history"] = int(self.history) if isinstance(self.history, bool) else self.history
        given["history"] = checks.whole_number("history", self.history)
        for name in ("runs", "threads", "tile_width", "report", "callback_every"):
            if given[name] is not None:
                given[name] = checks.whole_number(name, given[name], 1)
        for name in ("progress", "history_x"):
            checks.one_of(name, given[name], (None, False, True))
        for name in ("polish", "allow_changes", "cache", "archive"):
            checks.one_of(name, given[name], (False, True))
        for name in ("max_time", "timeout", "checkpoint_seconds"):
            if given[name] is not None:
                given[name] = checks.real_number(name, given[name], 0)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function of a Result, got {self.callback!r}")
        if self.workers is not None and not hasattr(self.workers, "submit"):
            given["workers"] = checks.whole_number("workers", self.workers, 1)

    @property
    def stopping(self) -> dict[str, Any]:
        """The options that are judged inside a generation."""
        rules = {name: getattr(self, name) for name in (*LIMITS, "stop")}
        return rules | {"is_timed": self.max_time is not None}


DEFAULTS = {field.name: field.default for field in dataclasses.fields(Options)}
OPTION_NAMES = tuple(DEFAULTS)


# What other libraries call an option, and what to do here.
_EQUIVALENTS = {
    "args": "pass data=, which the objective gets as its second argument",
    "bounds": "pass them as the second argument, the space",
    "maxiter max_iter n_gen ngen iterations": "use generations=",
    "maxfev maxfun max_nfev maxfevals n_eval budget": "use max_evaluations=",
    "x0 init": "use initial=",
    "popsize pop_size population": "give an algorithm, such as jaxga.Adaptive(population=50)",
    "tol atol ftol": "use stall= with stall_tolerance=, or target=",
    "xtol xatol": "use convergence=",
    "rng random_state": "use seed=",
    "disp verbose": "use report= or progress=",
    "method strategy": "give an algorithm as the third argument, such as jaxga.GA()",
    "mutation recombination crossover": "set it on an algorithm, such as jaxga.GA(mutation=...)",
    "integrality": "declare such genes as jaxga.Integer(low, high) in the space",
    "n_jobs": "use threads=, or workers= with host=True",
    "options": "pass each option as a keyword of its own",
    "jac hess": "leave it out; jaxga finds any derivatives that it uses",
}


def require_known(given: Mapping[str, Any], valid: Sequence[str]) -> None:
    checks.require_known(given, valid, _EQUIVALENTS)
