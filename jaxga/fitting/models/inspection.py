"""Checks on what a curve's numbers look like, for what its file does not say."""

import numpy as np

from jaxga.fitting.curves import Curve
from jaxga.fitting.models import poles
from jaxga.io.curves.layouts import UNNAMED_DIODE, UNNAMED_RESPONSE
from jaxga.io.curves.measurement import Measurement
from jaxga.io.options import ReadError

_FAR_BETTER = 3.0
# Low enough that a stable model cannot imitate a response that runs backwards in time.
_TELLING_ORDER = 4


def _error(x: np.ndarray, y: np.ndarray, order: int | None = None) -> float:
    curve = Curve(x, y, np.ones(len(x)))
    curve = curve.subset(curve.present)
    curve = curve.subset(np.argsort(curve.x, kind="stable"))
    order = min(order or _TELLING_ORDER, _TELLING_ORDER, poles.highest_order(curve))
    return poles.estimate(curve, order).error


def _place(data: Measurement) -> str:
    return f"line {data.lines[0] if data.lines else 1}"


def is_conjugated(x: np.ndarray, y: np.ndarray, order: int | None) -> bool:
    return _FAR_BETTER * _error(x, y.conj(), order) < _error(x, y, order)


def conjugate_note(curve: Measurement, order: int | None) -> list[str]:
    if not is_conjugated(curve.x, curve.y, order):
        return []
    as_read, conjugated = _error(curve.x, curve.y, order), _error(curve.x, curve.y.conj(), order)
    return [
        f"the conjugate of these data fits far better (relative error {conjugated:.2g} against "
        f"{as_read:.2g}), so the imaginary part may have the wrong sign; --conjugate reverses it"
    ]


def check_response_form(data: Measurement) -> None:
    """Refuse to take unnamed columns as real and imaginary parts if they look polar."""
    if UNNAMED_RESPONSE not in data.notes:
        return

    def either_sign(y: np.ndarray) -> float:
        return min(_error(data.x, y), _error(data.x, y.conj()))

    first, second = data.y.real, data.y.imag
    sizes = {"db-phase": 10 ** (np.clip(first, -600, 600) / 20)}
    sizes |= {} if (first < 0).any() else {"mag-phase": first}
    turn = np.nanmax(np.abs(second), initial=0)
    angles = {"": np.radians(second)} if 2 * np.pi < turn <= 1080 else {}
    angles |= {" --phase-unit rad": second} if 0.3 < turn <= 2 * np.pi else {}
    errors = {
        f + unit: either_sign(size * np.exp(1j * angle))
        for f, size in sizes.items()
        for unit, angle in angles.items()
    }
    if errors and _FAR_BETTER * min(errors.values()) < either_sign(data.y):
        likeliest = min(errors, key=lambda name: errors[name])
        raise ReadError(
            f"{_place(data)}: the columns have no names, and look like a magnitude and a phase; "
            f"say what they are with --format {likeliest} or --format re-im"
        )


def check_column_order(data: Measurement) -> None:
    """Refuse a diode's unnamed columns if the first looks like the current."""
    is_whole = np.isfinite(data.x) & np.isfinite(data.y)
    x, y = data.x[is_whole], data.y[is_whole]
    if UNNAMED_DIODE in data.notes:
        # Current grows faster than voltage, so its curve lies under the chord between its ends.
        x, y = x[x >= 0], y[x >= 0]
        if (
            len(x) > 2
            and np.ptp(x)
            and np.ptp(y)
            and np.mean((y - y.min()) / np.ptp(y) - (x - x.min()) / np.ptp(x)) > 0.05
        ):
            raise ReadError(
                f"{_place(data)}: the columns have no names, and the first looks like the current; "
                "say which is the voltage with --columns 2,1 or --columns 1,2"
            )


def unit_notes(data: Measurement) -> list[str]:
    """Where a unit had to be assumed, and the numbers are then beyond any usual diode."""
    return [
        f"in {unit} the {quantity} would reach {reach:.3g} {unit}, which is implausible; if the "
        f"file is in m{unit}, pass --{quantity}-unit m{unit}"
        for quantity, unit, values, most in (
            ("voltage", "V", data.x, 100),
            ("current", "A", data.y, 3),
        )
        if data.is_unit_assumed(quantity) and (reach := np.nanmax(np.abs(values), initial=0)) > most
    ]
