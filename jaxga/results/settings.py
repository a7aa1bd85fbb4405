"""The type of `Result.settings`: plain JSON values, which are also the header of a saved file."""

from typing import Any, NotRequired, TypedDict

from jaxga.problem.layout import SpaceDescription


class StoppingSettings(TypedDict):
    """The stopping rules that applied, with the defaults filled in; `stop` is a rule's name."""

    generations: int | None
    max_evaluations: int | None
    target: list[float] | None
    stall: int | None
    stall_tolerance: float
    convergence: float | None
    max_time: float | None
    stop: str | None


class StudySettings(TypedDict):
    """What was asked for."""

    title: str
    maximize: list[bool]  # one flag for each objective
    focus: int | None  # the only objective that was optimised, if there are several
    space: SpaceDescription
    constrained: bool
    host: NotRequired[bool]
    polish: bool
    noisy: NotRequired[bool]
    default: NotRequired[bool]  # the caller named no algorithm
    constraint_count: NotRequired[int]  # the values that the algorithm sees one by one, or 0
    starts: list[list[float]]
    algorithm: dict[str, Any]  # its class under "type", and each of its settings
    stopping: StoppingSettings
    seed: int
    axes: dict[str, int]  # the length of each leading axis of the whole batch
    sweep: dict[str, list[float]]
    dtype: str
    versions: dict[str, str]


class RunFacts(TypedDict):
    """How it went."""

    platform: str
    tile_width: int
    errors: dict[str, int]
    seconds: float
    setup_seconds: float  # of those, the ones before the first evaluation
    identity: NotRequired[dict[str, Any]]  # by which a resumed run knows the problem again
    doubt: NotRequired[str]  # why the values cannot be trusted, or ""


class Settings(StudySettings, RunFacts):
    history: int  # generations between two entries of the history; 0 for none
    history_x: bool
    project: NotRequired[dict[str, Any]]  # what the dashboard keeps
