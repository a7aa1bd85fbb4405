"""What is to be optimised, apart from how."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from jaxga._core import checks
from jaxga._core.held import name_of
from jaxga.problem.layout import build_space, starting_values


@dataclass(frozen=True, eq=False)
class Problem:
    """An objective over a space of genes.

    Args:
        objective: `f(x)`, returning a number or a vector of objectives.
        space: A list or dict of genes, each `(low, high)`, `Real`, `Log`, `Integer` or `Choice`.
        maximize: One flag, or one for each objective.
        constraints: `g(x)`, or a list of such functions; feasible where every value is at most 0.
            True means that the objective returns `(value, g)` itself.
        data: Passed as the second argument of the objective and the constraints.
        datasets: Like `data`, with one separate problem for each leading index.
        initial: Starting individuals: one `x`, a list of them, or an `x` with a leading axis.
        host: Call the functions as plain Python on NumPy values instead of compiling them.
        vectorized: The functions take a whole block of individuals, along a leading axis.
        context: The functions take a last argument with `generation`, `age`, `previous`,
            `region` and a random `key`.
        repairs: The objective also returns, last, a repaired or improved `x` to keep.
        name: A title for reports and plots.
    """

    objective: Callable[..., Any]
    space: Any
    _: KW_ONLY
    maximize: bool | Sequence[bool] = False
    constraints: Callable[..., Any] | Sequence[Callable[..., Any]] | bool | None = None
    data: Any = None
    datasets: Any = None
    initial: Any = None
    host: bool = False
    vectorized: bool = False
    context: bool = False
    repairs: bool = False
    name: str | None = None

    def __post_init__(self) -> None:
        if not callable(self.objective):
            raise TypeError(f"the objective must be a function, got {self.objective!r}")
        if not all(map(callable, self.constraint_functions)):
            raise TypeError(
                f"constraints must be a function g(x), or a list of them; got {self.constraints!r}"
            )
        if self.data is not None and self.datasets is not None:
            raise ValueError("give either data or datasets, not both")
        for flag in ("host", "vectorized", "context", "repairs"):
            checks.one_of(flag, getattr(self, flag), (False, True))
        for sense in self.senses:
            checks.one_of("maximize", sense, (False, True))
        space = build_space(self.space, host=self.host)
        if self.initial is not None:
            starting_values(space, self.initial)

    @property
    def title(self) -> str:
        return self.name or name_of(self.objective)

    @property
    def senses(self) -> tuple[Any, ...]:
        several = np.ndim(self.maximize) > 0
        return tuple(self.maximize) if several else (self.maximize,)  # type: ignore[arg-type]

    @property
    def constraint_functions(self) -> tuple[Any, ...]:
        if self.constraints is None or isinstance(self.constraints, bool):
            return ()
        is_several = isinstance(self.constraints, list | tuple)
        return tuple(self.constraints) if is_several else (self.constraints,)  # type: ignore
