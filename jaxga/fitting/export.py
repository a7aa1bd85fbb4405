"""A fit as a SPICE netlist, and a fitted response as a network that may or may not be passive."""

import math
from typing import TYPE_CHECKING

import numpy as np

from jaxga._core import checks
from jaxga._core.modes import warn_user
from jaxga.fitting.models import passivity, realisation
from jaxga.fitting.models.base import Model
from jaxga.fitting.models.netlist import HEADING, identifier
from jaxga.fitting.models.realisation import Network
from jaxga.fitting.models.transfer import TransferFunction

if TYPE_CHECKING:
    from jaxga.fitting.outcome import Fit


def to_spice(fit: "Fit", name: str, quantity: str | None, ports: int | None) -> str:
    members = members_of(fit)
    for index, each in enumerate(members):
        if each.details.is_void:
            raise ValueError(f"{f'curve {index}' if fit.shape else 'it'} is a {each.fault}")
    lines = [HEADING, *definitions(members, identifier(name), quantity, ports), ""]
    if poor := next((each for each in members if each.is_poor), None):
        warn_user(f"exporting a {poor.fault}")
        lines.insert(1, "* WARNING: this is a poor fit of its data")
    return "\n".join(lines)


def definitions(
    members: list["Fit"], name: str, quantity: str | None, ports: int | None
) -> list[str]:
    first = members[0]
    if not isinstance(first.model, Model):
        raise ValueError("SPICE cannot express a Python function; fit a built-in model")
    if isinstance(first.model, TransferFunction):
        networks = _networks(members, quantity, ports)
        blocks = list(map(realisation.subcircuit, networks, _numbered(name, len(networks))))
    elif quantity or ports:
        raise ValueError("quantity= and ports= apply only to Rational and FirstOrderSum")
    else:
        is_one_device = first.model.follows_temperature and set(first.shared) == set(first.names)
        names = _numbered(name, 1 if is_one_device else len(members))
        blocks = [m.model.netlist(m.params, own) for m, own in zip(members, names, strict=False)]
    return [line for block in blocks for line in block]


def passivity_violations(
    members: list["Fit"], quantity: str | None, ports: int | None
) -> list[tuple[float, float]]:
    if not isinstance(members[0].model, TransferFunction):
        raise ValueError("passivity is checked for Rational and FirstOrderSum")
    networks = _networks(members, quantity, ports)
    if len(networks) > 1:
        raise ValueError("these curves are not one multiport; pass ports=, or take one as fit[i]")
    if networks[0].quantity == "gain":
        raise ValueError('say whether the response is "S", "Y" or "Z"')
    return passivity.violations(networks[0])


def members_of(fit: "Fit") -> list["Fit"]:
    members = list(fit) if fit.shape else [fit]
    for index, each in enumerate(members):
        if not (each.success or each.is_poor):
            raise ValueError(f"{f'curve {index}' if fit.shape else 'it'} has no fit: {each.fault}")
    return members


def _numbered(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}_{number}" for number in range(count)]


def is_whole_matrix(members: list["Fit"]) -> bool:
    """Whether these are all the entries of one Touchstone file."""
    if (references := members[0].details.references) is None:
        return False
    entries = [each.details.entry for each in members]
    return None not in entries and sorted(entries) == list(np.ndindex((len(references),) * 2))


def _networks(members: list["Fit"], quantity: str | None, ports: int | None) -> list[Network]:
    if quantity is not None:
        checks.one_of("quantity", quantity, ("Z", "Y", "S", "gain"))
    if ports is not None and len(members) != checks.whole_number("ports", ports, 1) ** 2:
        raise ValueError(f"{ports} port(s) need {ports**2} curve(s), not {len(members)}")
    if is_whole_matrix(members):
        return [_network(sorted(members, key=lambda each: each.details.entry), quantity)]
    return [_network(members, quantity)] if ports else [_network([m], quantity) for m in members]


def _network(members: list["Fit"], quantity: str | None) -> Network:
    details, ports = members[0].details, math.isqrt(len(members))
    row, column = details.entry or (0, 0)
    is_transmission = ports == 1 and row != column
    quantity = quantity or ("" if is_transmission else details.quantity) or "gain"
    if quantity == "gain" and ports > 1:
        raise ValueError('say whether the matrix is "S", "Y" or "Z"')
    references = np.full(ports, 50.0)
    if details.references is not None:
        references = details.references[row : row + ports]
    params = [each.params for each in members]
    return Network(
        quantity, [params[i * ports : (i + 1) * ports] for i in range(ports)], references
    )
