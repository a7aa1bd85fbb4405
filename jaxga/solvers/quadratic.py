"""Convex quadratic programs, by the interior-point method of Mehrotra (1992).

It has no branches, so it runs side by side on an accelerator, and it needs no feasible start.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxga._kernels.arrays import on_cpu
from jaxga._kernels.linear import positive_solver

_ROUNDS = 30
# Keeps the matrix of each round factorable while active constraints gain weight without limit.
_REGULARISATION = 1e-10
_SMALL_GAP = 1e-17


class _Point(NamedTuple):
    """`slacks` and `prices` pair up: the constraints, their excesses, and the two bounds."""

    step: Array
    slacks: Array
    prices: Array


def solve_elastic(
    hessian: Array,
    gradient: Array,
    normals: Array,
    values: Array,
    bounds: tuple[Array, Array],
    penalty: float,
) -> tuple[Array, Array]:
    """Minimise ½ dᵀ H d + gᵀ d + penalty Σ max(0, values + normals d), within bounds on d.

    Returns d and each constraint's multiplier. A vector for `hessian` is its diagonal. The numbers
    should be scaled to about 1.
    """
    (low, high), m, n = bounds, len(values), len(gradient)

    def parts(vector: Array) -> list[Array]:
        return jnp.split(vector, [m, 2 * m, 2 * m + n])

    def improved(point: _Point) -> _Point:
        d, (s, t, a, b), (lam, nu, za, zb) = point.step, parts(point.slacks), parts(point.prices)
        curved = hessian @ d if hessian.ndim == 2 else hessian * d
        dual = curved + gradient + lam @ normals - za + zb
        primal, unpaid = values + normals @ d - t + s, penalty - lam - nu
        weights = 1 / (s / lam + t / nu + _REGULARISATION)
        solve = _solver(hessian, za / a + zb / b, normals, weights)

        def newton(wanted: Array) -> _Point:
            """The move that changes each product of a slack and its price by `wanted`."""
            ws, wt, wa, wb = parts(wanted)
            pull = weights * (primal + ws / lam - (wt - t * unpaid) / nu)
            dd = solve(wa / a - wb / b - dual - pull @ normals)
            dlam = weights * (normals @ dd) + pull
            dnu = unpaid - dlam
            slacks = jnp.concatenate([(ws - s * dlam) / lam, (wt - t * dnu) / nu, dd, -dd])
            prices = jnp.concatenate([dlam, dnu, (wa - za * dd) / a, (wb + zb * dd) / b])
            return _Point(dd, slacks, prices)

        def moved(move: _Point, share: float) -> _Point:
            shrink = jnp.maximum(-move.slacks / point.slacks, -move.prices / point.prices).max()
            length = share / jnp.maximum(shrink, share)
            return jax.tree.map(lambda now, change: now + length * change, point, move)

        products = point.slacks * point.prices
        guess = newton(-products)
        centre = (_gap(moved(guess, 1.0)) / _gap(point)) ** 3 * _gap(point)
        new = moved(newton(centre - products - guess.slacks * guess.prices), 0.995)
        is_sound = jnp.isfinite(_gap(new)) & (_gap(point) > _SMALL_GAP)
        return jax.tree.map(lambda a, b: jnp.where(is_sound, a, b), new, point)

    inset = jnp.minimum((high - low) / 4, 0.1)
    d = jnp.clip(0, low + inset, high - inset)
    excess = values + normals @ d
    slacks = [jnp.maximum(-excess, 0) + 1, jnp.maximum(excess, 0) + 1, d - low, high - d]
    prices = [jnp.ones(m), jnp.full(m, penalty - 1), jnp.ones(2 * n)]
    first = _Point(d, jnp.concatenate(slacks), jnp.concatenate(prices))

    def until_solved(first: _Point) -> _Point:
        def is_open(carry: tuple[Array, _Point]) -> Array:
            return (carry[0] < _ROUNDS) & (_gap(carry[1]) > _SMALL_GAP)

        return lax.while_loop(is_open, lambda c: (c[0] + 1, improved(c[1])), (jnp.int32(0), first))[
            1
        ]

    def in_fixed_rounds(first: _Point) -> _Point:
        return lax.fori_loop(0, _ROUNDS, lambda _, point: improved(point), first)

    last = on_cpu(until_solved, in_fixed_rounds, first)
    return last.step, last.prices[:m]


def _gap(point: _Point) -> Array:
    return point.slacks @ point.prices / len(point.slacks)


def _solver(
    hessian: Array, diagonal: Array, normals: Array, weights: Array
) -> Callable[[Array], Array]:
    """Solves with H + diag + Nᵀ W N. For a diagonal H, only the constraints' matrix is formed."""
    if hessian.ndim == 2:
        return positive_solver(hessian + jnp.diag(diagonal) + (normals.T * weights) @ normals)
    inverse = 1 / (hessian + diagonal)
    scaled = normals * inverse
    small = positive_solver(jnp.diag(1 / weights) + scaled @ normals.T)
    return lambda vector: inverse * vector - small(scaled @ vector) @ scaled
