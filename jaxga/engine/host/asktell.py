"""A search that is driven by hand, for objectives that are experiments."""

from os import PathLike
from typing import Any

import jax
import numpy as np

from jaxga.algorithms.base import Algorithm
from jaxga.engine.compiled import one_row
from jaxga.engine.host.evaluator import Request
from jaxga.engine.host.point_function import individuals
from jaxga.engine.host.stepper import Stepper
from jaxga.engine.options import LIMITS, Options, require_known
from jaxga.engine.plan import Plan
from jaxga.engine.run_table import RunTable, named_leaves
from jaxga.problem.definition import Problem
from jaxga.problem.layout import declared_space
from jaxga.pure.objective import Evaluation, as_objectives, total_violation
from jaxga.pure.state import UNEVALUATED
from jaxga.pure.stopping import Status
from jaxga.results import storage
from jaxga.results.history import HistoryTable
from jaxga.results.provenance import describe_study, rebuild
from jaxga.results.result import Result

_OPTIONS = (*LIMITS, "seed", "dtype")
_ROW = np.zeros(1, int)


def experiment(x: Any) -> None:
    """Stands for the objective, which the user evaluates."""


class AskTell:
    """Ask for individuals, evaluate them however you like, and tell their values.

    >>> search = AskTell([(-1, 1)], generations=20)
    >>> while not search.done:
    ...     search.tell([abs(x[0] - 0.5) for x in search.ask()])
    >>> round(float(search.result.x[0]), 2)
    0.5

    Args:
        objectives: How many values each individual gets.
        constraints: Whether each also gets constraint values, feasible where all are at most 0.
        maximize: As for `Problem`, and so is `initial`.
        options: `seed`, `dtype`, and the stopping rules of `solve` that need no code or clock.
    """

    def __init__(
        self,
        space: Any,
        algorithm: Algorithm | None = None,
        *,
        objectives: int = 1,
        constraints: bool = False,
        maximize: Any = False,
        initial: Any = None,
        **options: Any,
    ) -> None:
        require_known(options, _OPTIONS)
        problem = Problem(
            experiment,
            space,
            maximize=maximize,
            constraints=constraints,
            initial=initial,
            host=True,
        )
        self._plan = Plan(problem, algorithm, Options(**options))
        self._stepper = Stepper(self._plan.task_for(objectives))
        self._search = self._stepper.task.search
        if self._search.algorithm.local_search is not None:
            raise ValueError(
                "a local search needs to call the objective, so AskTell cannot use one"
            )
        self._inputs, self._objectives = self._plan.batch.inputs(_ROW), objectives
        self._state: Any = None
        self._ledger: Any = None
        self._request = Request(self._stepper.ask(self._inputs, None))

    @property
    def done(self) -> bool:
        return self._ledger is not None and self._ledger.status[0] != Status.RUNNING

    @property
    def result(self) -> Result:
        """The search as of its last whole generation."""
        if self._ledger is None:
            raise ValueError("there is no result before the first tell")
        facts = {"platform": self._stepper.device.platform, "tile_width": 1, "errors": {}}
        times = {"seconds": 0.0, "setup_seconds": 0.0}
        result = self._plan.result(self._stepper.task, self._ledger, facts | times, np.copy)
        result.problem = None
        return result

    def ask(self) -> list[Any]:
        """The individuals to evaluate, each in the form of `x`; the same until they are told."""
        wanted = self._request.wanted[:0] if self.done else self._request.wanted
        return individuals(self._search.space, self._request.values[wanted])

    def tell(self, fun: Any, constraints: Any = None) -> None:
        """Give one value, or one vector, for each individual asked; NaN marks a failure."""
        wanted = self._request.wanted
        if self.done:
            raise ValueError(f"the search has ended: {self.result.message}")
        if (constraints is not None) != self._search.objective.is_constrained:
            raise ValueError(
                "tell takes constraints exactly when AskTell was given constraints=True"
            )
        for name, given in (
            ("values", fun),
            ("constraints", fun if constraints is None else constraints),
        ):
            if not hasattr(given, "__len__") or len(given) != len(wanted):
                raise ValueError(
                    f"tell needs {name} for each of the {len(wanted)} individuals asked"
                )
        values = [as_objectives(np, each, ()) for each in fun]
        excess = (
            [None] * len(wanted)
            if constraints is None
            else [total_violation(np, g, ()) for g in constraints]
        )
        self._request.outcomes = dict(zip(wanted, map(Evaluation, values, excess), strict=True))
        self._advance()
        while not self.done and len(self._request.wanted) == 0:
            self._advance()

    def _advance(self) -> None:
        answer = self._request.answer(
            self._objectives, self._search.objective.is_constrained, False
        )
        report = self._stepper.tell(self._inputs, self._state, *answer)
        self._state, is_first = report[0], self._ledger is None
        if is_first:
            self._ledger = RunTable(one_row(self._state), 1, report[2].shape[-1], 1)
        if self._state.stage == 0:
            self._ledger.history.reserve(int(self._state.generation[0]), 0, self._ledger.generation)
            self._ledger.write(_ROW, *report, first=is_first)
        self._request = Request(self._stepper.ask(self._inputs, self._state))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the search to one npz file, with the individuals that await their values."""
        plan = self._plan
        settings = describe_study(plan.problem, self._search, plan.options, plan.batch)
        settings["stage"] = self._state.stage if self._state else UNEVALUATED
        settings["history"] = self._ledger.history.every if self._ledger else 1
        storage.write(path, "asktell", settings, named_leaves(self._parts()))

    @classmethod
    def load(cls, path: str | PathLike[str], algorithm: Algorithm | None = None) -> "AskTell":
        """Read a saved search. An algorithm with the user's own operators must be given again."""
        with storage.opened(path, "asktell") as (settings, arrays):
            rules = {name: settings["stopping"].get(name, settings.get(name)) for name in _OPTIONS}
            search = cls(
                declared_space(settings["space"]),
                algorithm or rebuild(settings["algorithm"]),
                objectives=len(settings["maximize"]),
                constraints=settings["constrained"],
                maximize=settings["maximize"],
                **rules,
            )
            # Telling nothing reaches the saved stage, which gives the arrays their structure.
            for _ in range(settings["stage"] + 1):
                search._advance()
            search._restore(arrays, settings["history"])
            return search

    def _parts(self) -> dict[str, Any]:
        table = self._ledger
        whole = table and {
            "state": table.arrays,
            "status": table.status,
            "history": table.history.table,
        }
        return {"asked": self._request.candidates, "state": self._state, "whole": whole}

    def _restore(self, arrays: dict[str, np.ndarray], history_every: int) -> None:
        expected = named_leaves(self._parts())
        for name, array in expected.items():
            if name != "whole.history" and array.shape != arrays[name].shape:
                raise ValueError(
                    f"the algorithm does not fit the saved search: {name} differs in shape"
                )
        parts = jax.tree.unflatten(
            jax.tree.structure(self._parts()), [arrays[name] for name in expected]
        )
        self._request, self._state = Request(parts["asked"]), parts["state"]
        if whole := parts["whole"]:
            self._ledger.arrays.update(whole["state"])
            self._ledger.status = whole["status"]
            self._ledger.history = HistoryTable(whole["history"], history_every)
