"""Non-dominated sorting in memory proportional to the number of points."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxga._core.modes import as_compiled
from jaxga._kernels.arrays import (
    materialize,
    on_cpu,
    one_by_one,
    positions,
    read,
    scatter,
    take,
    write,
)
from jaxga._kernels.ordering import order
from jaxga.pareto.blocks import rank_by_blocks
from jaxga.pareto.chains import rank_by_chains


class Fronts(NamedTuple):
    """Points in lexicographic order, in which nothing dominates an earlier point."""

    sequence: Array  # the original index of each
    objectives: Array
    rank: Array


def on_points(function: Callable[..., Array]) -> Callable[..., Array]:
    """Let a public function take any (n, m) array at its full precision, traced or not."""
    compiled = jax.jit(function)

    @functools.wraps(function)
    @as_compiled()
    def checked(objectives: Any, *args: Any, **kwargs: Any) -> Array:
        is_traced = isinstance(objectives, jax.core.Tracer)
        with jax.enable_x64(jax.config.jax_enable_x64 or not is_traced):  # type: ignore
            points = jnp.asarray(objectives)
            if points.ndim != 2 or points.shape[1] == 0:
                raise ValueError(f"objectives must have shape (n, m), got {points.shape}")
            is_float = jnp.issubdtype(points.dtype, jnp.floating)
            return compiled(points if is_float else points.astype(float), *args, **kwargs)

    return checked


def failures_last(objectives: Array) -> Array:
    """A point with a NaN or +inf objective becomes +inf in all of them."""
    return jnp.where(jnp.all(objectives < jnp.inf, axis=-1, keepdims=True), objectives, jnp.inf)


@on_points
def rank(objectives: Array) -> Array:
    """The front of each point, from 0. Equal points share a front; NaN and +inf come last.

    >>> rank([[1, 4], [2, 2], [3, 3]]).tolist()
    [0, 0, 1]
    """
    if len(objectives) == 0:
        return positions(0)
    fronts = sort_into_fronts(failures_last(objectives))
    return scatter(jnp.zeros_like(fronts.rank), fronts.sequence, fronts.rank)


@on_points
def nondominated(objectives: Array) -> Array:
    """True for each point that no other dominates and that holds no NaN or +inf."""
    return (rank(objectives) == 0) & jnp.all(objectives < jnp.inf, axis=1)


def sort_into_fronts(objectives: Array, *, demote_copies: bool = False) -> Fronts:
    """Rank points without NaN. With `demote_copies` a copy falls one front behind its original."""
    sequence = order(*materialize(tuple(objectives.T)))
    points = materialize(take(objectives, sequence))
    is_copy = jnp.all(points == jnp.roll(points, 1, axis=0), axis=1) & (positions(len(points)) > 0)
    shares_rank = None if demote_copies else is_copy
    sequential = rank_by_search if points.shape[1] <= 2 else rank_by_blocks
    ranks = on_cpu(sequential, rank_by_chains, points, shares_rank)
    return Fronts(sequence, points, ranks)


@one_by_one
def rank_by_search(points: Array, shares_rank: Array | None) -> Array:
    """Two objectives in n log n: a point joins the first front whose last point is above it."""
    depth = (len(points) - 1).bit_length()

    def place(carry: tuple[Array, ...], point: tuple[Array, Array | None]) -> tuple[Any, Array]:
        last_values, previous_front, previous_value = carry
        value, is_copy = point
        # The previous point is written first: writing after the search would copy the array.
        last_values = write(last_values, previous_front, previous_value)
        front = jnp.int32(0)
        for power in reversed(range(depth)):  # a fixed depth leaves no branch to mispredict
            is_dominated = read(last_values, front + (2**power - 1)) <= value
            front = lax.select(is_dominated, front + 2**power, front)
        if is_copy is not None:
            front = lax.select(is_copy, previous_front, front)
        return (last_values, front, value), front

    # NaN stands for a front not yet begun, as it compares below nothing.
    unused = jnp.full(2**depth + 1, jnp.nan, points.dtype)
    start = (unused, jnp.int32(2**depth), points[0, -1])
    return lax.scan(place, start, (points[:, -1], shares_rank))[1]
