"""Models for `jaxga.fit` that draw their bounds from the data. See docs/fitting.md."""

from jaxga.fitting.models.base import Model
from jaxga.fitting.models.diodes import PowerDiode, Shockley, SolarCell
from jaxga.fitting.models.transfer import FirstOrderSum, Rational

__all__ = ["FirstOrderSum", "Model", "PowerDiode", "Rational", "Shockley", "SolarCell"]
