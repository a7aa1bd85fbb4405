"""Measures of a front's quality, computed on the host by moocore."""

import numpy as np
from numpy.typing import ArrayLike


def hypervolume(front: ArrayLike, reference: ArrayLike) -> float:
    """The volume that the points dominate, up to `reference`: a point, or one value for all."""
    import moocore

    points = _finite_points(front)
    corner = np.broadcast_to(np.asarray(reference, float), points.shape[1:]).copy()
    return float(moocore.hypervolume(points, ref=corner)) if len(points) else 0.0


def _finite_points(front: ArrayLike) -> np.ndarray:
    points = np.asarray(front, float)
    if points.ndim != 2:
        raise ValueError(f"a front must have shape (points, objectives), got {points.shape}")
    return points[np.isfinite(points).all(axis=1)]
