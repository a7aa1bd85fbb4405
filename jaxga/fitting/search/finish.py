"""The last descent on all of a curve's points, and the error bars that follow from it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._kernels.linear import orthogonalise
from jaxga._kernels.ordering import median
from jaxga.fitting.jobs import Job
from jaxga.fitting.search.target import CurveDescent, Recipe, Target

_ITERATIONS = 3000
# The median size of normal noise with a deviation of 1, in one and in two dimensions.
_MEDIAN_SIZE = {1: 0.6744897501960817, 2: 1.1774100225154747}
# A direction this much flatter than the steepest is lost in rounding.
_FLAT = 1e-10


class Solution(NamedTuple):
    """`variance` is that of one residual, before the correction for fitted parameters."""

    unit: Any
    values: Any
    slopes: Any  # of each value by its unit coordinate
    triangle: Any  # the R of the Jacobian's QR decomposition
    along: Any  # the residuals along the columns of its Q
    predicted: Any
    leverage: Any  # of each point, if the loss needs it
    rss: Any
    cost: Any
    variance: Any
    undefined: Any = 0.0  # how many slopes were NaN or infinite, and count as 0


def finish(recipe: Recipe, job: Job) -> Solution:
    """With an `effort` of 0 the start is only measured."""
    target = Target.of(recipe, job)
    rough = target.for_search
    most = (
        _ITERATIONS if recipe.loss.penalty in ("squared", "custom") and is_searched(recipe) else 200
    )
    iterations = jnp.where(job.effort > 0, most, 0)
    unit, residuals, *_ = CurveDescent(rough, rough.residuals)(job.start, iterations, 1e-14)
    is_used, noise = job.curve.weights > 0, jnp.float64(1)
    if recipe.loss.penalty != "squared":
        noise = median(jnp.linalg.norm(residuals, axis=0), is_used) / _MEDIAN_SIZE[len(residuals)]
        noise = jnp.maximum(noise, 1e-9 * jnp.abs(residuals).max() + 1e-150)
    if recipe.loss.penalty == "robust":  # its width is known only now
        descent = CurveDescent(target, target.residuals, noise)
        unit, residuals, *_ = descent(unit, jnp.where(job.effort > 0, _ITERATIONS, 0), 1e-15)

    released = target._replace(held=jnp.zeros_like(job.held))
    _, columns = released.slopes(target.residuals, unit)
    is_undefined = ~jnp.isfinite(columns) & released.movable[:, None, None] & is_used[None, None]
    columns = released.usable(columns).reshape(len(unit), -1)
    basis, triangle = orthogonalise(
        jnp.pad(columns.T, ((0, max(len(unit) - columns.shape[1], 0)), (0, 0)))
    )
    basis = basis[: residuals.size]
    leverage = jnp.zeros(residuals.shape[1])
    if recipe.loss.needs_leverage:
        leverage = jnp.sum(jnp.where(jnp.diag(triangle) != 0, basis, 0) ** 2, axis=1)
    values, slopes = jax.jvp(
        lambda u: job.box.to_values(u, recipe.space), (unit,), (jnp.ones_like(unit),)
    )
    values = jnp.where(unit <= 0, job.box.low, jnp.where(unit >= 1, job.box.high, values))
    values = jnp.clip(values, job.box.low, job.box.high)
    return Solution(
        unit,
        values,
        slopes,
        triangle,
        along=residuals.ravel() @ basis,
        predicted=target.predicted(values).astype(job.curve.y.dtype),
        leverage=leverage,
        rss=jnp.sum(residuals**2),
        cost=target.cost(residuals, noise),
        variance=_variance(target, residuals, noise),
        undefined=jnp.sum(is_undefined, dtype=float),
    )


def is_searched(recipe: Recipe) -> bool:
    """False for a model so large that only its own guess is worth starting from."""
    return getattr(recipe.model, "is_searched", True)


def no_solution(jobs: Job) -> Any:
    """For stacked jobs, in NumPy."""
    (count, size), y = jobs.start.shape, jobs.curve.y
    shapes: dict[str, Any] = dict.fromkeys(("unit", "values", "slopes", "along"), (count, size))
    shapes |= {"triangle": (count, size, size), "predicted": y.shape, "leverage": y.shape}
    return Solution._make(
        np.full(shapes.get(name, count), np.nan, y.dtype if name == "predicted" else float)
        for name in Solution._fields
    )


def _variance(target: Target, residuals: Array, noise: Array) -> Array:
    """The noise variance that gives least squares the same error as this loss has (Huber, 1981)."""
    is_used, penalty = target.curve.weights > 0, target.recipe.loss.penalty
    count = is_used.sum() * len(residuals)
    if penalty == "squared":
        return jnp.sum(residuals**2) / count
    if penalty == "absolute":  # on normal noise a median varies this much more than a mean
        return noise**2 * (jnp.pi / 2 if len(residuals) == 1 else 4 / jnp.pi)

    def influence(residuals: Array) -> Array:
        return jax.grad(target.cost)(residuals, noise)

    parts = jnp.eye(len(residuals))[:, :, None] * jnp.ones(residuals.shape[1])
    stiffness = sum(jnp.sum(part * jax.jvp(influence, (residuals,), (part,))[1]) for part in parts)
    return jnp.sum(influence(residuals) ** 2) * count / stiffness**2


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
