"""Among many columns that could be a curve, the ones that were measured."""

import re
from collections.abc import Callable

import numpy as np

from jaxga.io.curves.roles import Column, bare_name
from jaxga.io.tables import Table

Layout = tuple[Column, ...]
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
_DERIVED_CURRENT = re.compile(r"\babs|\blog|\bln\b|dens|sqrt|\|.*\||^j\b|gate|leak")
_SET_VOLTAGE = re.compile(r"\bset|source|src|prog|command|cmd|forced|target|applied|sweep")
_QUANTITY = re.compile(r"volt\w*|curr\w*|\b[viu]\b|[^a-z\d]")


def measured_responses(table: Table, layouts: list[Layout]) -> list[Layout]:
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


def measured_pairs(table: Table, volts: list[Column], amps: list[Column]) -> list[Layout] | None:
    """Each current with its voltage; None if the names do not tell."""
    if len(volts) == len(amps) > 1 and len({column.label for column in volts}) == 1:
        return list(zip(volts, amps, strict=True))  # the same pair of names over and over
    volts = _best(volts, lambda column: table.is_constant(column.place))
    amps = _best(amps, lambda column: table.is_constant(column.place))
    amps = _best(amps, lambda column: _DERIVED_CURRENT.search(bare_name(column.label)))
    if len(volts) != len(amps):
        volts = _best(volts, lambda column: "meas" not in column.label.lower())
        amps = _best(amps, lambda column: "meas" not in column.label.lower())
    if len(volts) > len(amps):
        volts = _best(volts, lambda column: _SET_VOLTAGE.search(bare_name(column.label)))
    if len(volts) == len(amps):
        return list(zip(volts, amps, strict=True))
    namesakes = [(v, a) for v in volts for a in amps if _terminal(v) == _terminal(a) != ""]
    if len(volts) == 1:
        return list(namesakes or [(volts[0], each) for each in amps])
    return list(namesakes) or None


def _best(columns: list[Column], is_worse: Callable[[Column], object]) -> list[Column]:
    return [column for column in columns if not is_worse(column)] or columns


def _terminal(column: Column) -> str:
    """Such as "anode" in `AnodeV`."""
    return _QUANTITY.sub("", bare_name(column.label))


def without_repeated_sweep(table: Table, numeric: list[Column]) -> list[Column]:
    """ngspice's `wrdata` writes the sweep again before each vector."""
    if len(numeric) < 4 or len(numeric) % 2:
        return numeric
    first, *others = (table.values(column.place, 1) for column in numeric[::2])
    return numeric[1::2] if all(np.array_equal(first, each) for each in others) else numeric


def frequency_first(table: Table, numeric: list[Column]) -> list[Column]:
    """If only the last of three unnamed columns is evenly stepped, that is the frequency."""

    def unevenness(column: Column) -> float:
        values = table.values(column.place, 1)
        if len(values) < 5 or np.iscomplexobj(values) or not np.all(values > 0):
            return np.inf
        steps = np.diff(values), np.diff(np.log(values))
        return float(min(np.std(each) / max(abs(np.mean(each)), 1e-300) for each in steps))

    is_last = unevenness(numeric[-1]) < 0.1 and unevenness(numeric[0]) > 0.3
    return [numeric[-1], *numeric[:-1]] if is_last else numeric
