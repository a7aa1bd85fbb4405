"""Writing SPICE. Only checked names and numbers enter a netlist, never a user's own text."""

import collections
import itertools
import math
import re

HEADING = "* Fitted by jaxga"
_LONGEST_NAME = 48
_RESERVED = ("gnd",)


def identifier(text: str) -> str:
    """Letters, digits and underscores, beginning with a letter."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", str(text)).strip("_")[:_LONGEST_NAME]
    is_usable = name[:1].isalpha() and name.lower() not in _RESERVED
    return name if is_usable else f"fitted_{name}".rstrip("_")


def spelt(value: float) -> str:
    if not math.isfinite(value):
        raise ValueError(f"SPICE cannot take a parameter of {value}")
    return f"{float(value):.17g}"


class Subcircuit:
    """Elements and inner nodes are numbered as they are added."""

    def __init__(self, name: str, *terminals: str) -> None:
        self._name, self._lines = name, [f".subckt {name} {' '.join(terminals)}"]
        self._counts: collections.Counter[str] = collections.Counter()
        self._nodes = (f"n{number}" for number in itertools.count(1))

    def node(self) -> str:
        return next(self._nodes)

    def add(self, letter: str, *fields: str | float) -> str:
        """Returns the element's name."""
        self._counts[letter] += 1
        name = f"{letter}{self._counts[letter]}"
        words = (each if isinstance(each, str) else spelt(each) for each in fields)
        self._lines.append(" ".join([name, *words]))
        return name

    def closed(self, *cards: str) -> list[str]:
        return [*self._lines, *cards, f".ends {self._name}"]
