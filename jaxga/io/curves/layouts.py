"""Which columns of a table form each curve."""

import re

import numpy as np

from jaxga.io.curves import choosing
from jaxga.io.curves.choosing import Layout
from jaxga.io.curves.roles import BASES, Column, bare_name, is_complete, role_of
from jaxga.io.options import ReadError, ReadOptions
from jaxga.io.tables import Table
from jaxga.io.units import parse_unit, split_label

_FORMAT_ROLES = {
    "re-im": ("real", "imaginary"),
    "re-negim": ("real", "imaginary"),
    "mag-phase": ("magnitude", "phase"),
    "db-phase": ("magnitude", "phase"),
}
UNNAMED_DIODE = "no column names were recognised; taking voltage, then current"
UNNAMED_RESPONSE = "no column names were recognised; taking frequency, real part, imaginary part"
_OTHER_QUANTITY = re.compile(
    r"(?:(?:\w+ )?(?:time|timestamp|zeit|temps?|temperature?|index)|(?:data )?point)(?: ?[(\[/].*)?"
)
# What the names of two response columns may say, if the form is to be clear.
_RESPONSE_ROLES = [
    ["", ""],
    ["real", ""],
    ["", "imaginary"],
    ["", "phase"],
    *(list(roles[::step]) for roles in _FORMAT_ROLES.values() for step in (1, -1)),
]


def named_layouts(
    table: Table, columns: list[Column], kind: str, options: ReadOptions
) -> list[Layout]:
    """The curves that the header describes."""
    if not is_complete(columns, kind):
        return []

    def having(role: str) -> list[Column]:
        return [column for column in columns if column.role == role]

    if kind == "diode":
        volts, amps = having("voltage"), having("current")
        if (pairs := choosing.measured_pairs(table, volts, amps)) is None:
            raise ReadError(
                f"it has {_listed(volts + amps)}; name the voltage and the current with --columns"
            )
        return pairs

    forms = [("complex",), ("real", "imaginary"), ("magnitude", "phase")]
    wanted = _FORMAT_ROLES.get(options.format or "")
    form = next(f for f in sorted(forms, key=lambda f: f != wanted) if all(map(having, f)))
    if len(form) == 1:
        responses: list[Layout] = [(column,) for column in having("complex")]
    elif len(having(form[0])) == len(having(form[1])):
        responses = list(zip(*map(having, form), strict=True))
    else:  # such as a magnitude both in ohms and in decibels
        responses = [
            (min(having(form[0]), key=lambda c: abs(c.place - last.place + 0.5)), last)
            for last in having(form[1])
        ]

    def frequency_for(response: Layout) -> Column:
        before = [column for column in having("frequency") if column.place < response[0].place]
        return before[-1] if before else having("frequency")[0]

    layouts = [(frequency_for(response), *response) for response in responses]
    return [
        _in_format(each, options.format) for each in choosing.measured_responses(table, layouts)
    ]


def left_out(columns: list[Column], layouts: list[Layout]) -> list[str]:
    """A note on the columns that look like part of a curve, but are in none."""
    used = {column.place for layout in layouts for column in layout}
    spare = [column for column in columns if column.role and column.place not in used]
    return [f"{_listed(spare)} were left out; --columns chooses others"] if spare else []


def chosen_layouts(columns: list[Column], kind: str, options: ReadOptions) -> list[Layout]:
    """The curves that --columns names, or none if this table lacks them."""
    layouts = []
    for names in options.columns:
        found = [_find(columns, name) for name in names]
        layout = tuple(column for column in found if column is not None)
        if len(layout) < len(names):
            return []
        layouts.append(_by_position(layout, kind, options))
    return layouts


def unnamed_layout(
    table: Table, columns: list[Column], kind: str, options: ReadOptions
) -> tuple[Layout, list[str]]:
    """The one curve of a table whose header is absent or not understood, and what was assumed."""
    numeric = [columns[place] for place in table.numeric_columns]
    size = 2 if kind == "diode" or any(column.role == "complex" for column in numeric) else 3
    counter = table.values(numeric[0].place, 1) if len(numeric) == size + 1 else None
    if counter is not None and counter[0] in (0, 1) and np.all(np.diff(counter) == 1):
        numeric = numeric[1:]
    notes = []
    if kind == "diode" and len(vectors := choosing.without_repeated_sweep(table, numeric)) == size:
        notes = [f"{_listed(numeric[::2])} repeat the sweep, and were left out"] * (
            vectors != numeric
        )
        numeric = vectors
    found = {column.role for column in numeric}
    if kind == "transfer" and "frequency" in found and len(numeric) == 2 < size:
        lacking = "imaginary part" if "real" in found else "phase"
        raise ReadError(
            f"line {table.rows[0].line}: the {lacking} is missing; a transfer function is fitted "
            "to a magnitude with its phase, or to a real and an imaginary part"
        )
    if len(numeric) != size:
        wanted = "a voltage and a current" if kind == "diode" else "a frequency and a response"
        raise ReadError(
            f"line {table.rows[0].line}: cannot tell which of {_listed(numeric)} are {wanted}; "
            "name them with --columns"
        )
    _refuse_stand_ins(table, columns, numeric, kind)
    roles = [column.role for column in numeric]
    if kind == "diode":
        if "voltage" in roles[1:] or roles[0] == "current":
            numeric.reverse()
        note = [] if any(roles) else [UNNAMED_DIODE]
        return _by_position(tuple(numeric), kind, options), notes + note
    if not any(roles) and (turned := choosing.frequency_first(table, numeric)) != numeric:
        numeric, notes = (
            turned,
            ["the last column is evenly stepped, so it is taken as the frequency"],
        )
    if size == 3 and not options.format and roles[1:] not in _RESPONSE_ROLES:
        raise ReadError(
            f"line {table.rows[0].line}: cannot tell what {_listed(numeric[1:])} hold; "
            "say so with --format"
        )
    is_known = size == 2 or options.format or any(roles[1:])
    return _by_position(tuple(numeric), kind, options), notes + [UNNAMED_RESPONSE] * (not is_known)


def _refuse_stand_ins(table: Table, columns: list[Column], taken: list[Column], kind: str) -> None:
    """A column may be taken by its position only if the header does not say otherwise."""
    roles, line = {column.role for column in taken}, table.rows[0].line
    labels = [column.label for column in columns if column.place not in table.numeric_columns]
    if table.heading and not table.is_spaced and any(column.label for column in taken):
        labels += table.heading[-1].texts[table.width :]  # an empty last column was cut off
    for label in labels:
        if "" in roles and (role := role_of(label, kind)) and role not in roles:
            raise ReadError(
                f"line {line}: {label[:30]!r} should hold the {role}, but has no numbers that can "
                "be read; is it empty, or does the file mix decimal commas and points?"
            )
    for column in taken:
        if not column.role and _OTHER_QUANTITY.fullmatch(bare_name(column.label)):
            raise ReadError(
                f"line {line}: {column.label[:30]!r} is no part of the curve, so a column is "
                "missing; to use it all the same, name it with --columns"
            )


def _find(columns: list[Column], name: str) -> Column | None:
    if re.fullmatch(r"\d+", name):
        return next((column for column in columns if column.number == int(name)), None)
    spellings = [(c, {c.label.lower(), split_label(c.label)[0].lower()}) for c in columns]
    return next((column for column, known in spellings if name.lower() in known), None)


def _by_position(layout: Layout, kind: str, options: ReadOptions) -> Layout:
    given = tuple(column.role for column in layout[1:])
    if kind == "diode":
        roles: tuple[str, ...] = ("voltage", "current")
    elif given == ("complex",):
        roles = ("frequency", "complex")
    else:
        if given in (("imaginary", "real"), ("phase", "magnitude")) and not options.format:
            layout = (layout[0], layout[2], layout[1])
        is_polar = "phase" in given
        roles = (
            "frequency",
            *_FORMAT_ROLES[options.format or ("mag-phase" if is_polar else "re-im")],
        )
    if len(layout) != len(roles):
        raise ReadError(f"--columns needs {len(roles)} for each curve: {', '.join(roles)}")
    fitted = tuple(
        column._replace(
            role=role, unit=column.unit if column.unit and column.unit.base in BASES[role] else None
        )
        for column, role in zip(layout, roles, strict=True)
    )
    return _in_format(fitted, options.format)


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


def _listed(columns: list[Column]) -> str:
    shown = [
        f"{column.number} {column.label[:30]!r}" if column.label else str(column.number)
        for column in columns[:12]
    ]
    return "the columns " + ", ".join(shown) + ", ..." * (len(columns) > 12)
