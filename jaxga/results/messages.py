"""Why a run ended, in words."""

from jaxga.pure.stopping import IDLE_GENERATIONS, Status
from jaxga.results.settings import StoppingSettings

_REASONS = {
    Status.RUNNING: "Still running.",
    Status.TARGET: "Reached the target.",
    Status.RULE: "Ended by the stop rule.",
    Status.STALL: "Stalled: no improvement in {stall} generations.",
    Status.CONVERGED: "The population converged to within {convergence} of each range.",
    Status.EVALUATIONS: "Spent the budget of {max_evaluations} evaluations.",
    Status.GENERATIONS: "Completed {generations} generations.",
    Status.IDLE: f"No new individual appeared in {IDLE_GENERATIONS} generations.",
    Status.TIME: "Reached the time limit of {max_time} s.",
    Status.CALLBACK: "Ended by the callback.",
    Status.INTERRUPTED: "The run was interrupted; this is the best so far.",
    Status.EXHAUSTED: "Evaluated every point of the space.",
}

# Indexed by `Result._shortfall`.
SHORTFALLS = (
    "",
    "Every evaluation failed: it was NaN or infinitely bad. ",
    "No feasible point was found, so the result is infeasible. ",
    "The target was not reached. ",
    "An Unbounded gene ran to the end of its reach, so the objective seems to have no optimum. ",
    "The objective is infinitely good at the best point, as log(0) or 1 / 0 would make it, so it "
    "has no optimum within these bounds. ",
    "The bounds are too wide for floats to resolve the best point; narrow them, or use Unbounded "
    "or Log. ",
)


def messages(stopping: StoppingSettings, doubt: str) -> list[list[str]]:
    """The message for each shortfall and status."""
    warning = f"Doubtful: {doubt} " * bool(doubt)
    return [
        [warning + fault + _REASONS[status].format(**stopping) for status in Status]
        for fault in SHORTFALLS
    ]
