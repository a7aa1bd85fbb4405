"""What a descent learns about curvature, and the step that follows from it.

Without constraints this is L-BFGS (Liu and Nocedal, 1989) on the genes that no bound holds.
With them it is sequential quadratic programming, with the damped update of Powell (1978). The
symbols are theirs: s is a step, and y the change in the gradient over it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxga.solvers.quadratic import solve_elastic

_PAIRS = 10
# Beyond this many genes the constrained form keeps only a diagonal, so memory stays linear.
_MOST_DENSE = 300
_FIRST_STEP = 0.1
_FORGETTING = 0.95
_PENALTY = 1e4
# A step aims this far inside each constraint, since one that ends on it is outside half the time.
_MARGIN = 1e-12


class Curvature(NamedTuple):
    """Attributes:
    updates: How many steps it has learned from.
    squares: Running sums of s² and y² for each gene, whose ratio gives that gene's scale.
    model: The latest pairs of s and y; or with constraints the Hessian, or its diagonal.
    """

    updates: Array
    squares: Array
    model: Array


def unknown(genes: int, constraints: int) -> Curvature:
    shape = (_PAIRS, 2, genes) if not constraints else (genes,) * (1 + (genes <= _MOST_DENSE))
    return Curvature(jnp.int32(0), jnp.zeros((2, genes)), jnp.zeros(shape))


def learned(known: Curvature, s: Array, y: Array) -> Curvature:
    """After one more step."""
    sy, model, is_first = s @ y, known.model, known.updates == 0
    if model.ndim == 2:
        model = model * jnp.where(is_first & (sy > 0), jnp.minimum(sy / (s @ model @ s), 1e6), 1)
        pushed = model @ s
        expected = s @ pushed
        share = jnp.where(sy < 0.2 * expected, 0.8 * expected / (expected - sy), 1)
        y = share * y + (1 - share) * pushed
        model = model + jnp.outer(y, y) / (s @ y) - jnp.outer(pushed, pushed) / expected
        new = Curvature(known.updates + 1, known.squares, model)
    else:
        if model.ndim == 1:  # a flat direction lengthens the next step instead of ending the search
            y = jnp.where(sy < 0.2 * s @ (model * s), 0.2 * model * s, y)
        pair = jnp.stack([s, y]) / jnp.sqrt(s @ y)
        squares = _FORGETTING * jnp.where(is_first, 0, known.squares) + pair**2
        if model.ndim == 1:
            inverse = _gene_scales(squares)
            model = (pair[1] @ (inverse * pair[1])) / inverse
        else:
            model = jnp.concatenate([pair[None], jnp.where(is_first, 0, model[:-1])])
        new = Curvature(known.updates + 1, squares, model)
    is_sound = jnp.isfinite(new.model.sum() + new.squares.sum())
    return Curvature(*(jnp.where(is_sound, a, b) for a, b in zip(new, known, strict=True)))


def _gene_scales(squares: Array) -> Array:
    """The diagonal that best stands for the inverse Hessian; exact if that is diagonal."""
    ratios = jnp.sqrt(squares[0] / squares[1])
    usual = jnp.sqrt(squares[0].sum() / squares[1].sum())
    return jnp.where((ratios > 0) & (ratios < jnp.inf), jnp.minimum(ratios, 1e12 * usual), usual)


def free_step(known: Curvature, gradient: Array, low: Array, high: Array) -> Array:
    """The quasi-Newton step. `low` and `high` are the distances to the bounds."""
    is_free = jnp.where(gradient > 0, low < -1e-12, high > 1e-12)
    gradient, pairs = jnp.where(is_free, gradient, 0), jnp.where(is_free, known.model, 0)
    products = jnp.sum(pairs[:, 0] * pairs[:, 1], axis=1)
    rho = jnp.where(products > 1e-3, 1 / products, 0)

    def inward(q: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        (s, y), rho = row
        alpha = rho * (s @ q)
        return q - alpha * y, alpha

    def outward(r: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
        (s, y), rho, alpha = row
        return r + s * (alpha - rho * (y @ r)), None

    scales, y = _gene_scales(known.squares), known.model[0, 1]
    q, alphas = lax.scan(inward, gradient, (pairs, rho))
    step, _ = lax.scan(outward, q * scales / (y @ (scales * y)), (pairs, rho, alphas), reverse=True)
    steepest = _FIRST_STEP * gradient / jnp.abs(gradient).max()
    return -jnp.nan_to_num(jnp.where(known.updates > 0, step, steepest), posinf=0, neginf=0)


def constrained_step(
    known: Curvature, values: Array, slopes: Array, low: Array, high: Array
) -> tuple[Array, Array, Curvature]:
    """The step, each constraint's multiplier, and the curvature that was assumed.

    Each constraint is divided by the length of its gradient, so its units do not matter.
    """
    gradient, lengths = slopes[0], jnp.linalg.norm(slopes[1:], axis=1)
    steepness = jnp.linalg.norm(gradient)
    plain = jnp.eye(len(gradient)) if known.model.ndim == 2 else jnp.ones(len(gradient))
    guess = plain * jnp.where(steepness > 0, steepness, 1) / (3 * _FIRST_STEP)
    model = jnp.where(known.updates > 0, known.model, guess)
    size = steepness + 1e-4 * jnp.mean(jnp.diagonal(model) if model.ndim == 2 else model)

    is_felt = lengths > 0
    lengths = jnp.where(is_felt, lengths, 1)
    distances = jnp.where(is_felt, jnp.clip(values[1:] / lengths + _MARGIN, -1e2, 1e2), -1)
    normals = slopes[1:] / lengths[:, None]
    step, prices = solve_elastic(
        model / size, gradient / size, normals, distances, (low, high), _PENALTY
    )
    # The two sides of a tight equality can both be priced high, and only the difference counts.
    is_opposite = normals @ normals.T < 1e-12 - 1
    prices -= jnp.max(jnp.where(is_opposite, jnp.minimum(prices[:, None], prices), 0), axis=1)
    return step, prices * size / lengths, known._replace(model=model)
