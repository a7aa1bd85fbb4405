"""Models for `jaxga.fit` that draw their bounds from the data. See docs/models.md."""

from jaxga.domains.curves.lorentzian import Lorentzian
from jaxga.domains.diodes.models import (
    DoubleDiode,
    DoubleSolarCell,
    PowerDiode,
    Shockley,
    SolarCell,
    ThermalDiode,
)
from jaxga.domains.responses.circuit import Circuit
from jaxga.domains.responses.rational import Rational
from jaxga.domains.responses.transfer import FirstOrderSum
from jaxga.fitting.model import Model

__all__ = [
    "Circuit",
    "DoubleDiode",
    "DoubleSolarCell",
    "FirstOrderSum",
    "Lorentzian",
    "Model",
    "PowerDiode",
    "Rational",
    "Shockley",
    "SolarCell",
    "ThermalDiode",
]
