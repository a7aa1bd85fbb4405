"""Returning children to the constraints along exact slopes."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxga._core.component import count
from jaxga._kernels.linear import positive_solver
from jaxga.operators.base import Operator
from jaxga.operators.refiner import Measure
from jaxga.problem.space import Space


class Projection(Operator):
    """Newton steps that move each child to the nearest point that meets the constraints.

    Crossover and mutation almost never meet an equality by chance. The steps need a compiled
    objective, and `result.njev` counts them; without derivatives the children stay as they are.
    """

    steps: int = count(4, "Newton steps for each child.")

    def apply(self, genes: Array, measure: Measure, space: Space) -> tuple[Array, Array]:
        """The moved genes, and how many derivatives that took."""

        def step(point: Array) -> Array:
            values, slopes = measure(point)
            is_broken = values > 0
            normals = jnp.where(is_broken[:, None] & space.movable[None], slopes, 0)
            outward = jnp.where(is_broken, values, 0) @ normals
            is_held = jnp.where(outward > 0, point <= 0, point >= 1)
            normals = jnp.where(is_held[None], 0, normals)
            lengths = jnp.linalg.norm(normals, axis=1)
            lengths = jnp.where(lengths > 0, lengths, jnp.inf)
            normals = normals / lengths[:, None]
            # Aiming a little inside ends the approach from outside, which would never arrive.
            distances = values / lengths * (1 + 1e-9) + 1e-11 * is_broken
            solve = positive_solver(normals @ normals.T + 1e-12 * jnp.eye(len(values)))
            move = jnp.nan_to_num(solve(distances) @ normals)
            return jnp.clip(point - move, 0, 1).astype(point.dtype)

        moved = lax.fori_loop(
            0, self.steps, lambda _, rows: jax.vmap(step)(rows), space.snap(genes)
        )
        return moved, jnp.int64(self.steps * len(genes))
