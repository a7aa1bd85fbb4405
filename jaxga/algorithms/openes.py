"""The evolution strategy of Salimans, Ho, Chen, Sidor and Sutskever (2017)."""

from dataclasses import KW_ONLY
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxga._compiler.calls import call_user
from jaxga._core.component import count, declare, number, probability
from jaxga._core.held import Held
from jaxga._core.population import Population, beats
from jaxga._kernels import random
from jaxga._kernels.arrays import materialize
from jaxga.algorithms.base import Algorithm, Offspring, require_real_values
from jaxga.operators.base import Context
from jaxga.problem.space import Space

if TYPE_CHECKING:
    import optax

# A gene with bounds has this share of its axis as its scale.
_SHARE_OF_RANGE = 0.1


class Memory(NamedTuple):
    """`mean` is in the user's units, or their logarithm; `draws` made the latest samples."""

    mean: Array
    draws: Array
    optimizer: "optax.OptState"


def _held_optimizer(name: str, value: object) -> Held:
    given = value.value if isinstance(value, Held) else value
    if not (hasattr(given, "init") and hasattr(given, "update")):
        raise TypeError(f"{name} must be one of optax's, such as optax.adam(0.03); got {value!r}")
    return Held(given)


class OpenES(Algorithm[Memory]):
    """Follows a gradient that it estimates from mirrored samples; for thousands of noisy genes.

    Both samples of a pair get the same `context.key`, so that most of the noise cancels. Steps are
    measured in each gene's scale: that of `Unbounded`, or else a tenth of its range.

    Example:
        >>> OpenES(128, learning_rate=0.1).population
        128
    """

    population: int = count(64, "The samples in a generation. An odd one out is the mean.", 2)
    _: KW_ONLY
    spread: float = number(0.8, "The standard deviation of the samples, in scales.", low=1e-12)
    learning_rate: float = number(1.0, "The first step of Adam, in scales.")
    last_share: float = probability(0.1, "The steps shrink to this share by the end of the run.")
    optimizer: Held | None = declare(
        None,
        "Any of optax's, in place of Adam and the last two settings. It works in the genes' units.",
        _held_optimizer,
        static=True,
        kind="function",
    )

    usual_generations = 500
    shares_noise_in_pairs = True

    def check(self, space: Space, objectives: int | None) -> None:
        super().check(space, objectives)
        require_real_values(self, objectives)

    def init(self, key: Array, context: Context) -> tuple[Population, Memory]:
        members, space = context.population, context.space
        mean = _positions(members.genes[members.best()], space)
        if space.scale is not None and not self.around_start:
            mean = jnp.where(space.scale > 0, space.centre, mean)
        draws = jnp.zeros((self.region_size // 2, space.size), space.dtype)
        if self.optimizer is None:
            return members, Memory(mean, draws, _adam().init(mean))
        return members, Memory(mean, draws, call_user(_first_state, self.optimizer, mean))

    def ask(
        self, key: Array, memory: Memory, context: Context, stage: int
    ) -> tuple[Offspring, Memory]:
        space = context.space
        draws = random.normal(key, memory.draws.shape, space.dtype)
        steps = draws * (self.spread * _scales(space)).astype(space.dtype)[None]
        pairs = memory.mean + jnp.stack([steps, -steps], axis=1).reshape(-1, space.size)
        if self.region_size % 2:
            pairs = jnp.vstack([pairs, memory.mean])
        genes = _genes(materialize(pairs), space)
        return Offspring(genes, context.population).all_evaluated(), memory._replace(draws=draws)

    def tell(
        self, key: Array, memory: Memory, offspring: Population, context: Context, stage: int
    ) -> tuple[Population, Memory]:
        space, cost, violation = context.space, offspring.objectives[:, 0], offspring.violation
        # Ranks make the steps independent of the objective's scale, and of a few failures.
        column = None if violation is None else violation[:, None]
        ranks = beats(
            cost[None], None if violation is None else violation[None], cost[:, None], column
        )
        ranks = (
            (ranks[: 2 * len(memory.draws)].sum(axis=1) / offspring.size)
            .astype(space.dtype)
            .reshape(-1, 2)
        )
        slopes = jnp.mean((ranks[:, 0] - ranks[:, 1])[:, None] * memory.draws, axis=0) / 2
        scales = _scales(space)
        if self.optimizer is None:
            steps, state = _adam().update(slopes, memory.optimizer)
            share = self.last_share + (1 - self.last_share) * (1 - context.progress)
            steps *= -self.learning_rate * share * scales
        else:
            gradient = (slopes / (self.spread * jnp.where(scales > 0, scales, 1))).astype(
                space.dtype
            )
            steps, state = call_user(
                _update, self.optimizer, gradient, memory.optimizer, memory.mean
            )
        low, high = (_positions(jnp.full(space.size, end, space.dtype), space) for end in (0, 1))
        mean = jnp.clip(memory.mean + steps, low, high).astype(space.dtype)
        return offspring, Memory(mean, memory.draws, state)

    def answer(self, memory: Memory, space: Space) -> Array:
        return _genes(memory.mean, space)


def _adam() -> "optax.GradientTransformation":
    import optax

    return optax.scale_by_adam()


def _first_state(optimizer: Held, mean: Array) -> "optax.OptState":
    return optimizer.value.init(mean)


def _update(
    optimizer: Held, gradient: Array, state: "optax.OptState", mean: Array
) -> tuple[Array, "optax.OptState"]:
    return optimizer.value.update(gradient, state, mean)


def _scales(space: Space) -> Array:
    shares = jnp.asarray(_SHARE_OF_RANGE * space.width)
    return shares if space.scale is None else jnp.where(space.scale > 0, space.scale, shares)


def _positions(genes: Array, space: Space) -> Array:
    """Even steps on a stretched axis would let a gene grow exponentially, so those are undone."""
    axis = space.origin + genes * space.width
    if space.scale is None:
        return axis
    far = space.centre + space.scale * jnp.sinh(jnp.where(space.scale > 0, axis, 0))
    return jnp.where(space.scale > 0, far, axis)


def _genes(positions: Array, space: Space) -> Array:
    if space.scale is not None:
        steps = (positions - space.centre) / jnp.where(space.scale > 0, space.scale, 1)
        axis = jnp.sign(steps) * jnp.log(abs(steps) + jnp.sqrt(steps**2 + 1))
        positions = jnp.where(space.scale > 0, axis, positions)
    return jnp.clip((positions - space.origin) / jnp.where(space.width > 0, space.width, 1), 0, 1)
