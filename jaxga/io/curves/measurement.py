"""A curve in base units, with an account of how it was read."""

import dataclasses
import re

import numpy as np

from jaxga.io.cells import Quantity, require_clear_decimal
from jaxga.io.curves import stacking, temperatures
from jaxga.io.curves.choosing import Layout
from jaxga.io.curves.roles import BASES, Column
from jaxga.io.curves.temperatures import Temperature
from jaxga.io.options import ReadError, ReadOptions
from jaxga.io.tables import Table
from jaxga.io.units import parse_unit

_ASSUMED = {"voltage": "V", "current": "A", "frequency": "Hz", "phase": "deg"}
_QUANTITIES = {"Z": r"z(?:\b|re|mod|mag)|impedance", "Y": r"y(?:'|re|mod|mag|\))|admittance"}


@dataclasses.dataclass
class Measurement:
    """One measured curve, in base units. A missing value is NaN.

    Attributes:
        x: Volts, or hertz.
        y: Amperes, or a complex response.
        name: What sets it apart from the other curves of its file, or "".
        lines: The first and last line that it was read from.
        columns: For each column used: its role, number, header and unit.
        notes: What was assumed, and what was left out.
        temperature: In kelvin, if the file gives one.
        entry: For a Touchstone file: "S", "Y" or "Z", and the row and column, from 0.
        references: And the reference resistance of each port.
    """

    x: np.ndarray
    y: np.ndarray
    name: str
    lines: tuple[int, int] | None
    columns: list[dict[str, object]]
    notes: list[str]
    temperature: float | None = None
    entry: tuple[str, int, int] | None = None
    references: np.ndarray | None = None

    def take_temperature(self, found: Temperature | None) -> None:
        if found is not None and self.temperature is None:
            self.temperature = found.kelvin
            self.notes.append(found.note)

    @property
    def quantity(self) -> str:
        """For a response, "S", "Y" or "Z" if the file says which it is."""
        if self.entry or len(self.columns) < 2:
            return self.entry[0] if self.entry else ""
        unit = parse_unit(str(self.columns[1]["unit"]))
        if by_unit := {"ohm": "Z", "S": "Y"}.get(unit.base if unit else ""):
            return by_unit
        header = re.sub(r"^\W*(?:re|real|mag|abs)?\W*", "", str(self.columns[1]["header"]).lower())
        return next((q for q, names in _QUANTITIES.items() if re.match(names, header)), "")

    def is_unit_assumed(self, quantity: str) -> bool:
        return any(note.startswith(f"the {quantity} has no unit") for note in self.notes)

    @property
    def account(self) -> str:
        def describe(column: dict[str, object]) -> str:
            number = f" = column {column['number']}" if column["number"] else ""
            header = f' "{column["header"]}"' if column["header"] else ""
            unit = f" in {column['unit']}" if column["unit"] else ""
            return f"{column['role']}{number}{header}{unit}"

        lines = "lines {} to {}".format(*self.lines) if self.lines else f"{len(self.x)} rows"
        return "; ".join([lines, *map(describe, self.columns)])


def measure(
    table: Table, columns: list[Column], layout: Layout, options: ReadOptions, notes: list[str]
) -> list[Measurement]:
    """The curve in the layout's columns, or several if sweeps are stacked there."""
    table.require_even_rows()
    places = [column.place for column in layout]
    if options.decimal is None:
        require_clear_decimal(
            (row.line, row.texts[p]) for row in table.rows for p in places if p < len(row.texts)
        )
    notes, described, values = [*notes, *table.notes], [], []
    for column in layout:
        factor, unit_text = _scale(table, column, options, notes)
        values.append(column.sign * table.values(column.place, factor))
        if np.iscomplexobj(values[-1]) and column.role != "complex":
            raise ReadError(f"column {column.number} holds complex numbers, not a {column.role}")
        role = f"minus {column.role}" if column.sign < 0 else column.role
        described.append(
            {"role": role, "number": column.number, "header": column.label, "unit": unit_text}
        )

    x, y = values[0], values[1]
    if layout[0].role == "voltage":  # an instrument's buffer swaps its columns with the source
        is_swapped = _has_units(table, places, ("A", "V"))
        x, y = np.where(is_swapped, y, x), np.where(is_swapped, x, y)
    if layout[0].role == "frequency" and not layout[0].label and (x < 0).any():
        line = table.rows[int(np.argmax(x < 0))].line
        raise ReadError(
            f"line {line}: column {layout[0].number} is negative, so it is no frequency; give the "
            "order with --columns"
        )
    with np.errstate(all="ignore"):
        if layout[-1].role == "imaginary":
            y = y + 1j * values[2]
        elif layout[-1].role == "phase":
            is_in_decibels = layout[1].unit is not None and layout[1].unit.base == "dB"
            if not is_in_decibels and (y < 0).any():
                line = table.rows[int(np.argmax(y < 0))].line
                raise ReadError(
                    f"line {line}: a magnitude is negative; if it is in decibels, pass --format "
                    "db-phase"
                )
            y = (10 ** (y / 20) if is_in_decibels else y) * np.exp(1j * np.radians(values[2]))
    # Beside longer curves, a curve's own cells are blank. Alone, only a wholly blank row is no row.
    kept = np.flatnonzero(~table.is_blank(places))
    x, y = x[kept], y[kept]
    title = next((column.title for column in reversed(layout) if column.title), "")
    is_diode = layout[0].role == "voltage"
    with np.errstate(all="ignore"):
        swept = x if is_diode else np.log(np.abs(x))
    others = [column for column in columns if column.place not in places]
    sweeps, curves = stacking.sweeps(table, others, kept, swept, not options.no_split), []
    if len(sweeps) > 1:
        notes.append(f"the table holds {len(sweeps)} sweeps; --no-split takes them as one curve")
    for number, (rows, name, temperature) in enumerate(sweeps, 1):
        lines = [table.rows[row].line for row in kept[rows]]
        span = (lines[0], lines[-1]) if lines else None
        curve = Measurement(x[rows], y[rows], title or layout[1].label, span, described, [*notes])
        if len(sweeps) > 1:
            curve.name = name or f"sweep {number}"
        if is_diode:
            curve.take_temperature(temperature)
            for text in (title, *(column.label for column in layout)):
                curve.take_temperature(temperatures.in_text(text, is_title=True))
        curves.append(curve)
    return curves


def _has_units(table: Table, places: list[int], bases: tuple[str, ...]) -> np.ndarray:
    """The rows whose cells carry these units."""
    if not isinstance(table.first_number(places[0]), Quantity):
        return np.zeros(len(table.rows), bool)
    cells = ([table.cell(row, place) for place in places] for row in range(len(table.rows)))
    return np.array([tuple(getattr(cell, "base", "") for cell in row) == bases for row in cells])


def _scale(
    table: Table, column: Column, options: ReadOptions, notes: list[str]
) -> tuple[float, str]:
    """The factor to the base unit, and the unit as it is to be reported."""
    quantity = column.role if column.role in _ASSUMED else "response"
    flag, override = f"--{quantity}-unit", getattr(options, f"{quantity}_unit")
    unit = column.unit
    if override is not None and not (unit and unit.base == "dB"):
        unit = parse_unit(override)
        if unit is None or unit.base not in BASES[column.role]:
            raise ReadError(f"{flag} {override!r} is not a unit of {quantity}")
    if isinstance(table.first_number(column.place), Quantity):
        return (unit.in_base(flag) if unit else 1), "the unit of each cell"
    if unit is not None:
        return unit.in_base(flag), unit.text
    endings = "|".join(
        base.replace("ohm", "ohms?|Ω") for base in BASES[column.role] if base not in ("S", "dB")
    )
    if odd := re.search(
        rf"[(\[/\s]([^\w\s(\[/]\w?|[^\x00-\x7f]|\d[^\s(\[/]*\s?)(?:{endings})[)\]]?$", column.label
    ):
        raise ReadError(f"the unit in {odd.string!r} is not understood; name it with {flag}")
    if quantity == "response":
        return 1, ""
    if column.odd_unit and not column.odd_unit.startswith(_ASSUMED[quantity] + " "):
        raise ReadError(
            f"the unit {column.odd_unit!r} of column {column.number} is not understood; name "
            f"it with {flag}"
        )
    notes.append(f"the {quantity} has no unit, so {_ASSUMED[quantity]} was assumed; see {flag}")
    return 1, _ASSUMED[quantity]
