"""Starting individuals, from the forms that users give them in to checked rows of values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxga._core import checks
from jaxga.problem.space import Space


def starting_values(space: Space, initial: Any) -> np.ndarray:
    """Rows of values from one `x`, a list of them, or an `x` with one leading axis."""
    if is_result(initial):
        return _from_result(space, initial)
    rows = []
    for index, x in enumerate(_individuals(space, initial)):
        try:
            with checks.fixed_numbers("it"):
                rows.append(_checked_start(space, space.pack(x)))
        except (TypeError, ValueError) as error:
            raise ValueError(f"starting individual {index}: {error}") from None
    return np.array(rows, space.dtype).reshape(-1, space.size)


def is_result(initial: Any) -> bool:
    return hasattr(initial, "_starting_individuals")


def _from_result(space: Space, result: Any) -> np.ndarray:
    """The bounds may have changed since, so its members are moved inside them."""
    try:
        rows = np.array([space.pack(x) for x in result._starting_individuals()], space.dtype)
    except (TypeError, ValueError) as error:
        raise ValueError(f"the result given as initial= has other genes: {error}") from None
    return space.legal(rows[~np.isnan(rows).any(axis=1)])


def _individuals(space: Space, initial: Any) -> list[Any]:
    single = space.unpack(space.low)
    if isinstance(initial, Mapping):
        first = space.slots[0].name
        if space.form != "dict" or np.ndim(initial.get(first, 0)) <= np.ndim(single[first]):
            return [initial]
        if len({np.shape(column)[:1] for column in initial.values()}) > 1:
            raise ValueError("starting individuals: the genes have different numbers of rows")
        rows = range(len(initial[first]))
        return [{name: column[row] for name, column in initial.items()} for row in rows]
    if space.form == "dict":
        return list(initial) if isinstance(initial, list | tuple) else [initial]
    is_sequence = isinstance(initial, list | tuple) or np.ndim(initial) > 0
    if is_sequence and any(slot.objects for slot in space.slots) and _is_one(space, initial):
        return [initial]
    is_several = is_sequence and (len(initial) == 0 or np.ndim(initial[0]) >= np.ndim(single))
    return list(initial) if is_several else [initial]


def _is_one(space: Space, initial: Any) -> bool:
    """Whether it is one `x`. Its shape cannot tell, since an option may be a tuple."""
    try:
        return not np.isnan(space.pack(initial)).any()
    except (TypeError, ValueError):
        return False


def _checked_start(space: Space, values: np.ndarray) -> np.ndarray:
    low, high = space.low, space.high
    if space.dtype != np.float64:  # the bounds were rounded inward by at most one step
        low, high = np.nextafter(low, -np.inf), np.nextafter(high, np.inf)
    faults = {
        "is not one of its options": np.isnan(values) & space.unordered,
        "is {value:g}, outside its bounds [{low:g}, {high:g}]": ~(
            (low <= values) & (values <= high)
        ),
        "is {value:g}, not a whole number": space.discrete & (values != values.round()),
    }
    for fault, mask in faults.items():
        if mask.any():
            at = int(mask.argmax())
            detail = fault.format(value=values[at], low=space.low[at], high=space.high[at])
            raise ValueError(f"gene {space.names[at]!r} {detail}")
    for slot in (each for each in space.slots if each.gene.is_joint):
        part = values[slot.columns]
        if not np.allclose(slot.gene.arranged(part, slot), part, 1e-6, 0):
            raise ValueError(f"gene {slot.name!r} must {slot.gene.rule}")
    return space.legal(values)
