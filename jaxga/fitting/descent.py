"""Compiled local searches inside the unit cube."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels.arrays import materialize, select_rows, stored_apart
from jaxga._kernels.linear import diagonal, dots, gram, orthogonalise, positive_solver
from jaxga.fitting.target import Target

_PROBE = 0.1  # share of a step at which its curvature is sampled


class _Point(NamedTuple):
    unit: Array
    residuals: Array
    cost: Array
    columns: Array  # of the Jacobian


class _Iterate(NamedTuple):
    best: _Point
    trial: Array
    promised: Array  # what the trial gains if the model is linear
    is_tiny: Array  # its step is lost in rounding
    damping: Array
    number: Array
    is_done: Array


def levenberg_marquardt(
    target: Target,
    function: Callable[[Array], Array],
    start: Array,
    iterations: Array | int,
    tolerance: float,
    is_known: Callable[[Array], Array | bool] = lambda cost: False,
) -> tuple[Array, Array, Array]:
    """The point, residuals and cost that it reaches; `tolerance` is on the relative gain.

    It also ends at a cost that `is_known`, since an earlier descent has gone on from there.
    A parameter that presses against a bound is held there. Geodesic acceleration (Transtrum and
    Sethna, 2012) bends each step along curved valleys. Another penalty than the square enters as
    a weight on each point, renewed in each iteration.
    """

    def iterate(now: _Iterate) -> _Iterate:
        residuals, columns = materialize(target.linearised(function, now.trial))
        cost, is_first = materialize(target.cost(residuals)), now.number == 0
        fall, is_better = now.best.cost - cost, cost < now.best.cost
        tried = _Point(now.trial, residuals, cost, columns)
        best = materialize(select_rows(is_better | is_first, tried, now.best))

        # Near the optimum rounding hides the gain, but not what the linear model promises.
        gain = jnp.abs(fall)
        if target.recipe.loss.penalty == "squared":
            gain = jnp.minimum(gain, jnp.abs(now.promised))
        is_settled = ((gain <= tolerance * now.best.cost) & (now.damping < 1e-2)) | is_known(cost)
        is_stuck = (now.damping > 1e10) | now.is_tiny
        is_done = jnp.where(is_first, cost == jnp.inf, is_settled | is_stuck)

        easing = jnp.where(jnp.abs(fall - now.promised) < 0.1 * now.promised, 25, 5)
        damping = jnp.where(is_better, jnp.maximum(now.damping / easing, 1e-18), now.damping * 6)
        damping = materialize(jnp.where(is_first, now.damping, damping))
        step = _step(target, function, best, damping)
        return _Iterate(best, *step, damping, now.number + 1, is_done | (now.number >= iterations))

    # The start is the first trial, so that the model is compiled only twice.
    y, zero, no = target.curve.y, jnp.float64(0), jnp.bool_(False)
    blank = jnp.zeros(jax.eval_shape(target.residuals_of, y).shape)
    nowhere = _Point(start, blank, jnp.float64(jnp.inf), jnp.zeros((len(start), *blank.shape)))
    first = _Iterate(nowhere, start, zero, no, jnp.float64(1e-3), jnp.int32(0), no)
    return lax.while_loop(lambda now: ~now.is_done, iterate, first).best[:3]


def _step(
    target: Target, function: Callable[[Array], Array], here: _Point, damping: Array
) -> tuple[Array, Array, Array]:
    """The next point to try, the gain that it promises, and whether it is all but the same."""
    loss, emphasis = target.recipe.loss, jnp.ones((1, 1))
    if loss.penalty != "squared":
        squares = jnp.sum(here.residuals**2, axis=0)
        emphasis = jnp.sqrt(loss.slopes(squares + 1e-12 * squares.mean()))[None]
    columns = (here.columns * emphasis).reshape(len(here.unit), -1)
    errors = (here.residuals * emphasis).ravel()
    gradient = materialize(dots(columns, errors))
    is_held = _presses_on_bound(here.unit, gradient)
    normal = jnp.where(is_held[:, None] | is_held[None], 0, gram(columns))
    # Damping by the diagonal alone would let an insensitive parameter leap across the box.
    squares = diagonal(normal)
    brakes = damping * (squares + 1e-4 * squares.mean()) + 1e-15 * squares + 1e-300
    divide = positive_solver(normal + jnp.where(np.eye(len(brakes), dtype=bool), brakes[None], 0))

    def solve(gradient: Array) -> Array:
        return -divide(jnp.where(is_held, 0, gradient))

    velocity = jnp.clip(here.unit + solve(gradient), 0, 1) - here.unit
    probed = (function(here.unit + _PROBE * velocity) * emphasis).ravel()
    curving = stored_apart(2 / _PROBE * ((probed - errors) / _PROBE - dots(columns.T, velocity)))
    bend = solve(materialize(dots(columns, curving))) / 2
    is_mild = dots(bend, bend) < 0.15 * dots(velocity, velocity)
    trial = jnp.clip(here.unit + velocity + jnp.where(is_mild, bend, 0), 0, 1)
    promised = -dots(velocity, 2 * gradient + dots(normal, velocity))
    return trial, promised, jnp.abs(velocity).max() < 1e-16


def quasi_newton(target: Target, start: Array, noise: Array, iterations: int = 200) -> Array:
    """L-BFGS on a smooth penalty, in coordinates where the least-squares problem is round."""
    import optax

    residuals = target.residuals(start)
    first_cost = target.cost(residuals, noise)
    emphasis = jnp.sqrt(
        target.recipe.loss.slopes(jnp.sum(residuals**2, axis=0), noise) / first_cost
    )
    columns = (target.jacobian(target.residuals, start) * emphasis).reshape(len(start), -1)
    pull = columns @ (residuals * emphasis).ravel()
    is_held = _presses_on_bound(start, pull)
    columns = jnp.where(is_held[:, None], 0, columns)
    # The rows of the identity keep a flat direction from being stretched beyond the box.
    identity = jnp.eye(len(start))
    _, triangle = orthogonalise(jnp.concatenate([columns.T, identity]))
    whitening = jnp.where(
        is_held[:, None], 0, jax.scipy.linalg.solve_triangular(triangle, identity)
    )

    def point(shift: Array) -> Array:
        return jnp.clip(start + whitening @ shift, 0, 1)

    @jax.custom_jvp
    def cost(shift: Array) -> Array:
        return target.cost(target.residuals(point(shift)), noise) / first_cost

    @cost.defjvp
    def slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
        # Through the cleaned Jacobian, so that one point with no derivative cannot spoil it.
        unit, pull_back = jax.vjp(point, primals[0])
        value, slopes = jax.value_and_grad(target.cost)(target.residuals(unit), noise)
        (gradient,) = pull_back(
            jnp.sum(target.jacobian(target.residuals, unit) * slopes, axis=(1, 2))
        )
        return value / first_cost, gradient / first_cost @ tangents[0]

    solver, evaluate = optax.lbfgs(), optax.value_and_grad_from_state(cost)

    def step(carry: Any) -> Any:
        shift, state, count, _ = carry
        value, gradient = evaluate(shift, state=state)
        change, state = solver.update(
            gradient, state, shift, value=value, grad=gradient, value_fn=cost
        )
        goes_on = optax.tree.get(state, "value") < value * (1 - 1e-15)
        return jnp.where(goes_on, shift + change, shift), state, count + 1, goes_on

    def is_unfinished(carry: Any) -> Array:
        *_, count, goes_on = carry
        return goes_on & (count < iterations)

    origin = jnp.zeros(whitening.shape[1])
    carry = (origin, solver.init(origin), 0, jnp.bool_(True))
    shift, *_ = lax.while_loop(is_unfinished, step, carry)
    end = point(shift)
    return jnp.where(target.cost(target.residuals(end), noise) < first_cost, end, start)


def _presses_on_bound(unit: Array, gradient: Array) -> Array:
    return ((unit <= 0) & (gradient > 0)) | ((unit >= 1) & (gradient < 0))
