"""The options of `solve`, checked."""

import dataclasses
import secrets
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxga import checks

_STOPPING = (
    "generations",
    "max_evaluations",
    "target",
    "stall",
    "stall_tolerance",
    "convergence",
    "stop",
)


@dataclasses.dataclass(frozen=True)
class Options:
    """See `jaxga.solve` for what each means."""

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

    progress: bool | None = None
    history: int = 1
    history_x: bool | None = None

    def __post_init__(self) -> None:
        given = vars(self)
        given["seed"] = secrets.randbits(63) if self.seed is None else self.seed
        given["seed"] = checks.whole_number("seed", self.seed, 0, 2**64 - 1)
        given["history"] = int(self.history) if isinstance(self.history, bool) else self.history
        given["history"] = checks.whole_number("history", self.history)
        for name in ("runs", "threads", "tile_width"):
            if given[name] is not None:
                given[name] = checks.whole_number(name, given[name], 1)
        for name in ("progress", "history_x"):
            checks.one_of(name, given[name], (None, False, True))
        if self.max_time is not None:
            given["max_time"] = checks.real_number("max_time", self.max_time, 0)

    @property
    def stopping(self) -> dict[str, Any]:
        """The options that are judged inside a generation."""
        rules = {name: getattr(self, name) for name in _STOPPING}
        return rules | {"is_timed": self.max_time is not None}


OPTION_NAMES = tuple(field.name for field in dataclasses.fields(Options))


def require_known(given: Mapping[str, Any], valid: Sequence[str]) -> None:
    for name in given:
        if name not in valid:
            raise TypeError(checks.unknown("option", name, valid))
