"""The least-squares optimum near a set of poles, by variable projection on the host.

Levenberg-Marquardt moves the logarithms of the poles' parameters, and each curve's delay. The
linear parameters are solved for at every step (Golub and Pereyra, 1973; Kaufman, 1975).
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxga.fitting.curves import Curve
from jaxga.fitting.models import terms
from jaxga.fitting.models.base import Params
from jaxga.fitting.models.vector_fitting import parts, unit_columns

# Multiplications after which the descent ends, since late steps gain little.
_WORK = 1.5e10
_ITERATIONS = 10, 200


class Polished(NamedTuple):
    params: list[Params]
    squares: float


class _Point(NamedTuple):
    vector: np.ndarray
    fit: Polished
    normal: np.ndarray
    gradient: np.ndarray


def polished(
    curves: Sequence[Curve],
    starts: Sequence[Params],
    bounds: Mapping[str, tuple[float, ...]],
    iterations: int | None = None,
) -> Polished:
    """All starts have the same poles. The weights make the loss a plain sum of squares."""
    names = [name for name in terms.POLES if name in starts[0]]
    sizes = [len(starts[0][name]) for name in names]
    count, has_delay = sum(sizes), "delay" in starts[0]
    turn = 1 / (2 * np.pi * max(curve.x.max() for curve in curves))  # the unit of a delay
    limits = [np.repeat(np.log([bounds[n][end] for n in names]), sizes) for end in (0, 1)]
    vector = np.log(np.concatenate([np.zeros(0), *(starts[0][name] for name in names)]))
    if has_delay:
        vector = np.r_[vector, [each["delay"] / turn for each in starts]]
        limits = [np.r_[limits[end], [bounds["delay"][end] / turn] * len(starts)] for end in (0, 1)]

    def point(vector: np.ndarray) -> _Point:
        poles = dict(zip(names, np.split(np.exp(vector[:count]), np.cumsum(sizes)), strict=False))
        normal, gradient = np.zeros((len(vector),) * 2), np.zeros(len(vector))
        solved, squares = [], 0.0
        for number, (curve, start) in enumerate(zip(curves, starts, strict=True)):
            own = {"delay": vector[count + number] * turn} if has_delay else {}
            params, residuals, slopes = _projected(curve, start | poles | own, turn)
            at = np.r_[:count, [count + number] * has_delay].astype(int)
            normal[np.ix_(at, at)] += slopes.T @ slopes
            gradient[at] += residuals @ slopes
            solved.append(params)
            squares += residuals @ residuals
        return _Point(vector, Polished(solved, squares), normal, gradient)

    work = 8 * sum(curve.observations for curve in curves) * (count + 20) ** 2
    now, damping = point(np.clip(vector, *limits)), 1e-3
    for _ in range(iterations or int(np.clip(_WORK / work, *_ITERATIONS)) if len(vector) else 0):
        is_low, is_high = now.vector <= limits[0], now.vector >= limits[1]
        is_free = ~((is_low & (now.gradient > 0)) | (is_high & (now.gradient < 0)))
        diagonal = np.diag(now.normal)
        brakes = damping * (diagonal + 1e-6 * np.median(diagonal)) + 1e-14 * diagonal + 1e-300
        braked = now.normal * np.outer(is_free, is_free) + np.diag(brakes)
        step = -np.linalg.solve(braked, now.gradient * is_free)
        step[:count] = step[:count].clip(-1, 1)
        trial = point(np.clip(now.vector + step, *limits))
        gain = now.fit.squares - trial.fit.squares
        now, damping = (trial, damping / 5) if gain > 0 else (now, damping * 6)
        if damping > 1e8 or (abs(gain) <= 1e-10 * now.fit.squares and damping < 1e-2):
            break
    return now.fit


def _projected(curve: Curve, params: Params, turn: float) -> tuple[Params, np.ndarray, np.ndarray]:
    """The parameters with the linear ones solved for, the residuals, and their slopes."""
    x, y, weights = curve
    columns = terms.basis(x, params)
    matrix, lengths = unit_columns(parts(np.hstack(list(columns.values())) * weights[:, None]))
    wanted = parts(y * weights)
    # The faint ridge keeps coinciding poles solvable.
    basis, triangle = np.linalg.qr(np.vstack([matrix, 1e-10 * np.eye(len(lengths))]))
    basis = basis[: len(wanted)]
    scaled = np.linalg.solve(triangle, wanted @ basis)
    pieces = np.split(scaled / lengths, np.cumsum([each.shape[1] for each in columns.values()]))
    params = params | {
        name: piece.reshape(np.shape(params[name]))
        for name, piece in zip(columns, pieces, strict=False)
    }
    slopes = [
        each * (turn if name == "delay" else params[name])
        for name, each in terms.slopes(x, params, columns).items()
    ]
    jacobian = parts(np.hstack([np.zeros((len(x), 0)), *slopes]) * weights[:, None])
    return params, matrix @ scaled - wanted, jacobian - basis @ (basis.T @ jacobian)
