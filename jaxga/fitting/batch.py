"""Fitting curves that share a model, a loss and a space, from their bounds to their error bars."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxga._core.arrays import one_row
from jaxga.fitting import direct, floor, preparation, recording, sharing
from jaxga.fitting.curves import Curve
from jaxga.fitting.details import Details
from jaxga.fitting.jobs import Bounds, Conditions, Group, groups
from jaxga.fitting.losses import Loss
from jaxga.fitting.models.base import Model
from jaxga.fitting.outcome import Fit
from jaxga.fitting.running import Controls, Found, GroupRunner
from jaxga.fitting.target import Recipe
from jaxga.fitting.uncertainty import uncertainty


class Batch(NamedTuple):
    """`declared` is the caller's space; the curves hold only their usable rows."""

    model: Any
    loss: Loss
    declared: Any
    shared: Sequence[str]
    curves: list[Curve]
    details: list[Details]
    seeks_floors: bool = False


def fit_batch(batch: Batch, controls: Controls) -> Fit:
    """The counts of rows are left for the caller to fill in."""
    model, loss, declared, _, curves, details, _ = batch
    space = preparation.parameter_space(model, declared)
    is_shared = sharing.mask_of(space, batch.shared)
    conditions = Conditions.of(model, details)
    is_direct = isinstance(model, Model) and not declared and model.is_direct(loss, batch.shared)
    bounds = Bounds(model, space, declared, curves, conditions, is_shared, guesses=not is_direct)
    parts = list(groups(curves, bounds, controls.key, controls.effort))
    if is_direct:
        found = direct.solve(Recipe(space, loss, model), parts, bool(batch.shared), controls.clock)
    else:
        parts, found = _compiled(batch, space, parts, is_shared, controls)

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
        recording.record(outcome, group, solution, each, {*(named or ())})
        if batch.seeks_floors:
            floor.note_hidden(outcome, group, solution)
    recording.add_deviance(outcome)
    return outcome


def _compiled(
    batch: Batch, space: Any, parts: list[Group], is_shared: np.ndarray, controls: Controls
) -> tuple[list[Group], list[Found]]:
    runners = []
    for group in parts:
        with controls.clock.paused():
            example = one_row(group.thinned.curve)
            recipe = preparation.make_recipe(batch.model, space, batch.loss, example)
        runners.append(GroupRunner(recipe, group, controls))
    if is_shared.any():
        found = sharing.search(runners, parts, is_shared, controls.clock)
    else:
        found = [runner.run(group) for runner, group in zip(runners, parts, strict=True)]
    if batch.loss.kind == "floored":
        return floor.reweighed(runners, parts, found, is_shared, controls.clock)
    return parts, found
