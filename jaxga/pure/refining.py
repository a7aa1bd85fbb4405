"""Running an algorithm's refiners beside it: their rows follow its own in each generation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxga._core.population import Population
from jaxga._kernels import random
from jaxga._kernels.arrays import select_rows
from jaxga.algorithms.base import Algorithm, Offspring
from jaxga.operators.random_search import supplant_best
from jaxga.operators.refiner import Scene


class Pending(NamedTuple):
    """What stands for the algorithm's memory between an ask and its tell.

    Attributes:
        memory: The algorithm's own.
        refiners: That of each refiner.
        derivatives: How many were evaluated for this ask.
        is_resting: The algorithm skips this generation, and leaves the evaluations to a refiner.
    """

    memory: Any
    refiners: dict[str, Any]
    derivatives: Array
    is_resting: Array | None


def with_trials(
    algorithm: Algorithm, key: Array, offspring: Offspring, pending: Pending, scene: Scene
) -> tuple[Offspring, Pending]:
    """The offspring, followed by each refiner's trials. Spare rows copy the best member."""
    refiners = algorithm.refiners
    keys = dict(zip(refiners, random.split(key, len(refiners)), strict=True))
    asked = {n: each.ask(keys[n], pending.refiners[n], scene) for n, each in refiners.items()}
    trials = [trial for trial, _ in asked.values()]
    genes, forced = offspring.genes, offspring.forced
    forced = jnp.zeros(len(genes), bool) if forced is None else forced
    claims = [trial.is_alone for trial in trials if trial.is_alone is not None]
    is_resting = jnp.stack(claims).any() if claims and algorithm.stages == 1 else None
    if is_resting is not None:
        genes, forced = jnp.where(is_resting, offspring.origin.genes, genes), forced & ~is_resting

    is_meant = jnp.concatenate([trial.is_meant for trial in trials])
    copies = scene.best.take(jnp.zeros(len(is_meant), jnp.int32))
    rows = jnp.concatenate([trial.genes.astype(genes.dtype) for trial in trials])
    joined = Offspring(
        jnp.concatenate([genes, select_rows(is_meant, rows, copies.genes)]),
        offspring.origin.join(copies),
        jnp.concatenate([forced, is_meant]),
        offspring.counts,
    )
    memories = {name: memory for name, (_, memory) in asked.items()}
    derivatives = pending.derivatives + sum(trial.derivatives for trial in trials)
    return joined, Pending(pending.memory, memories, derivatives, is_resting)


def told(
    algorithm: Algorithm,
    tell: Callable[[Population, Array | None], tuple[Population, Any]],
    before: tuple[Population, Any],
    rows: tuple[Population, Array | None],
    pending: Pending,
    scene: Scene,
) -> tuple[Population, Any, dict[str, Any]]:
    """The next population, which holds the best trial if that leads, and all the memories."""
    offspring, excess = rows
    sizes = [each.rows(scene) for each in algorithm.refiners.values()]
    start = own = offspring.size - sum(sizes)
    after = tell(offspring.part(0, own), None if excess is None else excess[:own])
    if pending.is_resting is not None:
        after = select_rows(pending.is_resting, before, after)
    memories = {}
    for size, (name, refiner) in zip(sizes, algorithm.refiners.items(), strict=True):
        limits = jnp.zeros((size, 0)) if excess is None else excess[start : start + size]
        trials = offspring.part(start, start + size)
        memories[name] = refiner.tell(pending.refiners[name], trials, limits, scene)
        start += size
    return supplant_best(after[0], offspring.part(own), scene.focus), after[1], memories
