"""From a request to its fit: bounds, groups, search, error bars and verdict."""

import threading
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxga._core.arrays import one_row
from jaxga._core.held import name_of
from jaxga._core.modes import warn_user
from jaxga.backend.driver import Driver, EarlyEnd
from jaxga.backend.executor import reader, writer
from jaxga.fitting import functions, preparation, scales
from jaxga.fitting.bounds import Bounds
from jaxga.fitting.curves import Curves, Details, as_fitted
from jaxga.fitting.functions import Calling
from jaxga.fitting.jobs import Conditions, Group, Job, groups, usable_parts
from jaxga.fitting.judging import doubts, recording, verdict
from jaxga.fitting.judging.plain import PlainModel
from jaxga.fitting.losses import Loss, parse_loss
from jaxga.fitting.model import Model
from jaxga.fitting.outcome import Fit
from jaxga.fitting.parameters import Parameters, parameters_of
from jaxga.fitting.preparation import Setup
from jaxga.fitting.search import sharing
from jaxga.fitting.search.finish import Solution, Uncertainty, uncertainty
from jaxga.fitting.search.journal import Journal, digest_of
from jaxga.fitting.search.runner import Found, GroupRunner
from jaxga.fitting.search.target import Recipe
from jaxga.problem.layout import describe_space

# The share of the data's variation that a descent may leave and still need no search: from the
# user's guess, and from the model's own.
_LEFT_FROM_USERS, _LEFT_FROM_MODELS = 0.5, 1e-3
# Curves are judged in blocks of about this many points, which fit a core's cache.
_BLOCK_POINTS = 40_000
_PROBED_POINTS = 64


class FitRequest(NamedTuple):
    """One call of `fit`, checked.

    Attributes:
        curves: As they were given; their `details` say what to do to them first.
        named_loss: None unless the caller named one.
        declared: The caller's space.
        as_measured: What the caller does not want mended.
        has_sigma: The weights are the inverses of known errors.
    """

    model: Any
    curves: Curves
    details: list[Details]
    named_loss: Loss | None
    declared: Any
    shared: Sequence[str] | None
    as_measured: bool | str | Collection[str]
    key: Any
    effort: float
    driver: Driver
    journal: Journal
    initial: Any = None
    calling: Calling = Calling()
    has_sigma: bool = False

    @property
    def loss(self) -> Loss:
        return self.named_loss or parse_loss(getattr(self.model, "usual_loss", "squared"))


class Method:
    """How groups of curves are solved, and compared with their fits. A domain may have its own."""

    takes_guesses = True

    def solve(
        self, recipe: Recipe, parts: list[Group], is_shared: np.ndarray, request: FitRequest
    ) -> tuple[list[Group], list[Found]]:
        """The groups as they were last fitted, and what was found for each."""
        found = self.search(self.runners(recipe, parts, request), parts, is_shared, request.driver)
        if (
            not recipe.is_general
            or recipe.is_host
            or recipe.fills_slopes
            or request.driver.should_halt()
        ):
            return parts, found
        # Few models need the longer program that fills in undefined slopes.
        filling, solutions = recipe.replace(fills_slopes=True), [each.solution for each in found]
        lacking = [
            np.flatnonzero((each.undefined > 0) & (each.cost < np.inf)) for each in solutions
        ]
        if is_shared.any() and any(map(len, lacking)):
            return self.solve(filling, parts, is_shared, request)
        for group, each, rows in zip(parts, found, lacking, strict=True):
            if len(rows):
                (again,) = self.solve(filling, [reader(group)(rows)], is_shared, request)[1]
                writer(each)(rows, again)
        return parts, found

    def runners(self, recipe: Recipe, parts: list[Group], request: FitRequest) -> list[GroupRunner]:
        runners, share = [], _LEFT_FROM_MODELS * getattr(request.model, "has_sure_guess", False)
        share = _LEFT_FROM_USERS if request.initial is not None else share
        share *= request.effort <= 1 and not request.shared
        for group in parts:
            with request.driver.compiling():
                job = one_row(group.thinned)
                own = preparation.make_recipe(recipe, (job.view or job.curve).x, job.curve.y)
            runners.append(GroupRunner(own, group, request.driver, request.journal, share))
            runners[-1].get_ready(len(group.indices))
        return runners

    def search(
        self, runners: list[GroupRunner], parts: list[Group], is_shared: np.ndarray, driver: Driver
    ) -> list[Found]:
        if is_shared.any():
            return sharing.search(runners, parts, is_shared, driver)
        return [runner.run(group) for runner, group in zip(runners, parts, strict=True)]

    def compared(self, outcome: Fit, group: Group, solution: Solution) -> verdict.Compared:
        return verdict.compare(
            group.whole.curve, solution.predicted, outcome.loss.partition("-")[0]
        )


def fit_request(request: FitRequest, method: Method | None = None) -> Fit:
    model, loss, details, method = request.model, request.loss, request.details, method or Method()
    given = as_fitted(request.curves, details)
    curves = (usable := usable_parts(given, model, loss)).curves
    model = model.resolve(curves, loss) if isinstance(model, Model) else model
    parameters = parameters_of(model, request.declared, request.initial, len(curves))
    space, longest = parameters.space, int(curves.lengths.argmax())
    if request.journal.path:
        rules = repr(parameters.ties.rules), digest_of(parameters.initial)
        request.journal.require(
            f"space: {space.names}" if isinstance(model, Model) else "space",
            [describe_space(space), *rules],
        )
    is_shared = sharing.mask_of(space, request.shared or ())
    conditions = Conditions.of(model, loss, details)
    calling = _calling(model, request.calling, parameters, given[longest].x)
    setup = Setup(loss, calling, parameters.ties, request.has_sigma)
    recipe = preparation.plain_recipe(model, space, setup, given.flat.y.dtype)
    plain = PlainModel(recipe, given, usable) if recipe.is_general else None
    if plain and recipe.is_users:
        setup = setup._replace(is_pointwise=plain.works_point_by_point())

    bounds, sample = Bounds(model, parameters, curves, conditions), given[longest]
    if bounds.is_unranged.any():
        with request.driver.compiling():
            x = curves[longest].thinned(_PROBED_POINTS).x if setup.is_pointwise else sample.x
            nature = _nature(recipe, parameters, bounds, x, sample.y, conditions.model[longest])
        bounds.open_widely(nature)
        is_linear = nature is not None and nature.is_linear & np.isinf(parameters.ends).all(axis=0)
        names = [
            slot.name for slot in space.slots if np.all((is_linear & space.free)[slot.columns])
        ]
        recipe = preparation.with_linear(recipe, dict.fromkeys([*recipe.linear_names, *names]))
    bounds.close(is_shared, guesses=method.takes_guesses)
    for index, known in enumerate(details if request.shared else ()):
        if known.is_void:  # or it would pull on the shared values
            bounds.faults[index] = known.objection
    if plain and recipe.is_users and request.journal.path and curves.lengths.any():
        values, trace, numbers = plain.sample(bounds.box)
        request.journal.require("model: its values", values)
        request.journal.require(f"model: the numbers of {trace}", numbers)
    if recipe.is_host and not bounds.faults[longest]:
        box, start = reader((bounds.box, np.nan_to_num(bounds.starts, nan=0.55)))(longest)
        recipe = preparation.with_suitable_step(recipe, sample.x, box, start)

    same = np.full(len(curves), request.key), np.full(len(curves), request.effort)
    jobs = Job(
        None, bounds.box, conditions, bounds.starts, np.zeros(bounds.starts.shape, bool), *same
    )
    parts = list(groups(usable, jobs, bounds.faults == "", None if setup.is_pointwise else given))
    parts, found = method.solve(recipe, parts, is_shared, request)

    outcome = recording.blank(model, setup, space, details, is_shared, request.curves)
    outcome.fault[:], outcome.missing[:] = bounds.faults, usable.missing
    outcome.points[:] = request.curves.lengths
    outcome.unusable[:] = usable.unusable + request.curves.lengths - given.lengths
    _record(outcome, zip(parts, found, strict=True), is_shared, request, method, plain)
    doubts.note_open_ranges(outcome, bounds.is_unranged & np.isnan(parameters.initial))
    doubts.object_to_runaways(outcome, bounds.is_unranged & np.isinf(parameters.ends))
    if recipe.is_host:
        _report_failures(recipe.model.function.value, model)
    return outcome


def _calling(model: Any, calling: Calling, parameters: Parameters, x: np.ndarray) -> Calling:
    if isinstance(model, Model):
        return calling._replace(predictors="", grid=())
    space, guess = parameters.space, np.atleast_2d(parameters.initial)[0]
    values = space.legal(np.where(np.isnan(guess), 1.0, guess))
    is_spread = functions.needs_spreading(model)
    return calling._replace(
        is_spread=is_spread or functions.wants_spreading(model, calling, x, space, values)
    )


def _nature(
    recipe: Recipe, parameters: Parameters, bounds: Bounds, x: Any, y: Any, condition: float
) -> scales.Nature | None:
    """None where the guesses must do: a host model may be slow, and may not like odd values."""
    is_guessed = not np.isnan(parameters.initial[..., bounds.is_unranged]).any()
    x = x[np.isfinite(x).reshape(len(x), -1).all(axis=1)] if recipe.is_host else np.nan_to_num(x)
    if (recipe.is_host and is_guessed) or np.iscomplexobj(x) or len(x) < 2:
        return None
    if not recipe.is_host:  # its faults are the user's to see
        preparation.make_recipe(recipe, x, y)

    def probe(where: np.ndarray, values: np.ndarray) -> np.ndarray:
        found = preparation.predictions(recipe, where.reshape(-1, *x.shape), values, condition)
        return np.hstack([found.real, found.imag]) if np.iscomplexobj(found) else found * 1.0

    pinned = np.where(recipe.space.discrete, recipe.space.legal(np.ones(recipe.space.size)), np.nan)
    with np.errstate(all="ignore"):
        nature = scales.nature_of(probe, x.reshape(len(x), -1), pinned, bounds.is_unranged)
    if recipe.is_host:
        recipe.model.function.value.forget_failures()
    return nature


def _report_failures(host: functions.OnHost, model: Any) -> None:
    if (error := host.first_error) is None:
        return
    if host.failures == host.calls:
        raise error
    warn_user(
        f"{name_of(model)} failed in {host.failures:,} of {host.calls:,} calls, which count as "
        f"bad fits; the first with {type(error).__name__}: {error}"
    )


def _record(
    outcome: Fit,
    found: Iterable[tuple[Group, Found]],
    is_shared: np.ndarray,
    request: FitRequest,
    method: Method,
    plain: PlainModel | None,
) -> None:
    space, reason, known = outcome.space, _in_words(request.driver), doubts.known_variance(outcome)
    solved = [recording.solved_part(outcome, group, each, reason) for group, each in found]
    joint: Sequence[Uncertainty | None] = [None] * len(solved)
    if is_shared.any():
        pairs = [(group, each.solution) for group, each in solved]
        joint = sharing.joint_uncertainty(space, pairs, is_shared, known)
    named = {*(request.declared or ())} if isinstance(outcome.model, Model) else set()
    turn = threading.Lock()

    def kind_of(group: Group, row: int) -> str:
        with turn:
            return plain.kind(group, row) if plain else "curved"

    def record(block: tuple[Group, Found, Uncertainty | None]) -> None:
        (group, each, errors), box = block, block[0].whole.box
        errors = errors or uncertainty(
            each.solution, box.movable(space), group.whole.observations, box.likely_width, known
        )
        recording.record(outcome, group, each.solution, errors, named)
        doubts.note_rivals(outcome, group, each, named)
        recording.judge(outcome, group, method.compared(outcome, group, each.solution), kind_of)

    blocks: list[Any] = []
    for (group, each), errors in zip(solved, joint, strict=True):
        count, length = len(group.indices), _BLOCK_POINTS // group.whole.curve.y.shape[1] + 1
        for index, fault in (plain.faults(group, each.solution) if plain and count else {}).items():
            outcome.fault[index] = fault
        blocks += map(
            reader((group, each, errors)), (slice(a, a + length) for a in range(0, count, length))
        )
    request.driver.on_host(record, blocks)
    recording.fill_in_ties(outcome)
    doubts.judge_by_known_noise(outcome, [(group, each.solution) for group, each in solved])
    recording.add_deviance(outcome)
    for index in np.flatnonzero(np.isnan(outcome.cost)).tolist():
        if cause := request.details[index].objection or request.details[index].suspicion:
            outcome.fault[index] += f"; {cause}" * (cause not in outcome.fault[index])


def _in_words(driver: Driver) -> str:
    if driver.early_end is EarlyEnd.TIME:
        return f"the time limit of {driver.max_time:g} s was reached"
    words = {EarlyEnd.INTERRUPTED: "interrupted", EarlyEnd.CLUSTER_LOST: "the cluster was lost"}
    return words[driver.early_end] if driver.early_end else ""
