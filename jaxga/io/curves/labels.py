"""What sets one curve apart from others, such as a die's X and Y: from names, and as columns."""

import numbers
import re
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np

_NUMBER = r"[-+]?\d+(?:\.\d+)?"
_SETTING = re.compile(
    rf"([^\W\d][\w ]{{0,30}}?)\s*(?:\([^()]*\))?\s*[=:]\s*({_NUMBER}(?:e[-+]?\d+)?)(?=$|[,;\s])",
    re.I,
)
_PIECE = re.compile(
    r"([^\W\d_]+)?[_=\s]?((?:(?<![^\W_])-|(?<=[xXyY])-)?\d+(?:\.\d+)?)(?:([^\W\d_]{1,3})(?![^\W_]|-\d))?"
)


def in_text(text: str) -> dict[str, float | str]:
    """Such as "Die X = 3, Die Y = -2"."""
    return {name.strip(): float(value) for name, value in _SETTING.findall(text[:300])}


def in_file_names(names: Sequence[str]) -> list[dict[str, float | str]]:
    """The numbers that differ between the names of some files, as in `W2_X3_Y-1.csv`.

    Each is called after the word before it, or else after its unit.
    """
    found = []
    for name in names:
        own: dict[str, float | str] = {}
        pieces = _PIECE.findall(PurePath(name).stem[:200])
        words = [word for word, _, _ in pieces]
        for place, (word, number, unit) in enumerate(pieces):
            first = next((each for each in words[place::-1] if each), "")
            is_one_of_more = not word or words[place + 1 : place + 2] == [""]
            stem = label = unit or first or "number"
            count = 0
            while label in own or (is_one_of_more and not unit and count == 0):
                label = f"{stem} {(count := count + 1)}"
            own[label] = float(number)
        found.append(own)
    common = [key for key in found[0] if all(key in each for each in found)] if found else []
    telling = [key for key in common if len({each[key] for each in found}) > 1]
    return [{key: each[key] for key in telling} for each in found]


def label_columns(labels: Sequence[Mapping[str, Any]]) -> dict[str, np.ndarray]:
    """Whole numbers, numbers with NaN where one is missing, or else text."""
    columns = {}
    for name in dict.fromkeys(name for each in labels for name in each):
        cells = [each.get(name) for each in labels]
        if all(each is None or isinstance(each, numbers.Real) for each in cells):
            values = np.array(cells, float)
            is_whole = np.all((values == values.round()) & (np.abs(values) < 2**53))
            columns[name] = values.astype(int) if is_whole else values
        else:
            texts = (f"{each:g}" if isinstance(each, float) else str(each) for each in cells)
            columns[name] = np.array(
                ["" if c is None else t for c, t in zip(cells, texts, strict=True)]
            )
    return columns
