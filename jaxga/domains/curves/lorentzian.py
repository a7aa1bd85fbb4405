"""A resonance's peak or dip."""

from typing import Any

import numpy as np
from jax import Array

from jaxga._core.component import option
from jaxga.domains.base import BuiltIn
from jaxga.fitting.curves import Curve
from jaxga.fitting.model import Params
from jaxga.problem.genes import Log, Real


class Lorentzian(BuiltIn):
    """`height / (1 + (2 (x - center) / fwhm)²)`; a dip has a negative height."""

    baseline: bool = option(False, "Add a constant.")

    name = "lorentzian"
    linear = ("height", "baseline")

    def formula(self, x: Array, params: Params) -> Array:
        offset = 2 * (x - params["center"]) / params["fwhm"]
        return params["height"] / (1 + offset**2) + params.get("baseline", 0)

    def genes(self) -> dict[str, Any]:
        genes = {"height": Real(0, 1), "center": Real(0, 1), "fwhm": Log(1, 1)}
        return genes | ({"baseline": Real(0, 1)} if self.baseline else {})

    def bounds(self, curve: Curve) -> dict[str, tuple[float, ...]]:
        span, size = np.ptp(curve.x), np.abs(curve.y).max()
        return dict.fromkeys(self.linear, (-100 * size, 100 * size, size)) | {
            "center": (curve.x.min() - span / 2, curve.x.max() + span / 2),
            "fwhm": (np.diff(np.unique(curve.x)).min(initial=span) / 2, 10 * span),
        }

    def guess(self, curve: Curve) -> Params:
        level = np.median(curve.y) * self.baseline
        height = (rest := curve.y - level)[top := np.abs(rest).argmax()]
        width = np.ptp(curve.x) * np.mean(rest / height > 0.5)
        known = {"height": height, "center": curve.x[top], "fwhm": width, "baseline": level}
        return {name: known[name] for name in self.genes()}
