"""From a request to its fit: bounds, groups, search, error bars and verdict."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxga._core.arrays import one_row
from jaxga.backend.driver import Driver, EarlyEnd
from jaxga.backend.executor import reader, writer
from jaxga.fitting import preparation
from jaxga.fitting.curves import Curve, Details
from jaxga.fitting.jobs import Bounds, Conditions, Group, View, groups, usable_parts
from jaxga.fitting.judging import recording, verdict
from jaxga.fitting.judging.plain import PlainModel
from jaxga.fitting.losses import Loss, parse_loss
from jaxga.fitting.model import Model
from jaxga.fitting.outcome import Fit
from jaxga.fitting.search import sharing
from jaxga.fitting.search.finish import Solution, uncertainty
from jaxga.fitting.search.journal import Journal
from jaxga.fitting.search.runner import Found, GroupRunner
from jaxga.fitting.search.target import Recipe


class FitRequest(NamedTuple):
    """One call of `fit`, checked.

    Attributes:
        curves: As they were given; their `details` say what to do to them first.
        named_loss: None unless the caller named one.
        declared: The caller's space.
        as_measured: What the caller does not want mended.
    """

    model: Any
    curves: list[Curve]
    details: list[Details]
    named_loss: Loss | None
    declared: Any
    shared: Sequence[str] | None
    as_measured: bool | str | Collection[str]
    key: Any
    effort: float
    driver: Driver
    journal: Journal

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
        if not recipe.is_users or recipe.fills_slopes or request.driver.should_halt():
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
        runners = []
        for group in parts:
            with request.driver.compiling():
                job = one_row(group.thinned)
                own = preparation.make_recipe(recipe, (job.view or job.curve).x, job.curve.y)
            runners.append(GroupRunner(own, group, request.driver, request.journal))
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
    given = [each.applied(curve) for each, curve in zip(details, request.curves, strict=True)]
    curves, rows, missing, unusable = usable_parts(given, model, loss)
    model = model.resolve(curves, loss) if isinstance(model, Model) else model
    space = preparation.parameter_space(model, request.declared)
    is_shared = sharing.mask_of(space, request.shared or ())
    conditions = Conditions.of(model, loss, details)
    bounds = Bounds(
        model, space, request.declared, curves, conditions, is_shared, guesses=method.takes_guesses
    )
    for index, known in enumerate(details if request.shared else ()):
        if known.is_void:  # or it would pull on the shared values
            bounds.faults[index] = known.objection

    recipe, plain, views = preparation.plain_recipe(model, space, loss), None, None
    if recipe.is_users:
        plain = PlainModel(recipe, given, rows)
        if not plain.works_point_by_point():
            views = [View(curve.x, own) for curve, own in zip(given, rows, strict=True)]
        if request.journal.path and any(map(len, rows)):
            values, trace, numbers = plain.sample()
            request.journal.require("model: its values", values)
            request.journal.require(f"model: the numbers of {trace}", numbers)
    parts = list(groups(curves, bounds, request.key, request.effort, views))
    parts, found = method.solve(recipe, parts, is_shared, request)

    outcome = recording.blank(model, loss, space, details, is_shared)
    outcome.fault[:], outcome.missing[:] = bounds.faults, missing
    outcome.points[:] = [len(each.y) for each in request.curves]
    outcome.unusable[:] = unusable + [each.rows_left_out for each in details]
    _record(outcome, zip(parts, found, strict=True), is_shared, request, method, plain)
    return outcome


def _record(
    outcome: Fit,
    found: Iterable[tuple[Group, Found]],
    is_shared: np.ndarray,
    request: FitRequest,
    method: Method,
    plain: PlainModel | None,
) -> None:
    space, reason = outcome.space, _in_words(request.driver)
    pairs = [recording.solved_part(outcome, group, each, reason) for group, each in found]
    if is_shared.any():
        errors = sharing.joint_uncertainty(space, pairs, is_shared)
    else:
        errors = [
            uncertainty(s, g.whole.box.movable(space), g.whole.observations) for g, s in pairs
        ]
    named = {*(request.declared or ())} if isinstance(outcome.model, Model) else set()
    for (group, solution), each in zip(pairs, errors, strict=True):
        recording.record(outcome, group, solution, each, named, plain)
        if len(group.indices):
            recording.judge(outcome, group, method.compared(outcome, group, solution), plain)
    recording.add_deviance(outcome)
    for index in np.flatnonzero(np.isnan(outcome.cost)).tolist():
        if cause := request.details[index].objection or request.details[index].suspicion:
            outcome.fault[index] += f"; {cause}" * (cause not in outcome.fault[index])


def _in_words(driver: Driver) -> str:
    if driver.early_end is EarlyEnd.TIME:
        return f"the time limit of {driver.max_time:g} s was reached"
    words = {EarlyEnd.INTERRUPTED: "interrupted", EarlyEnd.CLUSTER_LOST: "the cluster was lost"}
    return words[driver.early_end] if driver.early_end else ""
