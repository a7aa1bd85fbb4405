"""The last descent on all of a curve's points, and what its error bars are made from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxga._kernels.linear import orthogonalise
from jaxga._kernels.ordering import median
from jaxga.fitting.descent import levenberg_marquardt, quasi_newton
from jaxga.fitting.jobs import Job
from jaxga.fitting.target import Recipe, Target

_ITERATIONS = 3000
# The median size of normal noise with a deviation of 1, in one and in two dimensions.
_MEDIAN_SIZE = {1: 0.6744897501960817, 2: 1.1774100225154747}


class Solution(NamedTuple):
    """`variance` is that of one residual, before the correction for fitted parameters."""

    unit: Array
    values: Array
    slopes: Array  # of each value by its unit coordinate
    triangle: Array  # the R of the Jacobian's QR decomposition
    rss: Array
    cost: Array
    variance: Array


def finish(recipe: Recipe, job: Job) -> Solution:
    """With an `effort` of 0 the start is only measured."""
    target = Target(recipe, job.curve, job.box)
    rough = target._replace(recipe=recipe.replace(loss=recipe.loss.for_search))
    iterations = jnp.where(
        job.effort > 0, _ITERATIONS if recipe.loss.penalty == "squared" else 200, 0
    )
    unit, residuals, _ = levenberg_marquardt(rough, rough.residuals, job.start, iterations, 1e-14)
    is_used, noise = job.curve.weights > 0, jnp.float64(1)
    if recipe.loss.penalty != "squared":
        noise = median(jnp.linalg.norm(residuals, axis=0), is_used) / _MEDIAN_SIZE[len(residuals)]
        noise = jnp.maximum(noise, 1e-9 * jnp.abs(residuals).max() + 1e-150)
    if recipe.loss.penalty in ("robust", "custom"):
        unit = jnp.where(job.effort > 0, quasi_newton(target, unit, noise), unit)
        residuals = target.residuals(unit)

    columns = target.jacobian(target.residuals, unit).reshape(len(unit), -1)
    _, triangle = orthogonalise(
        jnp.pad(columns.T, ((0, max(len(unit) - columns.shape[1], 0)), (0, 0)))
    )
    values, slopes = jax.jvp(
        lambda u: job.box.to_values(u, recipe.space), (unit,), (jnp.ones_like(unit),)
    )
    values = jnp.where(unit <= 0, job.box.low, jnp.where(unit >= 1, job.box.high, values))
    values = jnp.clip(values, job.box.low, job.box.high)
    rss, cost = jnp.sum(residuals**2), target.cost(residuals, noise)
    return Solution(unit, values, slopes, triangle, rss, cost, _variance(target, residuals, noise))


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
