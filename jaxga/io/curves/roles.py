"""What each column of a table holds, by its name and its unit."""

import re
import unicodedata
from typing import NamedTuple

from jaxga.io.cells import Quantity
from jaxga.io.tables import Row, Table
from jaxga.io.units import Unit, parse_unit, plain, split_label

_SETTINGS = r"range|limit|compliance|\berr|\bstd|sigma|\bdev\b|uncert|\bfit\b|\bstep\b|offset"
_SYMBOL = r"(?:[zyh]|s\d\d)"
# In upper or lower case throughout, nothing shows where `AnodeV` has its second word.
_TERMINAL = r"(?:anode|cathode|drain|source|gate|collector|emitter|base)"
_NUMBERED = r"(?: ?\d+)?(?:$|[ (])"
# Tried in this order, on the name in lower case without accents.
_NAMES = {
    "angular frequency": r"omega|angular|^[wω]$",
    "frequency": r"\bfr[e]?[qc]|^f\d*$",
    "imaginary": rf"imag|\bim\b|\b{_SYMBOL} ?im?\b|\bim ?{_SYMBOL}\b|''|\""
    r"|reactance|suscept|^xs?$",
    "real": rf"real|reel|\bre\b|\b{_SYMBOL} ?re?\b|\bre ?{_SYMBOL}\b|'"
    r"|resistance|conductance|^rs?$",
    "phase": r"phase|fase|phz|theta|\bphi\b|angle|\barg\b|\bang|[θφϕ]|\bdeg\b",
    "magnitude": rf"\|.+\||mod\b|modul|\bmag|\b{_SYMBOL}mag|^{_SYMBOL}$"
    r"|\babs|gain|betrag|ampl|impedance|admittance|\bdb",
    "voltage": r"volt|spannung|tension|potential|^bias$|^e(?:we)?$|\w{3} v(?:\(\d+\))?$"
    rf"|^v[- ]sweep$|^[vu](?:[dfacsrgpbe]{{0,2}}|in|out|oc|meas|diode){_NUMBERED}"
    rf"|^{_TERMINAL}v{_NUMBERED}",
    "current": r"curr|strom|courant|corriente|\bamps?\b|\w{3} i(?:\(\d+\))?$"
    rf"|^[ij](?:[dface]|ds|meas|diode|out)?{_NUMBERED}|^{_TERMINAL}i{_NUMBERED}",
}
_BY_UNIT = {
    "V": "voltage",
    "A": "current",
    "Hz": "frequency",
    "rad/s": "frequency",
    "deg": "phase",
    "rad": "phase",
    "dB": "magnitude",
}
ROLES = {
    "diode": ("voltage", "current"),
    "transfer": ("angular frequency", "frequency", "imaginary", "real", "phase", "magnitude"),
}
BASES = {
    "voltage": ("V",),
    "current": ("A",),
    "frequency": ("Hz", "rad/s"),
    "phase": ("deg", "rad"),
    "magnitude": ("ohm", "S", "dB"),
} | dict.fromkeys(("real", "imaginary", "complex"), ("ohm", "S"))


class Column(NamedTuple):
    place: int
    number: int  # as the file has it, counting from 1
    label: str = ""
    role: str = ""
    unit: Unit | None = None
    sign: int = 1
    odd_unit: str = ""  # what stands in the row of units, if it is not understood
    title: str = ""  # such as a temperature, from another row of the header


def bare_name(label: str) -> str:
    """Without its unit and accents, in lower case, and with `AnodeV` as two words."""
    name = re.sub(r"(?<=[a-z]{3})(?=[VI]\b)|(?<=[A-Z]{2}\d)(?=[VI]\b)", " ", split_label(label)[0])
    letters = unicodedata.normalize("NFD", name.lower())
    name = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return re.sub(r"[_.\s]+", " ", name).strip()


def describe_column(table: Table, place: int, label: str, unit_text: str, kind: str) -> Column:
    _, unit = split_label(label)
    cell = table.first_number(place)
    unit = parse_unit(unit_text) or unit
    if isinstance(cell, Quantity):
        unit = unit or parse_unit(cell.base)
    name = bare_name(label)
    negated = re.match(r"-\s*|minus ?|neg(?:ative)? ?", name)
    name = name[negated.end() :] if negated else name
    role = next((each for each in ROLES[kind] if re.search(_NAMES[each], name)), "")
    if role == "angular frequency":
        role, unit = "frequency", unit or parse_unit("rad/s")
    if role == "magnitude" and re.search(r"\bdb|db\b", name):
        unit = parse_unit("dB")
    if not role and unit is None:
        unit = parse_unit(label)
    # A unit outranks a name: `V (A)` is no voltage. The a of ZPlot's `Z'(a)` is no unit at all.
    by_unit = _BY_UNIT.get(unit.base, "") if unit else ""
    if by_unit in ROLES[kind]:
        role = by_unit
    elif unit and role and unit.base not in BASES[role]:
        role, unit = ("" if kind == "diode" or role == "magnitude" else role), None
    if isinstance(cell, complex):
        role = "complex"
    if re.search(_SETTINGS, name) or cell is None:
        role = ""
    odd_unit = "" if unit or not unit_text.strip("-#()[] ") else unit_text
    return Column(
        place,
        table.numbers[place],
        f"{plain(label)} {plain(unit_text)}".strip(),
        role,
        unit,
        -1 if negated else 1,
        odd_unit,
    )


def is_complete(columns: list[Column], kind: str) -> bool:
    roles = {column.role for column in columns}
    needs = [{"complex"}, {"real", "imaginary"}, {"magnitude", "phase"}]
    return (
        {"voltage", "current"} <= roles
        if kind == "diode"
        else "frequency" in roles and any(n <= roles for n in needs)
    )


def read_header(table: Table, kind: str) -> list[Column]:
    """The nearest line of names that explains the table, with the units in a line next to it.

    Failing that it is the nearest line with a text for each column, or no header at all.
    """
    lines = [cells for cells in map(table.header_cells, table.heading) if cells]
    numeric, blank = table.numeric_columns, [""] * table.width

    def is_units(cells: list[str]) -> bool:
        return 2 * sum(parse_unit(cells[c]) is not None for c in numeric) >= len(numeric)

    def columns_of(index: int | None) -> list[Column]:
        names = blank if index is None else lines[index]
        below = [] if index is None else lines[index + 1 :]
        units = next(filter(is_units, below), blank)
        titles = next((cells for cells in below if cells is not units), blank)
        if titles is blank and index and not is_units(lines[index - 1]):
            titles = lines[index - 1]
        return [
            describe_column(table, c, names[c], units[c], kind)._replace(title=plain(titles[c]))
            for c in range(table.width)
        ]

    explained = [i for i in reversed(range(len(lines))) if is_complete(columns_of(i), kind)]
    if explained:
        # A line of units can explain a table alone, but the names above it say more.
        nearest = explained[0]
        return columns_of(
            nearest - 1 if is_units(lines[nearest]) and nearest - 1 in explained else nearest
        )
    names = [
        i
        for i, cells in enumerate(lines)
        if not any(re.fullmatch(r"[-=_*\s]*|[-+\d.,:/ ]+", cells[c]) for c in numeric)
    ]
    is_adjacent = bool(names) and lines[names[-1]] in map(table.header_cells, table.heading[-2:])
    return columns_of(names[-1] if is_adjacent else None)


def role_of(label: str, kind: str) -> str:
    """What a column with this label would be taken for, if it held numbers."""
    numbers = Table([], False, [Row(0, "1", ["1"])], [[1.0]], width=1)
    return describe_column(numbers, 0, label, "", kind).role
