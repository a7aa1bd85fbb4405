"""Which columns of a table are a frequency and its response."""

import re
from typing import ClassVar

import numpy as np

from jaxga.domains.responses.structure import FAR_BETTER, is_conjugated, low_order_error
from jaxga.domains.responses.touchstone import is_touchstone, read_touchstone
from jaxga.io.curves.columns import (
    Column,
    Layout,
    Reading,
    Role,
    bare_name,
    listed,
    numeric_columns,
    refuse_stand_ins,
)
from jaxga.io.curves.measurement import Measurement
from jaxga.io.options import FORMATS, ReadError, ReadOptions
from jaxga.io.tables import Table
from jaxga.io.units import Unit, parse_unit

_PARTS = re.compile(
    r"imag\w*|real\w*|reel\w*|phase|phz|angle|theta|magnitude|mod\w*|mag|\b(?:re|im|abs|arg|db|deg)\b"
    r"|part|of|[^a-zα-ω\d]"
)
# What the letters that are left of a name stand for, from the likeliest response on.
_STANDING = (
    r"z\d*|z[ri]|z?[ab]|[rx]s?|impedance\d*|resistance|reactance",
    r"z(?:we|ce|wece|raw)\d*|y\d*|y[ri]|admittance\d*|conductance|susceptance",
    None,  # any other name
    r"[ei]\d*|[ei](?:we|ce|ac|dc)|aux\w*|c[sp]?\d*|m\d*|l[sp]?|ε|σ|eps\w*|sigma|perm\w*|capac\w*"
    r"|conductivity|resistivity|ulus",
)


_UNNAMED = "no column names were recognised; taking frequency, real part, imaginary part"
_SYMBOL = r"(?:[zyh]|s\d\d)"
_ANGULAR = r"omega|angular|^[wω]$"
_IMAGINARY = rf"imag|\bim\b|\b{_SYMBOL} ?im?\b|\bim ?{_SYMBOL}\b|''|\"|reactance|suscept|^xs?$"
_REAL = rf"real|reel|\bre\b|\b{_SYMBOL} ?re?\b|\bre ?{_SYMBOL}\b|'|resistance|conductance|^rs?$"
_PHASE = r"phase|fase|phz|theta|\bphi\b|angle|\barg\b|\bang|[θφϕ]|\bdeg\b"
_MAGNITUDE = (
    rf"\|.+\||mod\b|modul|\bmag|\b{_SYMBOL}mag|^{_SYMBOL}$"
    r"|\babs|gain|betrag|ampl|impedance|admittance|\bdb"
)
_FORMS: tuple[tuple[str, ...], ...] = (("complex",), ("real", "imaginary"), ("magnitude", "phase"))
_FORMAT_ROLES = {name: _FORMS[2 if name.endswith("phase") else 1] for name in FORMATS}
# What the names of two response columns may say, if the form is to be clear.
_CLEAR_ROLES = [("", ""), ("real", ""), ("", "imaginary"), ("", "phase")]
_CLEAR_ROLES += [(form[first], form[1 - first]) for form in _FORMS[1:] for first in (0, 1)]


class ResponseReading(Reading):
    name, wanted, swept = "transfer", "a frequency and a response", "frequency"
    roles: ClassVar[dict[str, Role]] = {
        "frequency": Role(rf"{_ANGULAR}|\bfr[e]?[qc]|^f\d*$", ("Hz", "rad/s"), "frequency", "Hz"),
        "imaginary": Role(_IMAGINARY, ("ohm", "S"), "response"),
        "real": Role(_REAL, ("ohm", "S"), "response"),
        "phase": Role(_PHASE, ("deg", "rad"), "phase", "deg"),
        "magnitude": Role(_MAGNITUDE, ("ohm", "S", "dB"), "response"),
        "complex": Role("(?!)", ("ohm", "S"), "response"),  # only its cells show that
    }
    role_of_unit: ClassVar[dict[str, str]] = {
        "Hz": "frequency",
        "rad/s": "frequency",
        "deg": "phase",
        "rad": "phase",
        "dB": "magnitude",
    }
    ranges: ClassVar[dict[str, str]] = {"frequency": "x"}

    def own_format(
        self, name: str, lines: list[str], options: ReadOptions
    ) -> list[Measurement] | None:
        return read_touchstone(name, lines, options) if is_touchstone(name, lines) else None

    def role_and_unit(self, name: str, label: str, unit: Unit | None) -> tuple[str, Unit | None]:
        if re.search(_ANGULAR, name):
            unit = unit or parse_unit("rad/s")
        elif (
            re.search(r"\bdb|db\b", name)
            and super().role_and_unit(name, "", None)[0] == "magnitude"
        ):
            unit = parse_unit("dB")
        return super().role_and_unit(name, label, unit)

    def as_unit_says(self, role: str, unit: Unit | None) -> tuple[str, Unit | None]:
        """The a of ZPlot's `Z'(a)` is no unit at all."""
        told, unit = super().as_unit_says(role, unit)
        return told or role * (role != "magnitude"), unit

    def is_complete(self, columns: list[Column]) -> bool:
        roles = {column.role for column in columns}
        return "frequency" in roles and any(roles >= set(form) for form in _FORMS)

    def named_layouts(
        self, table: Table, columns: list[Column], options: ReadOptions
    ) -> list[Layout]:
        def having(role: str) -> list[Column]:
            return [column for column in columns if column.role == role]

        wanted = _FORMAT_ROLES.get(options.format or "")
        form = next(f for f in sorted(_FORMS, key=lambda f: f != wanted) if all(map(having, f)))
        if len(having(form[0])) == len(having(form[-1])):
            responses: list[Layout] = list(zip(*map(having, form), strict=True))
        else:  # such as a magnitude both in ohms and in decibels
            responses = [
                (min(having(form[0]), key=lambda c: abs(c.place - last.place + 0.5)), last)
                for last in having(form[-1])
            ]

        def frequency_for(response: Layout) -> Column:
            before = [column for column in having("frequency") if column.place < response[0].place]
            return before[-1] if before else having("frequency")[0]

        layouts = [(frequency_for(response), *response) for response in responses]
        return [_in_format(each, options.format) for each in _measured_responses(table, layouts)]

    def unnamed_layouts(
        self, table: Table, columns: list[Column], options: ReadOptions
    ) -> tuple[list[Layout], list[str]]:
        size = 2 if any(columns[place].role == "complex" for place in table.numeric_columns) else 3
        numeric, line = numeric_columns(table, columns, size), table.rows[0].line
        roles, notes = tuple(column.role for column in numeric), []
        if "frequency" in roles and len(numeric) == 2 < size:
            raise ReadError(
                f"line {line}: the {'imaginary part' if 'real' in roles else 'phase'} is missing; "
                "a transfer function is fitted to a magnitude with its phase, or to a real and an "
                "imaginary part"
            )
        self.require_count(table, numeric, size)
        refuse_stand_ins(table, columns, numeric, self)
        if not any(roles) and (turned := _frequency_first(table, numeric)) != numeric:
            notes = ["the last column is evenly stepped, so it is taken as the frequency"]
            numeric = turned
        if size == 3 and not options.format and roles[1:] not in _CLEAR_ROLES:
            raise ReadError(
                f"line {line}: cannot tell what {listed(numeric[1:])} hold; say so with --format"
            )
        is_known = size == 2 or options.format or any(roles[1:])
        return [self.by_position(tuple(numeric), options)], notes + [_UNNAMED] * (not is_known)

    def by_position(self, layout: Layout, options: ReadOptions) -> Layout:
        given = tuple(column.role for column in layout[1:])
        if given in (("imaginary", "real"), ("phase", "magnitude")) and not options.format:
            layout = (layout[0], layout[2], layout[1])
        form = _FORMAT_ROLES[options.format or ("mag-phase" if "phase" in given else "re-im")]
        roles = ("frequency", *(given if given == ("complex",) else form))
        return _in_format(self.in_roles(layout, roles), options.format)

    def curve_of(
        self, table: Table, layout: Layout, values: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        def refuse_negative(numbers: np.ndarray, fault: str) -> None:
            if (numbers < 0).any():
                raise ReadError(f"line {table.rows[int(np.argmax(numbers < 0))].line}: {fault}")

        x, y, *second = values
        if not layout[0].label:
            advice = "so it is no frequency; give the order with --columns"
            refuse_negative(x, f"column {layout[0].number} is negative, {advice}")
        with np.errstate(all="ignore"):
            if layout[-1].role != "phase":
                return x, y + 1j * second[0] if second else y
            if layout[1].unit is not None and layout[1].unit.base == "dB":
                y = 10 ** (y / 20)
            refuse_negative(
                y, "a magnitude is negative; if it is in decibels, pass --format db-phase"
            )
            return x, y * np.exp(1j * np.radians(second[0]))

    def along(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.log(np.abs(x))


def _in_format(layout: Layout, format: str | None) -> Layout:
    if format is None or len(layout) != 3:
        return layout
    frequency, first, second = layout
    is_in_decibels = first.unit is not None and first.unit.base == "dB"
    unit = parse_unit("dB") if format == "db-phase" else None if is_in_decibels else first.unit
    sign = second.sign if format.endswith("phase") else -1 if format == "re-negim" else 1
    roles = _FORMAT_ROLES[format]
    second_unit = second.unit if second.role == roles[1] else None
    return (
        frequency,
        first._replace(role=roles[0], unit=unit),
        second._replace(role=roles[1], sign=sign, unit=second_unit),
    )


def conjugate_note(curve: Measurement, order: int | None) -> list[str]:
    if not is_conjugated(curve.x, curve.y, order):
        return []
    as_read, conjugated = (
        low_order_error(curve.x, curve.y, order),
        low_order_error(curve.x, curve.y.conj(), order),
    )
    return [
        f"the conjugate of these data fits far better (relative error {conjugated:.2g} against "
        f"{as_read:.2g}), so the imaginary part may have the wrong sign; --conjugate reverses it"
    ]


def check_response_form(data: Measurement) -> None:
    """Refuse to take unnamed columns as real and imaginary parts if they look polar."""
    if _UNNAMED not in data.notes:
        return

    def either_sign(y: np.ndarray) -> float:
        return min(low_order_error(data.x, y), low_order_error(data.x, y.conj()))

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
    if errors and FAR_BETTER * min(errors.values()) < either_sign(data.y):
        likeliest = min(errors, key=lambda name: errors[name])
        raise ReadError(
            f"{data.first_line}: the columns have no names, and look like a magnitude and a phase; "
            f"say what they are with --format {likeliest} or --format re-im"
        )


def _measured_responses(table: Table, layouts: list[Layout]) -> list[Layout]:
    """Not the raw phasors, what is derived from the response, or a channel that is empty."""
    filled = [each for each in layouts if not all(map(table.is_constant, _places(each[1:])))]
    standings = [_standing(layout[1]) for layout in filled]
    best = [each for each, rank in zip(filled, standings, strict=True) if rank == min(standings)]
    return best or layouts


def _places(columns: Layout) -> list[int]:
    return [column.place for column in columns]


def _standing(column: Column) -> int:
    symbol = _PARTS.sub("", bare_name(column.label))
    ranks = (i for i, names in enumerate(_STANDING) if names and re.fullmatch(names, symbol))
    return next(ranks, _STANDING.index(None))


def _frequency_first(table: Table, numeric: list[Column]) -> list[Column]:
    """If only the last of three unnamed columns is evenly stepped, that is the frequency."""

    def unevenness(column: Column) -> float:
        values = table.values(column.place, 1)
        if len(values) < 5 or np.iscomplexobj(values) or not np.all(values > 0):
            return np.inf
        steps = np.diff(values), np.diff(np.log(values))
        return float(min(np.std(each) / max(abs(np.mean(each)), 1e-300) for each in steps))

    is_last = unevenness(numeric[-1]) < 0.1 and unevenness(numeric[0]) > 0.3
    return [numeric[-1], *numeric[:-1]] if is_last else numeric
