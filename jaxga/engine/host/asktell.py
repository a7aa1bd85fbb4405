"""A search that is driven by hand, for objectives that are experiments."""

from collections.abc import Sequence
from os import PathLike
from typing import Any, Unpack

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxga._core.arrays import one_row
from jaxga._core.docstrings import meanings_in, spelt_out, with_arguments
from jaxga.algorithms.base import Algorithm
from jaxga.engine.host.evaluator import Request
from jaxga.engine.host.point_function import individuals
from jaxga.engine.host.stepper import Stepper, Turn
from jaxga.engine.options import DEFAULTS, Options, SearchKeywords, require_known
from jaxga.engine.plan import Plan
from jaxga.engine.runner import RunTable, named_leaves
from jaxga.problem.definition import Problem
from jaxga.problem.layout import SpaceLike, build_space, declared_space
from jaxga.problem.space import Individual
from jaxga.pure.objective import Evaluation, as_objectives, total_violation
from jaxga.pure.state import UNEVALUATED
from jaxga.pure.stopping import Status
from jaxga.results import storage
from jaxga.results.history import HistoryTable
from jaxga.results.result import Result
from jaxga.results.settings import RunFacts, rebuild

_OPTIONS = tuple(SearchKeywords.__annotations__)
_ROW = np.zeros(1, int)


def experiment(x: Any) -> None:
    """Stands for the objective, which the user evaluates."""


def _starts_of(settings: Any) -> list[Individual] | None:
    """Where the starts shape the axes, a loaded search needs them again."""
    if not settings["algorithm"].get("around_start"):
        return None
    space = build_space(declared_space(settings["space"]), settings["dtype"], host=True)
    return individuals(space, np.array(settings["starts"], space.dtype).reshape(-1, space.size))


class AskTell:
    """Ask for individuals, evaluate them however you like, and tell their values.

    Args:
        space: A list or dict of genes, as for `minimize`.
        algorithm: Such as `jaxga.GA()`; by default one that suits the number of objectives.
        objectives: How many values each individual gets.
        constraints: Whether each also gets constraint values, feasible where all are at most 0.
        maximize: Whether higher is better: one flag, or one for each objective.
        initial: Starting individuals: one `x`, a list of them, or an `x` with a leading axis.

    Example:
        >>> search = AskTell([(-1, 1)], generations=20)
        >>> while not search.done:
        ...     search.tell([abs(x[0] - 0.5) for x in search.ask()])
        >>> round(float(search.result.x[0]), 2)
        0.5
    """

    __doc__ = with_arguments(__doc__ or "", meanings_in(SearchKeywords))

    @spelt_out(SearchKeywords, DEFAULTS)
    def __init__(
        self,
        space: SpaceLike,
        algorithm: Algorithm | None = None,
        *,
        objectives: int = 1,
        constraints: bool = False,
        maximize: bool | Sequence[bool] = False,
        initial: Individual | Sequence[Individual] | None = None,
        **options: Unpack[SearchKeywords],
    ) -> None:
        """The class describes the other arguments."""
        require_known(options, _OPTIONS)
        problem = Problem(
            experiment,
            space,
            maximize=maximize,
            constraints=constraints,
            initial=initial,
            host=True,
        )
        self._plan = Plan(problem, algorithm, Options(**options), is_by_hand=True)
        self._stepper = Stepper(self._plan.task_for(objectives), self._plan.batch, announces=True)
        self._search = self._stepper.task.search
        if self._search.algorithm.local_search is not None:
            raise ValueError(
                "a local search needs to call the objective, so AskTell cannot use one"
            )
        self._table: Any = None
        self._turn = self._stepper.ask(_ROW, None)

    @property
    def done(self) -> bool:
        """Whether a stopping rule has ended the search."""
        return self._table is not None and self._table.status[0] != Status.RUNNING

    @property
    def result(self) -> Result:
        """The search as of its last whole generation."""
        if self._table is None:
            raise ValueError("there is no result before the first tell")
        platform = self._stepper.device.platform
        facts = RunFacts(platform=platform, tile_width=1, errors={}, seconds=0.0, setup_seconds=0.0)
        result = self._plan.result(self._stepper.task, self._table, facts, np.copy)
        result.problem = None
        return result

    def ask(self) -> list[Individual]:
        """The individuals to evaluate, each in the form of `x`; the same until they are told."""
        wanted = self._turn.request.wanted[:0] if self.done else self._turn.request.wanted
        return individuals(self._search.space, self._turn.request.values[wanted])

    def tell(
        self,
        fun: Sequence[ArrayLike] | np.ndarray,
        constraints: Sequence[ArrayLike] | np.ndarray | None = None,
    ) -> None:
        """Give one value, or one vector, for each individual asked; NaN marks a failure."""
        wanted = self._turn.request.wanted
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
        self._turn.request.outcomes = dict(
            zip(wanted, map(Evaluation, values, excess), strict=True)
        )
        self._advance()
        while not self.done and len(self._turn.request.wanted) == 0:
            self._advance()

    def _advance(self) -> None:
        report, is_first = self._stepper.tell(self._turn), self._table is None
        if is_first:
            self._table = RunTable(one_row(report), 1, 1)
        if report.state.stage == 0:
            self._table.append(_ROW, report, first=is_first)
        self._turn = self._stepper.ask(_ROW, report.state)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the search to one npz file, with the individuals that await their values."""
        settings: dict[str, Any] = dict(self._plan.describe(self._stepper.task))
        settings["stage"] = self._turn.state.stage if self._turn.state else UNEVALUATED
        settings["history"] = self._table.history.every if self._table else 1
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
                initial=_starts_of(settings),
                **rules,
            )
            # Telling nothing reaches the saved stage, which gives the arrays their structure.
            for _ in range(settings["stage"] + 1):
                search._advance()
            search._restore(arrays, settings["history"])
            return search

    def _parts(self) -> dict[str, Any]:
        table = self._table
        whole = table and {
            "state": table.arrays,
            "status": table.status,
            "history": table.history.table,
        }
        return {"asked": self._turn.request.candidates, "state": self._turn.state, "whole": whole}

    def _restore(self, arrays: dict[str, np.ndarray], history_every: int) -> None:
        expected = named_leaves(self._parts())
        arrays = {name: a for name, a in expected.items() if name.endswith(".discovery")} | arrays
        for name, array in expected.items():
            if name != "whole.history" and array.shape != arrays[name].shape:
                raise ValueError(
                    f"the algorithm does not fit the saved search: {name} differs in shape"
                )
        parts = jax.tree.unflatten(
            jax.tree.structure(self._parts()), [arrays[name] for name in expected]
        )
        self._turn = Turn(_ROW, parts["state"], Request(parts["asked"]))
        if whole := parts["whole"]:
            self._table.arrays.update(whole["state"])
            self._table.status = whole["status"]
            self._table.history = HistoryTable(whole["history"], history_every)
