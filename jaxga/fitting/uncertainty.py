"""Error bars from the Jacobian at the optimum, for a whole batch."""

from typing import NamedTuple

import numpy as np

from jaxga.fitting.finish import Solution

# A direction this much flatter than the steepest is lost in rounding.
_FLAT = 1e-10


class Uncertainty(NamedTuple):
    stderr: np.ndarray
    correlation: np.ndarray
    identifiable: np.ndarray
    freedom: np.ndarray


def uncertainty(
    solution: Solution, is_movable: np.ndarray, observations: np.ndarray, fitted: int | None = None
) -> Uncertainty:
    """Linearised standard errors; infinite for a parameter that the data do not determine.

    A parameter is not identifiable if a flat direction involves it, or if its standard error
    exceeds its whole range. `fitted` counts the parameters, if other curves add to them.
    """
    triangle = np.nan_to_num(solution.triangle, posinf=0, neginf=0)
    with np.errstate(all="ignore"):
        lengths = np.linalg.norm(triangle, axis=1)
        lengths = np.where((lengths > 0) & np.isfinite(lengths), lengths, np.inf)
        _, steepness, directions = np.linalg.svd(triangle / lengths[:, None, :])
        is_flat = steepness <= _FLAT * steepness[:, :1]
        is_lost = np.sum(directions**2 * is_flat[..., None], axis=1) > 1e-8
        spread = directions / np.where(is_flat, np.inf, steepness)[..., None]
        covariance = spread.swapaxes(1, 2) @ spread
        deviations = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        correlation = covariance / deviations[:, None, :] / deviations[:, :, None]
        correlation *= np.sign(solution.slopes[:, None, :]) * np.sign(solution.slopes[:, :, None])
        freedom = observations - (is_movable.sum(axis=1) if fitted is None else fitted)
        variance = np.where(freedom > 0, solution.variance * observations / freedom, np.nan)
        in_unit = np.where(is_lost, np.inf, np.sqrt(variance)[:, None] * deviations / lengths)
        stderr = np.where(is_movable, in_unit * np.abs(solution.slopes), 0)
    is_known = is_movable & ~is_lost
    correlation = np.where(
        is_known[:, None, :] & is_known[:, :, None], correlation.clip(-1, 1), np.nan
    )
    return Uncertainty(stderr, correlation, ~(is_movable & (in_unit > 1)), freedom)
