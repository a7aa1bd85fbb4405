"""What the user can tell the reader, and how it complains."""

import dataclasses

MOST_BYTES = 64 * 2**20
MOST_ROWS = 1_000_000
MOST_COLUMNS = 1000
FORMATS = ("re-im", "re-negim", "mag-phase", "db-phase")


class ReadError(ValueError):
    """A file that cannot be read with certainty. The message names the line and the remedy."""


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """Each overrides what the reader would work out; each is also a flag of `jaxga fit`."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    rows: tuple[int, int] | None = None  # first and last line of the file, from 1
    columns: tuple[tuple[str, ...], ...] = ()  # for each curve, names or numbers from 1
    format: str | None = None
    voltage_unit: str | None = None
    current_unit: str | None = None
    frequency_unit: str | None = None
    response_unit: str | None = None
    phase_unit: str | None = None
    conjugate: bool = False


def column_names(text: str) -> tuple[str, ...]:
    """One curve's entry of `ReadOptions.columns`, as it is typed."""
    return tuple(name.strip() for name in text.split(","))
