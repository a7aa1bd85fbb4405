"""The kinds of gene that a search space is written with. Bounds are inclusive."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class Interval:
    """Bounds, which may be arrays; `low == high` fixes the gene at that value.

    `chromosome` groups the genes that single-point and vector crossovers treat as one string.
    """

    low: ArrayLike
    high: ArrayLike
    shape: int | tuple[int, ...] = ()
    _: KW_ONLY
    chromosome: int = 0


class Real(Interval):
    """A real number between `low` and `high`, or an array of them."""


class Log(Interval):
    """A positive real number searched evenly in its logarithm, for ranges of many decades."""


class Integer(Interval):
    """A whole number from `low` to `high`."""


@dataclass(frozen=True, eq=False)
class Choice:
    """One of several unordered options; the objective receives the option itself.

    A compiled objective needs numbers, or arrays of one shape. With `host=True` any object will do.
    """

    options: Sequence[Any]
    shape: int | tuple[int, ...] = ()
    _: KW_ONLY
    chromosome: int = 0


Gene = Interval | Choice
