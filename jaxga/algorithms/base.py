"""What the engine needs from an algorithm."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxga._core.component import Component, count, is_foreign, option, walk
from jaxga._core.population import Population
from jaxga._kernels import random
from jaxga.operators.axis_search import AxisSearch
from jaxga.operators.base import Context, Operator, part
from jaxga.operators.descent import Descent
from jaxga.operators.digits.encoding import Encoding
from jaxga.operators.local_search import LocalSearch
from jaxga.operators.migration import Migration
from jaxga.operators.projection import Projection
from jaxga.operators.refiner import Refiner
from jaxga.problem.space import Space


class Offspring(NamedTuple):
    """Individuals to evaluate. One whose genes equal its origin's inherits that evaluation.

    Attributes:
        genes: (n, genes), in the unit cube.
        origin: The member that each was made from.
        forced: Optional (n,) mask of those to evaluate even if unchanged.
        counts: Optional increments of the algorithm's `counters`.
    """

    genes: Array
    origin: Population
    forced: Array | None = None
    counts: dict[str, Array] | None = None

    def followed_by(self, members: Population) -> "Offspring":
        """These individuals, and then some members as they are."""
        genes = jnp.concatenate([self.genes, members.genes])
        return self._replace(genes=genes, origin=self.origin.join(members))

    def all_evaluated(self) -> "Offspring":
        return self._replace(forced=jnp.ones(len(self.genes), bool))


class Algorithm(Component):
    """The evolution of one region, as pure `init`, `ask` and `tell`.

    A subclass writes `ask` and `tell`; docs/extending.md has an example. `memory` is any pytree
    that the algorithm carries between those calls. The engine adds regions, migration, ageing, the
    evaluation budget, the best-ever record and stopping.
    """

    population: int = count(100, "Individuals in all regions together.", low=2)
    _: KW_ONLY
    initial_population: int | None = count(
        None,
        "Size of the first population, which is then cut by rank or filled with copies.",
        low=2,
    )
    regions: int = count(1, "Equal subpopulations that evolve apart between migrations.")
    migration: Migration = part(Migration(), "How individuals move between regions.", Migration)
    encoding: Encoding | None = part(None, "Holds each gene as a string of digits.", Encoding)
    local_search: LocalSearch | None = part(
        None, "Improves each new individual as it is evaluated.", LocalSearch
    )
    descent: Descent | None = part(None, "Follows slopes from the best point and others.", Descent)
    axis_search: AxisSearch | None = part(None, "Varies the best point gene by gene.", AxisSearch)
    projection: Projection | None = part(None, "Moves children onto the constraints.", Projection)
    around_start: bool = option(False, "Try steps of every size around the starting individuals.")

    # Run when the caller gives no stopping rule at all; None means the library's default rule.
    usual_generations: ClassVar[int | None] = None
    # Generations without improvement that end a run under that default rule.
    usual_stall: ClassVar[int] = 100
    # Whether the history keeps the best genes of each generation unless the caller says otherwise.
    records_x: ClassVar[bool] = False
    # Whether the state notes the very evaluation at which the best was found.
    records_discovery: ClassVar[bool] = False
    # Whether `tell` is to find the value of each constraint in `context.excess`.
    weighs_constraints: ClassVar[bool] = False
    # Whether a short compilation counts for more than the last fifth of a generation's speed.
    favours_first_answer: ClassVar[bool] = False
    # What an algorithm of one's own must say that its `tell` heeds, or such problems are refused.
    handles_constraints: ClassVar[bool] = False
    handles_several_objectives: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        name = type(self).__name__
        if self.population is None:  # `suited_to` will set it
            return
        for setting, size in (
            ("population", self.population),
            ("initial_population", self.first_size),
        ):
            if size % self.regions or size < 2 * self.regions:
                raise ValueError(
                    f"{name}.{setting}={size} cannot be split into regions={self.regions} "
                    "equal regions of at least 2"
                )

    @property
    def first_size(self) -> int:
        return self.initial_population or self.population

    @property
    def evaluations_each(self) -> int:
        """What evaluating one individual costs at least."""
        return 1 if self.local_search is None else self.local_search.cost

    @property
    def first_cost(self) -> int:
        return self.first_size * self.evaluations_each

    @property
    def region_size(self) -> int:
        return self.population // self.regions

    @property
    def stages(self) -> int:
        """Rounds of ask and tell in one generation."""
        return 1

    @property
    def counters(self) -> tuple[str, ...]:
        """Names of the events that `Offspring.counts` reports."""
        return ()

    @property
    def focus(self) -> int | None:
        """The only objective that is optimised, if the others are merely recorded."""
        return None

    @property
    def refiners(self) -> dict[str, Refiner]:
        """The searches that run beside this one, from its best point."""
        named = {"axis_search": self.axis_search, "descent": self.descent}
        return {name: refiner for name, refiner in named.items() if refiner}

    @property
    def is_assisted(self) -> bool:
        return bool(self.refiners or self.projection)

    @property
    def has_spare_rows(self) -> bool:
        """Whether much of what `ask` returns is usually unchanged."""
        return False

    @property
    def keeps_arrangements(self) -> bool:
        """Whether `ask` gives legal orderings and subsets, so that the engine need not sort."""
        return False

    @property
    def stays_in_bounds(self) -> bool:
        """Whether `ask` keeps real genes legal, so that the engine need not clip them."""
        return False

    def usual_length(self, space: Space) -> int | None:
        """`usual_generations`, for an algorithm whose needs depend on the space."""
        return self.usual_generations

    def suited_to(self, space: Space) -> "Algorithm":
        """The algorithm with whatever it leaves to the space filled in."""
        return self

    def check(self, space: Space, objectives: int | None) -> None:
        """Raise if this algorithm cannot solve such a problem; `objectives` may be unknown yet."""
        for _, operator in walk(self):
            if isinstance(operator, Operator):
                operator.check(space, self)
        if self.refiners and (objectives or 1) > 1 and self.focus is None:
            raise ValueError(f"{next(iter(self.refiners))}= needs a single objective to follow")
        if objectives and (self.focus or 0) >= objectives:
            raise ValueError(
                f"objective={self.focus} counts from 0, and there are {objectives} objectives"
            )

    def sample(self, key: Array, space: Space) -> Array:
        """Genes of the first population, for all regions."""
        genes = random.uniform(key, (self.first_size, space.size), space.dtype)
        return genes if self.encoding is None else self.encoding.grid(space).from_uniform(genes)

    def is_due(self, stage: int, key: Array, progress: Array) -> Array | bool:
        """Whether a stage after the first runs in this generation."""
        return True

    def init(self, key: Array, context: Context) -> tuple[Population, Any]:
        """The population and memory to begin with, from the evaluated `context.population`."""
        return context.population, ()

    def ask(self, key: Array, memory: Any, context: Context, stage: int) -> tuple[Offspring, Any]:
        """New individuals to evaluate, made from `context.population`, and the next memory."""
        raise NotImplementedError

    def tell(
        self, key: Array, memory: Any, offspring: Population, context: Context, stage: int
    ) -> tuple[Population, Any]:
        """The next population, from `context.population` and the evaluated `offspring`."""
        raise NotImplementedError


def require_abilities(algorithm: Algorithm, objectives: int | None, is_constrained: bool) -> None:
    """One that is derived from ours, such as `GA`, has the abilities and the checks of that."""
    kind = type(algorithm)
    if next(base for base in kind.__mro__ if not is_foreign(base)) is not Algorithm:
        return
    if is_constrained and not (algorithm.handles_constraints or algorithm.weighs_constraints):
        raise ValueError(
            f"{kind.__name__} does not say that it heeds constraints. If its tell ranks by "
            "Population.beats or best_first, set handles_constraints = True in the class"
        )
    if (
        (objectives or 1) > 1
        and algorithm.focus is None
        and not algorithm.handles_several_objectives
    ):
        raise ValueError(
            f"{kind.__name__} does not say that it heeds {objectives} objectives. If its tell "
            "keeps a Pareto front, set handles_several_objectives = True in the class"
        )


def require_one_objective(algorithm: Algorithm, objectives: int | None) -> None:
    if objectives is not None and objectives > 1 and algorithm.focus is None:
        raise ValueError(
            f"{type(algorithm).__name__} optimises one objective, but the objective returned "
            f"{objectives} values; return their sum, or use jaxga.NSGA2 for a Pareto front"
        )


def require_real_values(algorithm: Algorithm, objectives: int | None) -> None:
    """For an algorithm of one objective that cannot work on digits."""
    require_one_objective(algorithm, objectives)
    if algorithm.encoding is not None:
        raise ValueError(f"{type(algorithm).__name__} works on real values and takes no encoding")
