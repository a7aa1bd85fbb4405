"""A model, a loss and a curve as functions on the unit cube."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._compiler.analysis.faults import explain_tracing_errors
from jaxga._compiler.calls import Call, TracedCall, Traces, call_user, traced
from jaxga._compiler.jaxprs import shape_of
from jaxga._compiler.staging import shapes_of
from jaxga._compiler.xla import Hints
from jaxga._core.component import Component, is_foreign, static
from jaxga._core.held import Held
from jaxga._kernels.arrays import materialize, stored_apart, take
from jaxga._kernels.linear import dots, gram, orthogonalise
from jaxga.fitting.curves import Curve
from jaxga.fitting.jobs import Box, Conditions, Job, View
from jaxga.fitting.losses import Loss
from jaxga.fitting.ties import Ties
from jaxga.problem.space import Space
from jaxga.solvers.least_squares import CompiledSquares, levenberg_marquardt

_DIFFERENCE_STEP = 1e-7
_PROBE = 0.1  # share of a step at which its curvature is sampled


class UsersFunction(Component):
    """`traces` is what it was found to compute, so that one call of `fit` asks only once.

    A host function takes its parameters as flat values.
    """

    function: Held = static()
    traces: Traces = static()
    is_host: bool = False

    def __call__(self, x: Array, params: Any) -> Any:
        return self.function.value(x, params)

    def at(self, condition: Any) -> "UsersFunction":
        return self


class Recipe(Component):
    """What all curves of a fit share.

    Attributes:
        model: A `Model`, or a `UsersFunction`.
        linear_names: The parameters that the search solves for instead of guessing.
        fills_slopes: Where a derivative is NaN though the model is fine, a difference stands in.
        step: That of a difference, in the unit cube.
    """

    space: Space
    loss: Loss
    model: Any
    is_differentiable: bool = True
    linear_names: tuple[str, ...] = static(())
    fills_slopes: bool = False
    ties: Ties = Ties()
    step: float = _DIFFERENCE_STEP

    hints = Hints(unrolls=False, joins=True)

    @property
    def is_users(self) -> bool:
        return isinstance(self.model, UsersFunction) or is_foreign(type(self.model))

    @property
    def is_general(self) -> bool:
        return self.is_users or self.model.is_general

    @property
    def is_host(self) -> bool:
        return getattr(self.model, "is_host", False)

    @property
    def is_smooth(self) -> bool:
        """A host model is taken to be, and gets its slopes from differences."""
        return self.is_differentiable or self.is_host

    @property
    def is_smooth_squares(self) -> bool:
        return self.loss.penalty == "squared" and self.is_smooth

    def arguments(self, values: Any) -> Any:
        """What the model takes for these flat values."""
        return values if self.is_host else self.space.unpack(values)

    def predict(self, x: Array, values: Array, condition: Array | None = None) -> Array:
        params, model = self.arguments(self.ties.applied(self.space, values)), self.model
        if condition is not None:
            model = model.at(condition)
        if self.is_users:
            return call_user(call_model, model, x, params)
        return call_model(model, x, params)

    @property
    def linear(self) -> np.ndarray:
        return np.array([name.partition("[")[0] in self.linear_names for name in self.space.names])


def call_model(model: Any, x: Array, params: Any) -> Array:
    with explain_tracing_errors("the model", "or pass host=True to call it as plain Python"):
        return jnp.asarray(model(x, params))


def trace_model(recipe: Recipe, x: Any) -> TracedCall:
    """The user's function as it stands, on a curve like `x`."""
    params = shapes_of(recipe.arguments(recipe.space.low))
    return traced(Call(call_model, shapes_of(recipe.model), (shape_of(x), params)))


class Target(NamedTuple):
    """One curve's problem."""

    recipe: Recipe
    curve: Curve
    box: Box
    conditions: Conditions
    held: Array
    view: View | None

    @classmethod
    def of(cls, recipe: Recipe, job: Job) -> "Target":
        return cls(recipe, job.curve, job.box, job.conditions, job.held, job.view)

    @property
    def for_search(self) -> "Target":
        return self.under(self.recipe.loss.for_search)

    def under(self, loss: Loss) -> "Target":
        return self._replace(recipe=self.recipe.replace(loss=loss))

    @property
    def movable(self) -> Array:
        return self.box.movable(self.recipe.space) & ~self.held

    def residuals(self, unit: Array) -> Array:
        return self._residuals_at(self.box.to_values(unit, self.recipe.space))

    def informative(self, unit: Array) -> Array:
        predicted = self.predicted(stored_apart(self.box.to_values(unit, self.recipe.space)))
        return self.recipe.loss.informative(predicted, *self.curve[1:], self.conditions.loss)

    @property
    def variation(self) -> Array:
        """The cost of a constant."""
        return self.cost(self.residuals_of(jnp.mean(self.curve.y, where=self.curve.weights > 0)))

    @property
    def rounding(self) -> Array:
        """Fits to noise-free data differ by less, and must still count as the same."""
        return self.cost(1e-9 * self.residuals_of(2 * self.curve.y))

    def _residuals_at(self, values: Array) -> Array:
        return self.residuals_of(self.predicted(stored_apart(values)))

    def predicted(self, values: Array) -> Array:
        x = self.curve.x if self.view is None else self.view.x
        predicted = self.recipe.predict(x, values, self.conditions.model)
        predicted = jnp.broadcast_to(predicted, x.shape[:1])
        return predicted if self.view is None else take(predicted, self.view.rows)

    def residuals_of(self, predicted: Array) -> Array:
        _, y, weights = self.curve
        return self.recipe.loss.residuals(predicted, y, weights, self.conditions.loss)

    def projected(self, unit: Array) -> tuple[Array, Array]:
        """Residuals and values with the linear parameters solved for (variable projection).

        Their gradient is Kaufman's approximation, which needs no derivative of the solution.
        """
        linear = np.flatnonzero(self.recipe.linear)
        values = self.box.to_values(unit, self.recipe.space)
        if len(linear) == 0:
            return self._residuals_at(values), values
        is_free = self.movable[linear]
        cleared = lax.stop_gradient(values).at[linear].multiply(~is_free)
        offset, respond = jax.linearize(
            lambda change: self._residuals_at(cleared.at[linear].add(change)).ravel(),
            jnp.zeros(len(linear)),
        )
        columns = jax.vmap(respond)(jnp.diag(is_free * 1.0))
        lengths = jnp.linalg.norm(columns, axis=1)
        lengths = jnp.where(lengths > 0, lengths, 1)
        # The faint ridge keeps coinciding poles solvable.
        basis, triangle = orthogonalise(
            jnp.concatenate([columns.T / lengths, 1e-10 * jnp.eye(len(linear))])
        )
        basis = basis[: len(offset)]
        solved = jax.scipy.linalg.solve_triangular(triangle, -offset @ basis) / lengths
        values = values.at[linear].set(cleared[linear] + solved)
        residuals = self._residuals_at(values)
        return residuals - (basis @ (residuals.ravel() @ basis)).reshape(residuals.shape), values

    def cost(self, residuals: Array, noise: Array | float = 1.0) -> Array:
        """The summed penalty; infinite if the model failed at any point."""
        penalties = self.recipe.loss.penalties(jnp.sum(residuals**2, axis=0), noise)
        total = jnp.sum(jnp.where(self.curve.weights > 0, penalties, 0))
        return jnp.where(total < jnp.inf, total, jnp.inf)

    def linearised(self, function: Any, unit: Array) -> tuple[Array, Array]:
        """The residuals, and their slopes as (parameters, *residuals).

        A slope is zero where it is undefined or the parameter cannot move.
        """
        residuals, columns = self.slopes(function, unit)
        return residuals, self.usable(columns)

    def usable(self, columns: Array) -> Array:
        return jnp.where(jnp.isfinite(columns) & self.movable[:, None, None], columns, 0)

    def slopes(self, function: Any, unit: Array) -> tuple[Array, Array]:
        """`linearised`, with whatever is undefined left in."""

        def by_difference(direction: Any) -> tuple[Array, Array]:
            step = jnp.where(unit @ direction > 0.5, -self.recipe.step, self.recipe.step)
            here = function(unit)
            return here, (function(unit + step * direction) - here) / step

        def along(direction: Any) -> tuple[Array, Array]:
            if not self.recipe.is_differentiable:
                return by_difference(direction)
            here, exact = jax.jvp(function, (unit,), (direction,))
            if self.recipe.fills_slopes:
                return here, jnp.where(jnp.isfinite(exact), exact, by_difference(direction)[1])
            return here, exact

        return jax.vmap(along, out_axes=(None, 0))(np.eye(len(unit)))


def looks_like_noise(residuals: Array, weights: Array, lag: int = 1) -> Array:
    """Whether residuals up to `lag` apart, in order of x, are no more alike than chance allows."""
    alike = sum(jnp.sum(residuals[:, k:] * residuals[:, :-k]) for k in range(1, lag + 1))
    most = jnp.minimum(2.8 / jnp.sqrt(len(residuals) * jnp.sum(weights > 0)), 0.5)
    return alike < most * np.sqrt(lag) * jnp.sum(residuals**2)


class Linearised(NamedTuple):
    x: Array
    residuals: Array
    cost: Array
    columns: Array  # of the Jacobian


@dataclasses.dataclass
class CurveDescent(CompiledSquares[Linearised]):
    """Levenberg-Marquardt on the residuals that `function` gives.

    Another penalty than the square enters as a weight on each point, renewed in each iteration.
    Geodesic acceleration (Transtrum and Sethna, 2012) bends each step along curved valleys.
    """

    target: Target
    function: Callable[[Array], Array]
    noise: Array | float = 1.0
    is_known: Callable[[Array], Array | bool] = lambda cost: False  # type: ignore[assignment]

    def __call__(self, start: Array, iterations: Array | int, tolerance: float) -> Linearised:
        self.is_exact = self.target.recipe.loss.penalty == "squared"
        blank = jnp.zeros(jax.eval_shape(self.target.residuals_of, self.target.curve.y).shape)
        nowhere = Linearised(
            start, blank, jnp.float64(jnp.inf), jnp.zeros((len(start), *blank.shape))
        )
        return levenberg_marquardt(self, nowhere, iterations, tolerance)[0]

    def at(self, x: Array, best: Linearised) -> Linearised:
        residuals, columns = materialize(self.target.linearised(self.function, x))
        return Linearised(
            x, residuals, materialize(self.target.cost(residuals, self.noise)), columns
        )

    def linearised(self, point: Linearised) -> tuple[Array, Array]:
        _, columns, errors = self._weighted(point)
        gradient = materialize(dots(columns, errors))
        return gram(columns), gradient

    def end_of_step(
        self, point: Linearised, velocity: Array, solve: Callable[[Array], Array]
    ) -> Array:
        emphasis, columns, errors = self._weighted(point)
        probed = (self.function(point.x + _PROBE * velocity) * emphasis).ravel()
        curving = 2 / _PROBE * ((probed - errors) / _PROBE - dots(columns.T, velocity))
        bend = solve(materialize(dots(columns, stored_apart(curving)))) / 2
        is_mild = dots(bend, bend) < 0.15 * dots(velocity, velocity)
        return point.x + velocity + jnp.where(is_mild, bend, 0)

    def _weighted(self, point: Linearised) -> tuple[Array, Array, Array]:
        """Each residual's weight, and with it their slopes and themselves."""
        emphasis = jnp.ones((1, 1))
        if not self.is_exact:
            squares, loss = jnp.sum(point.residuals**2, axis=0), self.target.recipe.loss
            emphasis = jnp.sqrt(loss.slopes(squares + 1e-12 * squares.mean(), self.noise))[None]
        columns = (point.columns * emphasis).reshape(len(point.x), -1)
        return emphasis, columns, (point.residuals * emphasis).ravel()
