"""Evaluating single individuals from Python, whether the objective is compiled or not."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np

from jaxga import random
from jaxga.engine.batch import Datasets
from jaxga.engine.sites import unpickled
from jaxga.problem import Problem
from jaxga.pure.data import as_tree
from jaxga.pure.objective import Evaluation, Objective, ObjectiveContext, as_objectives
from jaxga.space import Space


class PointFunction:
    """`(values, dataset, context) -> Evaluation` in NumPy; `values` may be one row or a block."""

    def __init__(
        self, problem: Problem, objective: Objective, space: Space, datasets: Datasets | None
    ) -> None:
        self.objective, self.space, self.is_host = objective, space, problem.host
        self._data, self._datasets = problem.data, datasets
        self._compiled: dict[int, Callable[..., Any]] = {}
        self._pickled: bytes | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Lambdas and closures reach any executor's processes, which unpack them only once."""
        if self._pickled is None:
            self._pickled = cloudpickle.dumps(vars(self) | {"_compiled": {}})
        return _revived, (self._pickled,)

    def data(self, dataset: int) -> Any:
        return self._datasets[dataset] if self._datasets else self._data

    def __call__(self, values: np.ndarray, dataset: int, context: Any) -> Evaluation:
        if values.ndim == 1 and self.objective.vectorized and self.is_host:
            block = self(
                values[None], dataset, jax.tree.map(lambda a: np.asarray(a)[None], context)
            )
            return jax.tree.map(lambda rows: rows[0], block)
        if self.is_host:
            return self.objective.call(np, self.space, values, self.data(dataset), context)
        if dataset not in self._compiled:
            self._compiled = {dataset: self._compile(dataset)}
        return self._compiled[dataset](values, context)

    def quick_calls(
        self, block: np.ndarray, dataset: int
    ) -> Iterator[Callable[[], Evaluation]] | None:
        """For a plain host objective, a call for each row with the unpacking already done."""
        objective = self.objective
        if (
            objective.is_constrained
            or objective.context
            or objective.repairs
            or objective.vectorized
        ):
            return None
        function, extra = objective.function.value, (self.data(dataset),) * objective.has_data

        def call(x: Any) -> Evaluation:
            value = function(x, *extra)
            return Evaluation(
                (value,) if isinstance(value, float) else as_objectives(np, value, ())
            )

        return (functools.partial(call, x) for x in individuals(self.space, block))

    def _compile(self, dataset: int) -> Callable[..., Evaluation]:
        objective = self.objective.replace(data=as_tree(self.data(dataset), self.space.dtype))
        with jax.enable_x64(True):
            leaves, structure = jax.tree.flatten(jax.device_put((objective, self.space)))
        evaluate = _point_program(structure)

        def call(values: np.ndarray, context: Any) -> Evaluation:
            with jax.enable_x64(True):
                outputs = evaluate(leaves, values, context)
            return Evaluation(*(None if each is None else np.asarray(each) for each in outputs))

        return call


@functools.lru_cache(maxsize=64)
def _point_program(structure: Any) -> Any:
    def evaluate(leaves: list[Any], values: Any, context: ObjectiveContext | None) -> Evaluation:
        objective, space = jax.tree.unflatten(structure, leaves)
        if context is not None:
            context = context._replace(key=random.to_key(context.key))
        block = objective(space, *jax.tree.map(lambda a: jnp.expand_dims(a, 0), (values, context)))
        return jax.tree.map(lambda rows: rows[0], block)

    return jax.jit(evaluate)


@functools.lru_cache(maxsize=4)
def _revived(payload: bytes) -> PointFunction:
    function = object.__new__(PointFunction)
    vars(function).update(unpickled(payload))
    return function


def individuals(space: Space, block: np.ndarray) -> list[Any]:
    """Each row of `block` as the objective takes it."""
    x = space.unpack(block.copy())
    if isinstance(x, dict):
        return [dict(zip(x, row, strict=True)) for row in zip(*x.values(), strict=True)]
    return list(x)


def plain_context(objective: Objective, generation: int = 0) -> ObjectiveContext | None:
    """A context for an evaluation outside any population."""
    previous = np.full(len(objective.signs), np.nan)
    numbers = np.int64(generation), np.int32(1), previous, np.int32(0), np.uint64(0)
    return ObjectiveContext(*numbers) if objective.context else None


def standing(evaluation: Evaluation, signs: Any, focus: int | None) -> tuple[float, float]:
    """(violation, cost) of one individual, which compare as feasibility first does."""
    costs = np.asarray(evaluation.fun) * signs
    violation = 0.0 if evaluation.violation is None else float(evaluation.violation)
    if np.isnan(violation) or not np.all(costs < np.inf):
        return np.inf, np.inf
    return violation, float(costs[focus or 0])
