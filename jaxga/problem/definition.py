"""What is to be optimised, apart from how."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias, TypedDict

import numpy as np

from jaxga._core import checks
from jaxga._core.docstrings import meanings_in, with_arguments
from jaxga._core.held import name_of
from jaxga.problem.layout import SpaceLike, build_space
from jaxga.problem.space import Individual
from jaxga.problem.starts import starting_values

Function: TypeAlias = Callable[..., Any]
Constraints: TypeAlias = Function | Sequence[Function] | bool | None


class ProblemKeywords(TypedDict, total=False):
    """What `Problem` and `minimize` both take. Editors and `help()` show these strings."""

    constraints: Constraints
    """A function `g(x)` or a list of them, met where every value is at most 0. True means that
    the objective returns `(value, g)` itself."""
    data: Any
    """Passed as the second argument of the objective and the constraints."""
    datasets: Any
    """Like `data`, with a separate problem for each entry of a list or of the leading axis."""
    initial: Individual | Sequence[Individual] | None
    """Starting individuals: one `x`, a list of them, or an `x` with a leading axis."""
    host: bool
    """Call the functions as plain Python on NumPy values, instead of compiling them."""
    vectorized: bool
    """The functions take a whole block of individuals, along a leading axis."""
    context: bool
    """The functions take a last argument with `generation`, `age`, `previous`, `region` and a
    random `key`."""
    repairs: bool
    """The objective also returns, last, a repaired or improved `x` to keep."""
    name: str | None
    """A title for reports and plots."""


@dataclass(frozen=True, eq=False)
class Problem:
    """An objective over a space of genes.

    Args:
        objective: `f(x)`, returning a number or a vector of objectives.
        space: A list or dict of genes, each `(low, high)`, `Real`, `Log`, `Integer` or `Choice`.
            `x` is then an array, or a dict with the same keys.
        maximize: Whether higher is better: one flag, or one for each objective.

    Example:
        >>> import jaxga
        >>> problem = Problem(lambda x: x["a"] * x["b"], {"a": (1, 2), "b": (1, 5)}, maximize=True)
        >>> round(float(jaxga.solve(problem).fun), 6)
        10.0
    """

    objective: Function
    space: SpaceLike
    _: KW_ONLY
    maximize: bool | Sequence[bool] = False
    constraints: Constraints = None
    data: Any = None
    datasets: Any = None
    initial: Individual | Sequence[Individual] | None = None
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


Problem.__doc__ = with_arguments(Problem.__doc__ or "", meanings_in(ProblemKeywords))
