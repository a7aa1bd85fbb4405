"""Survival by shift-based density (Li, Yang and Liu, 2014), for three or more objectives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxga._kernels.arrays import lowest, materialize, on_cpu, positions, read, write
from jaxga.operators.pareto_survival import ParetoSurvival, last_front, squash
from jaxga.pareto.crowding import finite
from jaxga.pareto.ranking import Fronts


class _Pruning(NamedTuple):
    leads: Array  # the least that each point is ahead of another by; infinite once it has gone
    rivals: Array  # that other point
    is_left: Array
    surplus: Array


class ShiftedDensity(ParetoSurvival):
    """Removes, one at a time, the point that is least ahead of its nearest rival.

    A point's lead counts only the objectives in which it is the better of the two. So it measures
    progress and spacing at once, and assumes no shape: a front may be a curve, inverted, or in
    pieces.
    """

    def merit(self, key: Array, fronts: Fronts, survivors: int) -> Array:
        last, surplus = last_front(fronts, survivors)
        is_contested, index = fronts.rank == last, positions(len(fronts.rank))
        values = finite(fronts.objectives)
        low = values.min(axis=0)
        span = jnp.max(jnp.where(is_contested[:, None], values, low), axis=0) - low
        columns = materialize(tuple(((values - low) / jnp.where(span > 0, span, 1)).T))

        def nearest(point: Array, is_left: Array) -> tuple[Array, Array]:
            gaps = sum(jnp.clip(each - read(each, point), 0, 1e100) ** 2 for each in columns)
            gaps = jnp.where(is_left & (index != point), gaps, 1e300)
            rival = lowest(gaps)
            return read(gaps, rival), rival

        # Leads only grow, so one is worked out again only when its point is about to go.
        def step(now: _Pruning) -> _Pruning:
            point = lowest(now.leads)
            goes = read(now.is_left, read(now.rivals, point)) & (now.surplus > 0)
            lead, rival = nearest(point, now.is_left)
            return _Pruning(
                write(now.leads, point, jnp.where(goes, jnp.inf, lead)),
                write(now.rivals, point, rival),
                write(now.is_left, point, ~goes),
                now.surplus - goes,
            )

        def until_done(first: _Pruning) -> _Pruning:
            return lax.while_loop(lambda now: now.surplus > 0, step, first)

        def in_fixed_steps(first: _Pruning) -> _Pruning:
            """An accelerator must not ask after each step. What is left goes by its last lead."""
            return lax.fori_loop(0, 3 * len(index) // 2, lambda _, now: step(now), first)

        leads, rivals = jax.vmap(nearest, (0, None))(index, is_contested)
        first = _Pruning(jnp.where(is_contested, leads, jnp.inf), rivals, is_contested, surplus)
        end = on_cpu(until_done, in_fixed_steps, first)
        return jnp.where(end.is_left, 0.5 + squash(end.leads) / 2, jnp.where(is_contested, 0, 0.5))
