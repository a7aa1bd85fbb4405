"""The forms in which `fit` takes its curves and its choices."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxga._core import checks
from jaxga.fitting.curves import Curve, split_curves
from jaxga.fitting.details import MENDINGS, NOTHING, Details
from jaxga.fitting.models.base import Model
from jaxga.io.curves.measurement import Measurement


class Given(NamedTuple):
    curves: list[Curve]
    details: list[Details]
    is_batch: bool


def is_from_file(x: Any) -> bool:
    members = x if isinstance(x, list | tuple) else [x]
    return bool(members) and all(isinstance(each, Measurement) for each in members)


def given_curves(model: Any, x: Any, y: Any, weights: Any, temperature: Any) -> Given:
    if is_from_file(x):
        given = _from_files(model, x, weights)
    elif y is None:
        raise TypeError("fit needs x and y, or in their place the curves of read_curves")
    else:
        curves, is_batch = split_curves(x, y, weights)
        given = Given(curves, [NOTHING] * len(curves), is_batch)
    if temperature is not None:
        kelvins = _temperatures(model, temperature, len(given.curves))
        given.details[:] = [
            each.noting(temperature=t) for each, t in zip(given.details, kelvins, strict=True)
        ]
    return given


def _from_files(model: Any, read: Any, weights: Any) -> Given:
    is_batch = not isinstance(read, Measurement)
    members: Sequence[Measurement] = read if is_batch else [read]
    pairs = [model.axes(m) if isinstance(model, Model) else (m.x, m.y) for m in members]
    xs, ys = map(list, zip(*pairs, strict=True))
    curves = split_curves(xs, ys, weights)[0] if is_batch else split_curves(*pairs[0], weights)[0]
    # A temperature that was set on the model outranks the file's.
    is_open = _takes_temperature(model) and model.temperature == type(model).temperature
    details = [
        Details(
            temperature=each.temperature if is_open else None,
            quantity=each.quantity,
            entry=each.entry[1:] if each.entry else None,
            references=each.references,
        )
        for each in members
    ]
    return Given(curves, details, is_batch)


def _takes_temperature(model: Any) -> bool:
    return isinstance(model, Model) and model.takes_temperature


def _temperatures(model: Any, temperature: Any, count: int) -> list[float]:
    if not _takes_temperature(model):
        raise TypeError("temperature= applies only to a built-in model that has that setting")
    if np.shape(temperature) not in ((), (count,)):
        raise ValueError(
            f"temperature needs one value, or one for each of the {count} curve(s); "
            f"got shape {np.shape(temperature)}"
        )
    kelvins = np.broadcast_to(temperature, count).tolist()
    return [checks.real_number("temperature, in kelvin,", each, 1) for each in kelvins]


def allowed_mendings(as_measured: bool | str | Collection[str]) -> frozenset[str]:
    if isinstance(as_measured, bool):
        return frozenset(() if as_measured else MENDINGS)
    names = [as_measured] if isinstance(as_measured, str) else list(as_measured)
    for name in names:
        checks.one_of("as_measured", name, (*MENDINGS, "all"))
    return frozenset(() if "all" in names else set(MENDINGS) - set(names))
