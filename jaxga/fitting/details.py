"""What is known of one curve beyond its numbers, and what was done to it."""

import dataclasses
from typing import Any

import numpy as np

from jaxga.fitting.curves import Curve

# What `as_measured=` can leave alone.
MENDINGS = ("signs", "clipping", "floor")


@dataclasses.dataclass(frozen=True, eq=False)
class Details:
    """Most curves share one instance with nothing in it.

    Attributes:
        remarks: Notes for the user, which name options as the command's flags.
        signs: What x and y were multiplied by before the fit.
        left_out: Rows of the given curve that were not fitted, under the reason.
        knee: The size of y below which absolute noise outweighs relative noise; 0 if none was seen.
        noise: The deviation of that absolute noise.
        offset: The constant that the instrument added to y.
        log_scale: What the noise floor's weights add to -2 times the log-likelihood.
        objection: Why the fit is poor however small its residuals are.
        is_void: The objection is such that the parameters mean nothing.
        suspicion: The likely cause, should the residuals be large.
        temperature: In kelvin, if the curve has its own.
        quantity: "S", "Y" or "Z", if the file says what the response is.
        entry: The row and column of a multiport's matrix, from 0.
        references: The reference resistance of each port.
    """

    remarks: tuple[str, ...] = ()
    signs: tuple[int, int] = (1, 1)
    left_out: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    knee: float = 0.0
    noise: float = 0.0
    offset: float = 0.0
    log_scale: float = 0.0
    objection: str = ""
    suspicion: str = ""
    temperature: float | None = None
    quantity: str = ""
    entry: tuple[int, int] | None = None
    references: np.ndarray | None = None
    is_void: bool = False

    def voided(self, objection: str) -> "Details":
        """The first reason that was found stands."""
        return self if self.is_void else self.noting(objection=objection, is_void=True)

    def noting(self, *remarks: str, **changes: Any) -> "Details":
        return dataclasses.replace(self, remarks=(*self.remarks, *remarks), **changes)

    @property
    def rows_left_out(self) -> int:
        return sum(map(len, self.left_out.values()))

    def applied(self, curve: Curve) -> Curve:
        """The curve with its signs mended, and without the rows that are left out."""
        if self.signs != (1, 1):
            curve = Curve(self.signs[0] * curve.x, self.signs[1] * curve.y, curve.weights)
        if self.left_out:
            rows = np.concatenate(list(self.left_out.values()))
            curve = curve.subset(np.delete(np.arange(len(curve.y)), rows))
        return curve


NOTHING = Details()
