"""From a model to a recipe that can be compiled, and plain calls of that."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxga._compiler import cache
from jaxga._compiler.analysis.faults import refuse_indices_out_of_bounds
from jaxga._compiler.calls import Traces
from jaxga._compiler.fingerprint import fingerprint
from jaxga._core.arrays import one_row
from jaxga._core.held import Held
from jaxga._core.modes import usual_jax
from jaxga.backend.executor import Executor
from jaxga.fitting.functions import COMPLEX_FOR_REAL, Calling, OnHost, wrong_shape
from jaxga.fitting.jobs import Box
from jaxga.fitting.losses import Loss
from jaxga.fitting.model import Model
from jaxga.fitting.search.target import Recipe, UsersFunction, trace_model
from jaxga.fitting.ties import Ties
from jaxga.problem.space import Space


class Setup(NamedTuple):
    """What a fit remembers of how its problem was put.

    Attributes:
        has_sigma: The weights are the inverses of known errors.
        is_pointwise: The model may be given any x.
    """

    loss: Loss
    calling: Calling = Calling()
    ties: Ties = Ties()
    has_sigma: bool = False
    is_pointwise: bool = True

    @property
    def knows_noise(self) -> bool:
        return self.has_sigma or self.loss.kind == "poisson"


def plain_recipe(model: Any, space: Space, setup: Setup, dtype: Any = float) -> Recipe:
    """`dtype` is that of y."""
    loss, calling, ties = setup[:3]
    if isinstance(model, Model) and not calling.is_host:
        return with_linear(Recipe(space, loss, model, ties=ties), model.linear)
    function = calling.bound(model)
    if calling.is_host:
        function = OnHost(function, space, np.dtype(dtype))
    own = UsersFunction(Held(function), Traces(), calling.is_host)
    return Recipe(space, loss, own, not calling.is_host, ties=ties)


def with_linear(recipe: Recipe, names: Any) -> Recipe:
    """The search solves for these parameters, unless the loss or a tie bends their effect."""
    ties, is_straight = recipe.ties, recipe.loss.made_linear.is_linear and not recipe.is_host
    kept = (each for each in names if each not in ties.names and not ties.reads(each))
    return recipe.replace(linear_names=tuple(kept) if is_straight else ())


def predictions(recipe: Recipe, x: np.ndarray, values: np.ndarray, conditions: Any) -> np.ndarray:
    """The model for each row of `x` and of `values`, by one small program."""
    if recipe.is_host:
        host, filled = recipe.model.function.value, recipe.ties.applied
        with usual_jax():
            return np.array(
                [host(a, filled(recipe.space, b)) for a, b in zip(x, values, strict=True)]
            )
    rows = x, values, np.broadcast_to(np.asarray(conditions, float), len(x))
    executor = Executor(recipe.replace(linear_names=()), len(x))
    executor.prepare({_predicted: one_row(rows)})
    return executor.map(_predicted, rows)


def _predicted(recipe: Recipe, row: tuple[Any, Any, Any]) -> Any:
    return jax.numpy.broadcast_to(recipe.predict(*row), row[0].shape[:1])


def with_suitable_step(recipe: Recipe, x: np.ndarray, box: Box, unit: np.ndarray) -> Recipe:
    """A simulator's rounding and tolerances are noise, which a difference must stand out of.

    Fourth differences of the model along a line of close values show it (Moré and Wild, 2011).
    """
    moves = np.where(unit > 0.5, -1e-5, 1e-5) * np.arange(7)[:, None] * box.movable(recipe.space)
    line = box.to_values(unit + moves, recipe.space, np)
    found = predictions(recipe, np.broadcast_to(x, (len(line), *x.shape)), line, 0)
    with np.errstate(all="ignore"):
        noise = np.linalg.norm(np.diff(found, 4, axis=0)) / np.linalg.norm(found) / 5
    return recipe.replace(step=float(np.clip(np.nan_to_num(noise) ** 0.5 / 10, recipe.step, 1e-3)))


def make_recipe(recipe: Recipe, x: np.ndarray, y: np.ndarray) -> Recipe:
    """Trace a user's model on the x that it will get, which shows its faults and its gradient."""
    if not recipe.is_users or recipe.is_host:
        return recipe
    with usual_jax():
        found = trace_model(recipe, x)
        refuse_indices_out_of_bounds(found.trace.jaxpr, shortest=1)
        if found.result.shape not in ((), x.shape[:1]):
            raise ValueError(wrong_shape(x.shape, found.result.shape))
        if found.result.dtype.kind == "c" and y.dtype.kind != "c":
            raise ValueError(COMPLEX_FOR_REAL)
        key = fingerprint("has a gradient", found.trace.fingerprint)
        if (verdict := cache.recall(key)) is None:
            cache.remember(key, verdict := _has_gradient(recipe, x), on_disk=not key.live)
    return recipe.replace(is_differentiable=verdict)


def _has_gradient(recipe: Recipe, x: np.ndarray) -> bool:
    def differentiate(recipe: Recipe, x: Any) -> Any:
        return jax.jacfwd(functools.partial(recipe.predict, x))(recipe.space.low)

    try:
        jax.eval_shape(differentiate, recipe, x)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True
