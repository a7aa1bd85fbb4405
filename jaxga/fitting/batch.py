"""Fitting curves that share a model, a loss and a space, from their bounds to their error bars."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxga._core.arrays import one_row
from jaxga.backend.executor import reader, writer
from jaxga.fitting import direct, floor, preparation, recording, sharing
from jaxga.fitting.curves import Curve
from jaxga.fitting.details import Details
from jaxga.fitting.jobs import Bounds, Conditions, Group, View, groups
from jaxga.fitting.losses import Loss
from jaxga.fitting.models.base import Model
from jaxga.fitting.outcome import Fit
from jaxga.fitting.plain import PlainModel
from jaxga.fitting.running import Controls, Found, GroupRunner
from jaxga.fitting.target import Recipe
from jaxga.fitting.uncertainty import uncertainty


class Batch(NamedTuple):
    """`declared` is the caller's space. The `curves` hold only these `rows` of those `given`."""

    model: Any
    loss: Loss
    declared: Any
    shared: Sequence[str]
    curves: list[Curve]
    details: list[Details]
    seeks_floors: bool = False
    given: Sequence[Curve] = ()
    rows: Sequence[np.ndarray] = ()


def fit_batch(batch: Batch, controls: Controls) -> Fit:
    """The counts of rows are left for the caller to fill in."""
    model, loss, declared, _, curves, details, *_ = batch
    space = preparation.parameter_space(model, declared)
    is_shared = sharing.mask_of(space, batch.shared)
    conditions = Conditions.of(model, details)
    is_direct = isinstance(model, Model) and not declared and model.is_direct(loss, batch.shared)
    bounds = Bounds(model, space, declared, curves, conditions, is_shared, guesses=not is_direct)
    for index, known in enumerate(details if batch.shared else ()):
        if known.is_void:  # or it would pull on the shared values
            bounds.faults[index] = known.objection
    recipe, plain, views = preparation.plain_recipe(model, space, loss), None, None
    if recipe.is_users and batch.given:
        plain = PlainModel(recipe, batch.given, batch.rows)
        if not plain.works_point_by_point():
            views = [View(c.x, rows) for c, rows in zip(batch.given, batch.rows, strict=True)]
    parts = list(groups(curves, bounds, controls.key, controls.effort, views))
    if is_direct:
        found = direct.solve(Recipe(space, loss, model), parts, bool(batch.shared), controls.clock)
    else:
        parts, found = _compiled(recipe, parts, is_shared, controls)

    outcome = recording.blank(model, loss, space, details, is_shared)
    outcome.fault[:] = bounds.faults
    pairs = [
        recording.solved_part(outcome, group, each, controls.clock.reason)
        for group, each in zip(parts, found, strict=True)
    ]
    if is_shared.any():
        errors = sharing.joint_uncertainty(space, pairs, is_shared)
    else:
        errors = [
            uncertainty(s, g.whole.box.movable(space), g.whole.observations) for g, s in pairs
        ]
    named = declared if isinstance(model, Model) else None
    for (group, solution), each in zip(pairs, errors, strict=True):
        recording.record(outcome, group, solution, each, {*(named or ())}, plain)
        if batch.seeks_floors:
            floor.note_hidden(outcome, group, solution)
    recording.add_deviance(outcome)
    return outcome


def _compiled(
    recipe: Recipe, parts: list[Group], is_shared: np.ndarray, controls: Controls
) -> tuple[list[Group], list[Found]]:
    runners = []
    for group in parts:
        with controls.clock.paused():
            job = one_row(group.thinned)
            own = preparation.make_recipe(recipe, (job.view or job.curve).x, job.curve.y)
        runners.append(GroupRunner(own, group, controls))
    if is_shared.any():
        found = sharing.search(runners, parts, is_shared, controls.clock)
    else:
        found = [runner.run(group) for runner, group in zip(runners, parts, strict=True)]
    if recipe.loss.kind == "floored":
        return floor.reweighed(runners, parts, found, is_shared, controls.clock)
    if recipe.is_users and not (recipe.fills_slopes or controls.clock.is_up()):
        return parts, _with_slopes_filled(recipe, parts, found, is_shared, controls)
    return parts, found


def _with_slopes_filled(
    recipe: Recipe,
    parts: list[Group],
    found: list[Found],
    is_shared: np.ndarray,
    controls: Controls,
) -> list[Found]:
    """Fit again where some slopes were undefined. Few models need the longer program for that."""
    filling = recipe.replace(fills_slopes=True)
    lacking = [
        np.flatnonzero((f.solution.undefined > 0) & (f.solution.cost < np.inf)) for f in found
    ]
    if is_shared.any() and any(map(len, lacking)):
        return _compiled(filling, parts, is_shared, controls)[1]
    for group, each, rows in zip(parts, found, lacking, strict=True):
        if len(rows):
            (again,) = _compiled(filling, [reader(group)(rows)], is_shared, controls)[1]
            writer(each)(rows, again)
    return found
