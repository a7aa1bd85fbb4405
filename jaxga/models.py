"""Models for `jaxga.fit` that draw their bounds from the data. See docs/models.md."""

from jaxga.fitting.models.base import Model
from jaxga.fitting.models.circuit import Circuit
from jaxga.fitting.models.diodes import PowerDiode
from jaxga.fitting.models.junction_models import (
    DoubleDiode,
    DoubleSolarCell,
    Shockley,
    SolarCell,
    ThermalDiode,
)
from jaxga.fitting.models.rational import Rational
from jaxga.fitting.models.transfer import FirstOrderSum

__all__ = [
    "Circuit",
    "DoubleDiode",
    "DoubleSolarCell",
    "FirstOrderSum",
    "Model",
    "PowerDiode",
    "Rational",
    "Shockley",
    "SolarCell",
    "ThermalDiode",
]
