"""Equivalent circuits for impedance spectra."""

import collections
import functools
import operator
from collections.abc import Collection
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._core.component import text
from jaxga.domains.responses.elements import ELEMENTS, Node, Parameter, Scales, parse, reciprocal
from jaxga.domains.responses.transfer import ResponseModel, sizes_of
from jaxga.fitting.curves import Curve
from jaxga.fitting.losses import Loss
from jaxga.fitting.model import Params
from jaxga.fitting.spice import Subcircuit
from jaxga.io.curves.measurement import Measurement
from jaxga.io.options import ReadError
from jaxga.problem.space import Space


def _checked(name: str, circuit: Any) -> str:
    if not isinstance(circuit, str):
        raise TypeError(f'{name} must be a string such as "R0-p(R1,C1)", got {circuit!r}')
    parse(circuit)
    return "".join(circuit.split())


class Circuit(ResponseModel):
    """An equivalent circuit in impedance.py's notation. x is in hertz, and y the impedance.

    The elements are R, C, L, CPE, the Warburg elements W, Wo and Ws, the Gerischer elements G and
    Gs, and the transmission lines T and TLMQ. An element with several parameters numbers them, as
    in `CPE1_0` and `CPE1_1`. Parts that could swap places come in order of rising time constant.
    """

    circuit: str = text("R0-p(R1,C1)", "`-` joins in series, and `p(a,b)` in parallel.", _checked)

    name = "circuit"
    shortfall = "the circuit may lack an element"

    @property
    def units(self) -> dict[str, str]:  # type: ignore[override]
        return {name: each.unit for name, each in self._parameters().items()}

    def formula(self, x: Array, params: Params) -> Array:
        return _impedance(parse(self.circuit), 2 * jnp.pi * x, params)

    def genes(self) -> dict[str, Any]:
        return {name: each.gene for name, each in self._parameters().items()}

    def can_use(self, curve: Curve, loss: Loss) -> np.ndarray:
        return super().can_use(curve, loss) & (curve.x.reshape(len(curve.y), -1)[:, 0] != 0)

    def bounds(self, curve: Curve) -> dict[str, tuple[float, ...]]:
        scales = Scales(np.array(sizes_of(curve)), 2 * np.pi * curve.x[[0, -1]])
        return {name: each.bounds(scales) for name, each in self._parameters().items()}

    def axes(self, data: Measurement) -> tuple[np.ndarray, np.ndarray]:
        if data.quantity == "S":
            raise ValueError(
                "a circuit is fitted to an impedance, and this is a scattering parameter; read "
                'it with parameter="Z"'
            )
        with np.errstate(all="ignore"):
            return data.x, 1 / data.y if data.quantity == "Y" else data.y

    def inspect(self, data: Measurement) -> None:
        if data.quantity == "S":
            raise ReadError("a circuit is fitted to an impedance; pass --parameter Z")
        super().inspect(data)
        data.notes += ["the admittance was turned into an impedance"] * (data.quantity == "Y")

    def canonical_order(
        self, space: Space, values: np.ndarray, declared: Collection[str], shared: Collection[str]
    ) -> np.ndarray:
        order = np.tile(np.arange(space.size), (len(values), 1))
        places, rows = {name: i for i, name in enumerate(space.names)}, np.arange(len(values))

        def names_in(part: Node) -> list[str]:
            return [name for each in part.elements(by_shape=True) for name in each.parameters]

        def sort(node: Node) -> None:
            alike = collections.defaultdict(list)
            for member in node.members:
                sort(member)
                if not {*declared, *shared} & set(names_in(member)):
                    alike[member.shape].append(member)
            for twins in (each for each in alike.values() if len(each) > 1):
                now = dict(zip(places, values[rows[:, None], order].T, strict=True))
                sequence = np.argsort([_slowness(each, now) for each in twins], 0, kind="stable").T
                columns = np.array([[places[name] for name in names_in(each)] for each in twins])
                order[:, columns] = order[rows[:, None, None], columns[sequence]]

        sort(parse(self.circuit))
        return order

    def netlist(self, params: Params, name: str) -> list[str]:
        circuit, net = parse(self.circuit), Subcircuit(name, "p1", "ref")
        if beyond := [each.name for each in circuit.elements() if each.kind not in ("R", "C", "L")]:
            raise ValueError(
                f"SPICE has no element for {', '.join(beyond)}; fit a Rational model to export "
                "this spectrum"
            )

        def place(node: Node, start: str, end: str) -> None:
            if not node.members:
                net.add(node.kind, start, end, params[node.name])
            for number, member in enumerate(node.members, 1):
                is_last = node.kind == "parallel" or number == len(node.members)
                place(member, start, joint := end if is_last else net.node())
                start = start if is_last else joint

        place(circuit, "p1", "ref")
        return [f"* {self.circuit}", *net.closed()]

    def _parameters(self) -> dict[str, Parameter]:
        return {
            name: each
            for element in parse(self.circuit).elements()
            for name, each in zip(
                element.parameters, ELEMENTS[element.kind].parameters, strict=True
            )
        }


def _impedance(node: Node, rates: Array, params: Params) -> Array:
    if not node.members:
        return ELEMENTS[node.kind].impedance(rates, *(params[name] for name in node.parameters))
    members = [_impedance(member, rates, params) for member in node.members]
    if node.kind == "series":
        return functools.reduce(operator.add, members)
    return reciprocal(functools.reduce(operator.add, map(reciprocal, members)))


def _slowness(part: Node, params: Params) -> np.ndarray:
    """The logarithm of a time constant of the part, or of its first parameter if it has none."""
    first: dict[str, list[np.ndarray]] = {}
    for element in part.elements(by_shape=True):
        first.setdefault(element.kind, [params[name] for name in element.parameters])
    with np.errstate(all="ignore"):
        if "R" in first and (storing := first.get("C") or first.get("CPE")):
            return np.log(first["R"][0] * storing[0]) / (storing[1] if storing[1:] else 1)
        if "R" in first and "L" in first:
            return np.log(first["L"][0] / first["R"][0])
        for kind, values in first.items():
            for value, parameter in zip(values, ELEMENTS[kind].parameters, strict=True):
                if parameter.unit == "s":
                    return np.log(value)
        return np.log(next(iter(first.values()))[0])
