"""Temperatures in the headings and columns of a file."""

import re
from typing import NamedTuple

from jaxga.io.units import plain

_ZERO_CELSIUS = 273.15
# Without a unit, a lower number is taken as Celsius and a higher one as kelvin.
_LOWEST_BARE_KELVIN = 200
_NUMBER = r"(?<![\w.])([-+]?\d+(?:[.,]\d+)?)"
_UNIT = r"(?:°\s?|deg(?:rees?)?\.?\s?|o)?(?P<unit>[CF]|(?i:celsius|kelvin)|K)(?![A-Za-zΩ])"
_NAME = r"(?i:temp(?:erature?|eratura)?|t(?:amb|a|j|chuck|sample|set)?)"
_BRACKETED = rf"(?:\s*[(\[/]\s*{_UNIT.replace('unit', 'before')}\s*[)\]]?)?"
_NAMED = re.compile(
    rf"(?<![A-Za-z])(?P<name>{_NAME})\.?{_BRACKETED}[\s:=,;_\"]*([-+]?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)\s*(?:{_UNIT})?(?![\w.])"
)
_BARE = re.compile(rf"{_NUMBER}\s*{_UNIT}")
_COLUMN = re.compile(
    rf"(?:[A-Za-z]+[\s_])?(?P<name>{_NAME})\.?(?:[\s_(\[/]+(?:in\s)?{_UNIT}[)\]]?)?"
)


class Temperature(NamedTuple):
    kelvin: float
    is_unit_assumed: bool

    @property
    def note(self) -> str:
        assumed = " (it has no unit, so that was assumed)" * self.is_unit_assumed
        return f"the file gives a temperature of {self.kelvin:.6g} K{assumed}; see --temperature"


def in_kelvin(value: float, unit: str | None) -> Temperature | None:
    scale = (unit or ("C" if value < _LOWEST_BARE_KELVIN else "K"))[0].upper()
    celsius = {"K": value - _ZERO_CELSIUS, "C": value, "F": (value - 32) / 1.8}[scale]
    kelvin = value if scale == "K" else celsius + _ZERO_CELSIUS
    return Temperature(kelvin, unit is None) if 1 <= kelvin <= 1500 else None


def in_text(text: str, *, is_title: bool) -> Temperature | None:
    """Such as "Temp. 25" or "T = 300 K". A curve's own title may also be just "25 °C" or "300K"."""
    text = plain(text[:300])
    for match in _NAMED.finditer(text):
        unit = match["unit"] or match["before"]
        if unit or match["name"].lower().startswith("temp"):  # a bare t may well be a time
            return in_kelvin(float(match[3].replace(",", ".")), unit)
    for match in _BARE.finditer(text):
        # Elsewhere 10K may be a resistor, and 1C a rate of charge.
        before = text[: match.start()].rstrip()
        is_set_apart = "°" in match[0] or "deg" in match[0] or before.lower().endswith(" at")
        if is_set_apart or (is_title and not before.endswith("=") and match["unit"] != "F"):
            return in_kelvin(float(match[1].replace(",", ".")), match["unit"])
    return None


def column_unit(label: str) -> str | None:
    """None unless the column holds temperatures; then its unit, or ""."""
    match = _COLUMN.fullmatch(plain(label))
    is_clear = match and (match["unit"] or match["name"].lower().startswith("temp"))
    return (match["unit"] or "") if match and is_clear else None
