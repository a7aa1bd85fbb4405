"""Compiled ask and tell for one run, with NumPy on the outside."""

from typing import Any

import jax
import numpy as np

from jaxga._core.component import assign
from jaxga._kernels import random
from jaxga._kernels.arrays import select_rows
from jaxga.backend.local import LocalPrograms
from jaxga.backend.packing import on_packed, pack
from jaxga.backend.programs import Tile
from jaxga.backend.threads import thread_devices
from jaxga.engine.batch import RunInputs
from jaxga.engine.compiled import Task, one_row
from jaxga.pure.objective import Evaluation
from jaxga.pure.search import Candidates, Search
from jaxga.pure.state import State

Report = tuple[State, np.ndarray, np.ndarray]


def _bound(task: Task, inputs: RunInputs, state: State | None) -> tuple[Search, State]:
    search = inputs.applied_to(task.search)
    return search, state or search.init(random.to_key(inputs.key), evaluate=False)


def ask(task: Task, row: tuple[RunInputs, State | None]) -> Candidates:
    search, state = _bound(task, *row)
    candidates = search.ask(state)
    if candidates.context is None:
        return candidates
    seeds = jax.vmap(random.to_word)(candidates.context.key)
    return candidates._replace(context=candidates.context._replace(key=seeds))


def tell(task: Task, row: tuple[RunInputs, State | None, Candidates, Evaluation]) -> Any:
    inputs, before, candidates, evaluation = row
    search, state = _bound(task, inputs, before)
    # A changed individual that was never reached goes back to what it was made from.
    offspring = candidates.offspring
    genes = select_rows(candidates.changed, offspring.genes, offspring.origin.genes)
    candidates = candidates._replace(offspring=offspring._replace(genes=genes))
    return task.report(search, search.absorb(state, candidates, evaluation))


def judge(task: Task, row: tuple[RunInputs, State]) -> Any:
    return task.report(*_bound(task, *row))


class Stepper:
    """Every argument and result has a leading axis of length 1, as the table reads and writes."""

    def __init__(self, task: Task) -> None:
        self.task, self.device = task, thread_devices(1)[0]
        # These programs never call the objective, so one compilation serves every function.
        objective = task.search.objective
        blank = objective.replace(
            function=None, constraints=(), returns_constraints=objective.is_constrained, data=None
        )
        self._shared = assign(task, "search.objective", blank)
        self._sites: dict[Any, LocalPrograms] = {}

    def ask(self, inputs: RunInputs, state: State | None) -> Candidates:
        return self._call(ask, inputs, state)

    def tell(
        self, inputs: RunInputs, state: State | None, candidates: Candidates, evaluation: Evaluation
    ) -> Report:
        if state is None:  # these were shaped before the number of objectives was known
            origin = candidates.offspring.origin._replace(objectives=candidates.changed)
            candidates = candidates._replace(offspring=candidates.offspring._replace(origin=origin))
        return self._call(tell, inputs, state, candidates._replace(context=None), evaluation)

    def judge(self, inputs: RunInputs, state: State) -> Report:
        return self._call(judge, inputs, state)

    def _call(self, function: Any, *tile: Any) -> Any:
        kind, packed = (function, tile[1] and tile[1].stage), pack(np, tile, (1,))
        if kind not in self._sites:
            self._sites[kind] = LocalPrograms(self._shared, Tile(), [self.device])
            self._sites[kind].prepare(on_packed(function), one_row(packed))
        return self._sites[kind].call(on_packed(function), self.device, packed).unpack()
