"""Fitted files as one SPICE library."""

from pathlib import PurePath

from jaxga.fitting.export import definitions
from jaxga.fitting.files.entries import Entry, networks
from jaxga.fitting.models.netlist import HEADING, identifier


def as_library(entries: list[Entry]) -> str:
    """A model for each success, named after its file and curve."""
    groups = list(networks(entries))
    if not groups:
        raise ValueError("there is no successful fit to write for SPICE")
    first = groups[0][0].fit
    assert first is not None
    is_one_device = first.model.follows_temperature and set(first.shared) == set(first.names)
    lines, taken = [HEADING], set()
    for members in groups[:1] if is_one_device else groups:
        entry = members[0]
        curve = entry.data.name if entry.data and len(members) == 1 and not is_one_device else ""
        name = stem = identifier(f"{PurePath(entry.file).stem} {curve}")
        number = 1
        while name.lower() in taken:  # SPICE ignores case
            name = f"{stem}_{(number := number + 1)}"
        taken.add(name.lower())
        lines += definitions([each.fit for each in members if each.fit], name, None, None)
    return "\n".join([*lines, ""])


def is_library(start: bytes) -> bool:
    """Whether a file that begins so was written by `as_library`, and may be replaced."""
    return not start or start.startswith(HEADING.encode())
