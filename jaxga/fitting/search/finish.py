"""The last descent on all of a curve's points, and the error bars that follow from it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._compiler.calls import with_quick_logarithms
from jaxga._kernels.linear import diagonal, dots, gram_schmidt, orthogonalise
from jaxga._kernels.ordering import median
from jaxga.fitting.jobs import Job
from jaxga.fitting.search.target import CurveDescent, Recipe, Target, looks_like_noise

_ITERATIONS = 3000
# The median size of normal noise with a deviation of 1, in one and in two dimensions.
_MEDIAN_SIZE = {1: 0.6744897501960817, 2: 1.1774100225154747}
# A direction this much flatter than the steepest is lost in rounding.
_FLAT = 1e-10
# Up to this many slopes, a call of LAPACK costs more than their decomposition.
_SMALL = 4096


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
    noise: Any = 1.0  # the deviation of the residuals, where the penalty is not the square
    stiffness: Any = 1.0  # the rise of the cost beside that of a sum of squares
    leaves: Any = np.inf  # the share of a constant's cost; infinite unless only noise is left


def finish(recipe: Recipe, job: Job) -> Solution:
    """With an `effort` of 0 the start is only measured.

    A penalty that needs the noise takes it from the loss's condition, if that is above 0.
    """
    target = Target.of(recipe, job)
    rough = target.for_search
    most = (
        _ITERATIONS if recipe.loss.penalty in ("squared", "custom") and is_searched(recipe) else 200
    )
    knows_width = (job.conditions.loss > 0) & (recipe.loss.penalty == "robust")
    iterations = jnp.where((job.effort > 0) & ~knows_width, most, 0)
    with with_quick_logarithms():  # what is reported comes from the exact model, below
        unit, residuals, *_ = CurveDescent(rough, rough.residuals)(job.start, iterations, 1e-14)
    is_used, noise = job.curve.weights > 0, jnp.float64(1)
    if recipe.loss.penalty != "squared":
        noise = median(jnp.linalg.norm(residuals, axis=0), is_used) / _MEDIAN_SIZE[len(residuals)]
        noise = jnp.maximum(noise, 1e-9 * jnp.abs(residuals).max() + 1e-150)
        noise = jnp.where(job.conditions.loss > 0, job.conditions.loss, noise)
    if recipe.loss.penalty == "robust":  # its width is known only now
        descent = CurveDescent(target, target.residuals, noise)
        unit, residuals, *_ = descent(unit, jnp.where(job.effort > 0, _ITERATIONS, 0), 1e-15)

    released = target._replace(held=jnp.zeros_like(job.held))
    informative, columns = released.slopes(target.informative, unit)
    residuals = residuals if recipe.loss.kind == "poisson" else informative
    is_undefined = ~jnp.isfinite(columns) & released.movable[:, None, None] & is_used[None, None]
    columns = released.usable(columns).reshape(len(unit), -1)
    tall = jnp.pad(columns.T, ((0, max(len(unit) - columns.shape[1], 0)), (0, 0)))
    basis, triangle = (orthogonalise if tall.size > _SMALL else gram_schmidt)(tall)
    basis = basis[: residuals.size]
    leverage = jnp.zeros(residuals.shape[1])
    if recipe.loss.needs_leverage:
        leverage = jnp.sum(jnp.where(diagonal(triangle) != 0, basis, 0) ** 2, axis=1)
    values, slopes = jax.jvp(
        lambda u: job.box.to_values(u, recipe.space), (unit,), (jnp.ones_like(unit),)
    )
    values = jnp.where(unit <= 0, job.box.low, jnp.where(unit >= 1, job.box.high, values))
    values = jnp.clip(values, job.box.low, job.box.high)
    cost, (variance, stiffness) = target.cost(residuals, noise), _variance(target, residuals, noise)
    calm = (
        residuals
        if recipe.loss.penalty == "squared"
        else jnp.clip(residuals, -3 * noise, 3 * noise)
    )
    is_clean = looks_like_noise(calm, job.curve.weights) & looks_like_noise(
        calm, job.curve.weights, 4
    )
    is_clean |= cost <= target.rounding
    return Solution(
        unit,
        values,
        slopes,
        triangle,
        along=dots(basis.T, informative.ravel()),
        predicted=target.predicted(values).astype(job.curve.y.dtype),
        leverage=leverage,
        rss=jnp.sum(residuals**2),
        cost=cost,
        variance=variance,
        undefined=jnp.sum(is_undefined, dtype=float),
        noise=noise,
        stiffness=jnp.float64(stiffness),
        leaves=jnp.where(is_clean, rough.cost(calm) / rough.variation, jnp.inf),
    )


def is_convincing(recipe: Recipe, jobs: Job, solution: Solution, share: float) -> np.ndarray:
    """Which of these stacked local fits need no search.

    They leave only noise, and less than this `share` of the data's variation; and each parameter is
    determined and inside its range, unless the model is known to have one valley.
    """
    is_free = jobs.box.high > jobs.box.low
    pivots = np.abs(np.diagonal(solution.triangle, axis1=1, axis2=2))
    with np.errstate(all="ignore"):
        is_fine = pivots * jobs.box.likely_width > 3 * np.sqrt(solution.variance)[:, None]
        is_fine &= pivots > 1e-8 * np.sqrt(np.einsum("cij,cij->cj", *[solution.triangle] * 2))
    is_fine &= (solution.unit > 0) & (solution.unit < 1) & ~recipe.space.discrete
    is_fine |= getattr(recipe.model, "has_sure_guess", False) & (solution.leaves < 1e-3)[:, None]
    has_spare_points = jobs.observations >= 2 * is_free.sum(axis=1) + 2
    return (is_fine | ~is_free).all(axis=1) & (solution.leaves < share) & has_spare_points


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


def _variance(target: Target, residuals: Array, noise: Array) -> tuple[Array, Any]:
    """The noise variance that gives least squares the same error as this loss has (Huber, 1981).

    Second comes half the penalty's mean curvature.
    """
    is_used, penalty = target.curve.weights > 0, target.recipe.loss.penalty
    count = is_used.sum() * len(residuals)
    if penalty == "squared":
        return jnp.sum(residuals**2) / count, 1
    if penalty == "absolute":  # on normal noise a median varies this much more than a mean
        factor = np.pi / 2 if len(residuals) == 1 else 4 / np.pi
        return noise**2 * factor, 0.5 / np.sqrt(factor * len(residuals)) / noise

    def influence(residuals: Array) -> Array:
        return jax.grad(target.cost)(residuals, noise)

    parts = jnp.eye(len(residuals))[:, :, None] * jnp.ones(residuals.shape[1])
    stiffness = sum(jnp.sum(part * jax.jvp(influence, (residuals,), (part,))[1]) for part in parts)
    return jnp.sum(influence(residuals) ** 2) * count / stiffness**2, stiffness / count / 2


class Uncertainty(NamedTuple):
    """`factor.T @ factor` is the covariance; a direction that the data leave open is very long."""

    stderr: np.ndarray
    correlation: np.ndarray
    identifiable: np.ndarray
    freedom: np.ndarray
    factor: np.ndarray
    variance: np.ndarray


def uncertainty(
    solution: Solution,
    is_movable: np.ndarray,
    observations: np.ndarray,
    widths: Any = 1,
    known_variance: float | None = None,
    fitted: int | None = None,
) -> Uncertainty:
    """Linearised standard errors; infinite for a parameter that the data do not determine.

    A parameter is not identifiable if a flat direction involves it, or if its standard error
    exceeds its range, which is `widths` of its unit axis. `fitted` counts the parameters, if
    other curves add to them.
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
        variance = variance if known_variance is None else np.full(len(freedom), known_variance)
        lengthened = (
            directions / np.maximum(steepness, _FLAT * steepness[:, :1] + 1e-100)[..., None]
        )
        factor = lengthened * (np.sqrt(variance)[:, None] * solution.slopes / lengths)[:, None]
        in_unit = np.where(is_lost, np.inf, np.sqrt(variance)[:, None] * deviations / lengths)
        stderr = np.where(is_movable, in_unit * np.abs(solution.slopes), 0)
    is_known = is_movable & ~is_lost
    correlation = np.where(
        is_known[:, None, :] & is_known[:, :, None], correlation.clip(-1, 1), np.nan
    )
    is_determined = ~(is_movable & (in_unit > widths))
    return Uncertainty(stderr, correlation, is_determined, freedom, factor, variance)
