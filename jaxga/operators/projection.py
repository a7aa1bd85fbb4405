"""Returning children to the constraints along their slopes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxga._core.component import count
from jaxga._kernels.arrays import lowest, read
from jaxga._kernels.linear import positive_solver
from jaxga.operators.base import Operator
from jaxga.operators.refiner import Measure
from jaxga.problem.space import Space


class Recent(NamedTuple):
    """The latest points, newest first, their constraints, and how often each was moved before."""

    genes: Array
    excess: Array
    steps: Array


class Projection(Operator):
    """Newton steps that move each child to the nearest point that meets the constraints.

    Crossover and mutation almost never meet an equality by chance. With a compiled objective the
    slopes are exact, and `result.njev` counts them. Otherwise they are estimated from recent
    points, and a child that is still infeasible takes its next step in the next generation.
    """

    steps: int = count(4, "Newton steps for each child.")

    def apply(self, genes: Array, measure: Measure, space: Space) -> tuple[Array, Array]:
        """The genes after steps along exact slopes, and how many derivatives that took."""
        step = jax.vmap(lambda point: _newton_step(point, *measure(point), space))
        moved = lax.fori_loop(0, self.steps, lambda _, rows: step(rows), space.snap(genes))
        return moved, jnp.int64(self.steps * len(genes))

    def blank(self, rows: int, space: Space, constraints: int) -> Recent:
        genes = jnp.zeros((rows, space.size), space.dtype)
        return Recent(genes, jnp.full((rows, constraints), jnp.nan), jnp.zeros(rows, jnp.int32))

    def estimated(self, genes: Array, recent: Recent, space: Space) -> Array:
        """One step along estimated slopes, for a new child or for the last one in its row."""
        is_retried = self._is_retried(recent, len(genes))[:, None]
        genes = jnp.where(is_retried, recent.genes[: len(genes)], space.snap(genes))
        return jax.vmap(lambda point: _newton_step(point, *_fitted(point, recent), space))(genes)

    def remembered(self, recent: Recent, genes: Array, excess: Array) -> Recent:
        steps = jnp.where(self._is_retried(recent, len(genes)), recent.steps[: len(genes)], 0) + 1
        pairs = zip((genes, excess, steps), recent, strict=True)
        return Recent(*(jnp.concatenate([new, old])[: len(old)] for new, old in pairs))

    def _is_retried(self, recent: Recent, rows: int) -> Array:
        return jnp.any(recent.excess[:rows] > 0, axis=1) & (recent.steps[:rows] < self.steps)


def _fitted(point: Array, recent: Recent) -> tuple[Array, Array]:
    """The constraints and their slopes, from secants through the nearest known point.

    A secant's error grows with its length, so the short ones weigh most.
    """
    is_known = jnp.isfinite(recent.excess).all(axis=1)
    nearest = lowest(jnp.where(is_known, jnp.sum((recent.genes - point) ** 2, axis=1), jnp.inf))
    anchor, values = read(recent.genes, nearest), read(recent.excess, nearest)
    moves = (recent.genes - anchor).astype(float)
    squares = jnp.sum(moves**2, axis=1)
    weights = jnp.where(is_known & (squares > 1e-24), 1 / (squares * (squares + 1e-8)), 0)
    normal = (moves.T * weights) @ moves
    solve = positive_solver(normal + 1e-12 * jnp.trace(normal) * jnp.eye(len(point)))
    rises = jnp.where(is_known[:, None], recent.excess - values, 0)
    slopes = jax.vmap(solve)((rises.T * weights) @ moves)
    return values + slopes @ (point - anchor), slopes


def _newton_step(point: Array, values: Array, slopes: Array, space: Space) -> Array:
    is_broken = values > 0
    normals = jnp.where(is_broken[:, None] & space.movable[None], slopes, 0)
    outward = jnp.where(is_broken, values, 0) @ normals
    is_held = jnp.where(outward > 0, point <= 0, point >= 1)
    normals = jnp.where(is_held[None], 0, normals)
    lengths = jnp.linalg.norm(normals, axis=1)
    lengths = jnp.where(lengths > 0, lengths, jnp.inf)
    normals = normals / lengths[:, None]
    # An approach from outside would never arrive. So a step aims inside: at the middle of an
    # equality's band, whose other side has the opposite slope, or else just past the edge.
    squares = jnp.sum(slopes**2, axis=1)
    is_opposite = squares[:, None] + squares + 2 * slopes @ slopes.T < 1e-10 * squares
    halves = jnp.where(is_opposite, -(values[:, None] + values) / 2, 0).max(axis=1)
    distances = (values + jnp.clip(halves, 0, 1e-4 * lengths)) / lengths
    distances = jnp.where(is_broken, distances + 1e-11, 0)
    solve = positive_solver(normals @ normals.T + 1e-12 * jnp.eye(len(values)))
    move = jnp.nan_to_num(solve(distances) @ normals)
    return jnp.clip(point - move, 0, 1).astype(point.dtype)
