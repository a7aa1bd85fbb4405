"""Covariance-guided variation: CMA-ES (Hansen, 2016) in the form that needs no decomposition.

The factor of the covariance is updated directly (Beyer and Sendhoff, 2017), with negative weights
for the worst samples. The number of samples is data, so a restart can raise it without compiling.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_factor, cho_solve

from jaxga._core.component import count, number
from jaxga._core.population import Population, beats
from jaxga._kernels import random
from jaxga._kernels.arrays import materialize, positions
from jaxga._kernels.counting import invert
from jaxga._kernels.ordering import order
from jaxga.operators.base import Context, Variation
from jaxga.operators.mirroring import fold, mirrored, unfold
from jaxga.problem.space import Space

_LEAST_LEVELS = 0.2


class Cloud(NamedTuple):
    """A normal distribution, and what it has found since it was started."""

    mean: Array
    spread: Array
    factor: Array
    path: Array  # of whitened steps, for the spread
    trend: Array  # the same over a longer time, for the factor
    samples: Array
    draws: Array
    cost: Array
    violation: Array
    stale: Array
    is_spent: Array


class Covariance(Variation):
    """Samples from a normal distribution that learns the shape of the valley it is in.

    It follows narrow, tilted valleys that gene-by-gene variation cannot, and converges fast.
    """

    spread: float = number(0.2, "First standard deviation, as a share of each range.", low=1e-12)
    most_samples: int = count(60, "Samples in a generation double at restarts, up to this.", low=4)

    def fewest_samples(self, genes: int) -> int:
        return min(4 + int(3 * math.log(genes)), self.most_samples)

    def init(self, genes: Array, spread: Array | float, samples: Array | int) -> Cloud:
        size, worst = len(genes), jnp.float64(jnp.inf)
        return Cloud(
            unfold(genes.astype(float)),
            jnp.asarray(spread, float),
            jnp.eye(size),
            jnp.zeros(size),
            jnp.zeros(size),
            jnp.minimum(samples, self.most_samples).astype(jnp.int32),
            jnp.zeros((self.most_samples, size)),
            worst,
            worst,
            jnp.int32(0),
            jnp.bool_(False),
        )

    def ask(self, key: Array, cloud: Cloud, context: Context) -> tuple[Array, Cloud]:
        """`most_samples` rows, of which the first `cloud.samples` are meant."""
        draws = random.normal(key, cloud.draws.shape)
        if context.space.discrete.any() and not context.space.discrete.all():
            draws = _rounded(draws, cloud, context.space)
        return fold(_points(draws, cloud)), cloud._replace(draws=draws)

    def tell(self, cloud: Cloud, judged: Population, record: Array, context: Context) -> Cloud:
        """`record` is the best feasible cost known; a cloud that cannot reach it is spent."""
        is_meant = positions(self.most_samples) < cloud.samples
        cost = jnp.where(is_meant, judged.objectives[:, 0], jnp.inf)
        excess = 0.0 if judged.violation is None else judged.violation
        violation = jnp.where(is_meant, excess, jnp.inf)
        sequence = order(cost) if judged.violation is None else order(violation, cost)

        moved = _adapted(cloud, _lesson(cloud, materialize(invert(sequence)), is_meant))
        factor = moved.factor
        if context.space.discrete.any():
            factor = _widened(factor, moved.spread, context.space)
        reach = jnp.abs(factor).max()
        spread = moved.spread * reach

        first, middle = sequence[0], sequence[cloud.samples // 2]
        has_improved = beats(cost[first], violation[first], cloud.cost, cloud.violation)
        best = jnp.where(has_improved, cost[first], cloud.cost)
        stale = jnp.where(has_improved, 0, cloud.stale + 1)
        variety = cost[middle] - cost[first]
        is_flat = (violation[middle] == 0) & (stale > 3) & (variety <= 1e-14 * jnp.abs(best))
        is_outdone = (violation[middle] == 0) & (variety < 1e-4 * (best - record))
        is_lost = (stale > 30 + 30 * len(factor) / cloud.samples) | ~(spread > 1e-13)
        return moved._replace(
            spread=jnp.minimum(spread, 0.5),
            factor=factor / reach,
            cost=best,
            violation=jnp.where(has_improved, violation[first], cloud.violation),
            stale=stale,
            is_spent=is_flat | is_outdone | is_lost,
        )


class _Lesson(NamedTuple):
    """What one generation's ranking teaches, with Hansen's learning rates."""

    step: Array  # the weighted mean of the better draws
    mass: Array  # how many samples that mean is worth
    weights: Array  # of each draw in the covariance; negative for the worse half
    shrink: Array
    rank_one: Array
    path_rate: Array
    trend_rate: Array


def _lesson(cloud: Cloud, places: Array, is_meant: Array) -> _Lesson:
    size = len(cloud.mean)
    raw = jnp.log((cloud.samples + 1) / 2) - jnp.log1p(places.astype(float))
    raw = jnp.where(is_meant, raw, 0)
    good, bad = jnp.maximum(raw, 0), jnp.minimum(raw, 0)
    good, bad = good / good.sum(), bad / -bad.sum()
    mass = 1 / jnp.sum(good**2)

    rank_one = 2 / ((size + 1.3) ** 2 + mass)
    rank_many = jnp.minimum(1 - rank_one, 2 * (mass - 1.75 + 1 / mass) / ((size + 2) ** 2 + mass))
    push = jnp.minimum(1 + rank_one / rank_many, (1 - rank_one - rank_many) / (size * rank_many))
    lesson = _Lesson(
        step=good @ cloud.draws,
        mass=mass,
        weights=rank_many * (good + push * bad * size / jnp.sum(cloud.draws**2, axis=1)),
        shrink=rank_one + rank_many * (1 - push),
        rank_one=rank_one,
        path_rate=(mass + 2) / (size + mass + 5),
        trend_rate=(4 + mass / size) / (size + 4 + 2 * mass / size),
    )
    return materialize(lesson)


def _adapted(cloud: Cloud, lesson: _Lesson) -> Cloud:
    """The distribution after one generation."""
    size, (step, mass, weights, shrink, rank_one, path_rate, trend_rate) = len(cloud.mean), lesson
    path = (1 - path_rate) * cloud.path + jnp.sqrt(path_rate * (2 - path_rate) * mass) * step
    usual_length = math.sqrt(size) * (1 - 1 / (4 * size) + 1 / (21 * size**2))
    excess = jnp.linalg.norm(path) / usual_length
    is_steady = excess < 1.4 + 2 / (size + 1)  # or the spread is too small, and must grow first
    gain = is_steady * jnp.sqrt(trend_rate * (2 - trend_rate) * mass)
    trend = (1 - trend_rate) * cloud.trend + gain * step
    weighted = materialize(cloud.draws.T * weights[None])  # or the product has to transpose
    change = rank_one * jnp.outer(trend, trend) + weighted @ cloud.draws
    damping = 1 + path_rate + 2 * jnp.maximum(jnp.sqrt((mass - 1) / (size + 1)) - 1, 0)
    return cloud._replace(
        mean=cloud.mean + cloud.spread * cloud.factor @ step,
        spread=cloud.spread * jnp.exp(jnp.minimum(path_rate / damping * (excess - 1), 1)),
        factor=cloud.factor * (1 - shrink / 2) + cloud.factor @ change / 2,
        path=path,
        trend=trend,
    )


def _rounded(draws: Array, cloud: Cloud, space: Space) -> Array:
    """The nearest draws that put each discrete gene exactly on its level.

    Rounding a gene alone would throw the point out of a tilted valley. This way the other genes
    follow it, and the cloud learns from the very points that were judged.
    """
    points = _points(draws, cloud)
    inside, direction = mirrored(points)
    rounding = direction * (unfold(space.snap(fold(points)).astype(float)) - inside)
    rounding = jnp.where((space.high > space.low)[None], rounding / cloud.spread, 0)
    return draws + _least_draws(cloud.factor, space.discrete, rounding.T).T


def _widened(factor: Array, spread: Array, space: Space) -> Array:
    """The factor with a chance for each discrete gene to reach its next level."""
    least = jnp.where(space.high > space.low, _LEAST_LEVELS / jnp.maximum(space.width, 1), 0)
    lack = jnp.maximum(least / (spread * jnp.linalg.norm(factor, axis=1)) - 1, 0)
    if space.discrete.all():
        return factor + lack[:, None] * factor
    return factor + factor @ _least_draws(factor, space.discrete, lack[:, None] * factor)


def _least_draws(factor: Array, is_led: np.ndarray, changes: Array) -> Array:
    """The shortest columns that `factor` maps to `changes` in the rows that are led."""
    lengths = jnp.linalg.norm(factor[is_led], axis=1, keepdims=True)
    led = factor[is_led] / lengths
    correlation = led @ led.T + 1e-12 * jnp.eye(len(led))
    return led.T @ cho_solve(cho_factor(correlation), changes[is_led] / lengths)


def _points(draws: Array, cloud: Cloud) -> Array:
    return cloud.mean[None] + cloud.spread * draws @ cloud.factor.T
