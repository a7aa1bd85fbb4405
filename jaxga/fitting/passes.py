"""From the curves as given to their fits: mend them, and choose the loss that each one needs."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from jaxga.fitting import floor
from jaxga.fitting.batch import Batch, fit_batch
from jaxga.fitting.inputs import Given
from jaxga.fitting.jobs import usable_parts
from jaxga.fitting.losses import Loss, parse_loss
from jaxga.fitting.models.base import Model
from jaxga.fitting.outcome import Fit, columns
from jaxga.fitting.running import Controls


def fit_given(
    model: Any,
    given: Given,
    named_loss: Loss | None,
    declared: Any,
    shared: Sequence[str] | None,
    mendings: Collection[str],
    controls: Controls,
) -> Fit:
    details, curves = given.details, given.curves
    loss = named_loss or parse_loss(getattr(model, "usual_loss", "squared"))
    if named_loss or not getattr(model, "may_have_floor", False):
        mendings = set(mendings) - {"floor"}
    if isinstance(model, Model):
        details = model.mend(curves, details, mendings)
        curves = [each.applied(curve) for each, curve in zip(details, curves, strict=True)]
    usable = usable_parts(curves, model, loss)
    if isinstance(model, Model):
        model, shared = model.resolve_with(usable.curves, loss, shared, details)
        loss = named_loss or parse_loss(model.loss_for(usable.curves))
    batch = Batch(model, loss, declared, shared or (), usable.curves, details, "floor" in mendings)
    batch = batch._replace(given=curves, rows=usable.rows)

    is_floored = np.array([each.knee > 0 for each in details])
    is_floored |= is_floored.any() and bool(shared)
    # Curves with a floor go in empty, which costs nothing and keeps their rows.
    emptied = [
        c.subset(slice(0)) if f else c for c, f in zip(usable.curves, is_floored, strict=True)
    ]
    outcome = fit_batch(batch._replace(curves=emptied), controls)
    outcome.missing[:], outcome.unusable[:] = usable.missing, usable.unusable
    if "floor" in mendings and not controls.clock.is_up():
        details = [  # some floors show only in the residuals of that first fit
            old.noting(knee=new.knee) if new.knee > old.knee else old
            for old, new in zip(details, outcome.details, strict=True)
        ]
        is_floored = np.array([each.knee > 0 for each in details])
        is_floored |= is_floored.any() and bool(shared)
    if len(rows := np.flatnonzero(is_floored)):
        _fit_floored(outcome, batch._replace(curves=curves, details=details), rows, controls)
    outcome.points[:] = [len(each.y) for each in given.curves]
    outcome.unusable[:] += [each.rows_left_out for each in details]
    for index in np.flatnonzero(np.isnan(outcome.cost)).tolist():
        if cause := details[index].objection or details[index].suspicion:
            outcome.fault[index] += f"; {cause}" * (cause not in outcome.fault[index])
    return outcome


def _fit_floored(outcome: Fit, whole: Batch, rows: np.ndarray, controls: Controls) -> None:
    """Replace these rows of `outcome`."""
    usable = usable_parts([whole.curves[row] for row in rows], whole.model, floor.FLOORED)
    details = [whole.details[row] for row in rows]
    if whole.shared:
        knee = np.median([each.knee for each in details if each.knee > 0])
        details = [each.noting(knee=knee) for each in details]
    model = floor.WithOffset(whole.model)
    batch = Batch(model, floor.FLOORED, whole.declared, whole.shared, usable.curves, details)
    part = floor.without_offset(fit_batch(batch, controls))
    part = dataclasses.replace(part, missing=usable.missing, unusable=usable.unusable)
    for name, column in columns(outcome).items():
        column[rows] = getattr(part, name)
