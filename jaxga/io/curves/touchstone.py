"""Touchstone files, through scikit-rf."""

import io
import re
import warnings

import numpy as np

from jaxga.io.curves.measurement import Measurement
from jaxga.io.options import ReadError

_OPTION_LINE = re.compile(r"\s*#\s*[kmg]?hz\s+[syzgh]\s+(?:ri|ma|db)\b", re.IGNORECASE)


def is_touchstone(name: str, lines: list[str]) -> bool:
    return bool(re.search(r"\.([syz]\d+p|ts)$", name, re.IGNORECASE)) or any(
        map(_OPTION_LINE.match, lines[:200])
    )


def read_touchstone(name: str, lines: list[str]) -> list[Measurement]:
    """One curve for each scattering parameter."""
    # Not `skrf.Network`, which first tries to unpickle a file.
    from skrf.io.touchstone import Touchstone

    kept, width = [], 0
    for number, line in enumerate(lines, 1):
        content = line.partition("!")[0].strip()
        if content and content[0] not in "#[":
            try:
                width = width or len([float(word) for word in content.split()])
                np.array(content.split(), float)
            except ValueError:
                raise ReadError(f"line {number}: {content[:40]!r} is not Touchstone data") from None
        kept += [content] * bool(content)
    stream = io.StringIO("\n".join(kept) + "\n")
    suffix = re.search(r"\.([syz]\d+p|ts)$", name.lower())
    stream.name = "file" + (suffix[0] if suffix else ".s1p" if width == 3 else ".s2p")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            hertz, matrices = Touchstone(stream).get_sparameter_arrays()
    except Exception as error:  # scikit-rf lets through whatever its parser raises
        raise ReadError(f"it is not a valid Touchstone file ({error})") from None
    if len(hertz) == 0:
        raise ReadError("it has no data rows")

    def curve(row: int, column: int) -> Measurement:
        label = f"S{row + 1}{column + 1}"
        columns: list[dict[str, object]] = [
            {"role": "frequency", "number": None, "header": "", "unit": "Hz"},
            {"role": "complex", "number": None, "header": label, "unit": ""},
        ]
        return Measurement(hertz, matrices[:, row, column], label, None, columns, [])

    return [curve(row, column) for column, row in np.ndindex(matrices.shape[1:])]
