"""GAOT (Houck, Joines and Kay, North Carolina State University)."""

from dataclasses import KW_ONLY
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._core.component import count, declare
from jaxga._core.population import Population
from jaxga._kernels import random
from jaxga._kernels.arrays import materialize, positions
from jaxga.algorithms.base import Algorithm, Offspring, require_one_objective
from jaxga.algorithms.breeding import REPAIR_HELP, SELECTION_HELP, cross, mutate, select
from jaxga.operators.base import (
    Context,
    Crossover,
    Mutation,
    Operator,
    Repair,
    Selection,
    apply,
    part,
)
from jaxga.operators.crossover import Blend, Heuristic, SinglePoint
from jaxga.operators.digits.crossover import DigitCrossover
from jaxga.operators.digits.encoding import Digits
from jaxga.operators.digits.mutation import BitFlip
from jaxga.operators.fitness import fitness_of
from jaxga.operators.mutation import BoundaryMutation, NonUniformMutation, UniformMutation
from jaxga.operators.repair import Clip
from jaxga.operators.selection import GeometricRanking
from jaxga.problem.space import Space


class Application(Operator):
    """An operator and how often it is applied in each generation."""

    operator: Any = part(None, "The operator.", Operator)
    times: int | None = count(None, "Pairs or individuals that it gets; all if None.", low=0)


def _applications(default: list[tuple[Operator, int]], help: str, role: type[Operator]) -> Any:
    check_role = part(None, help, role).metadata["check"]

    def check(name: str, entries: Any) -> tuple[Application, ...]:
        if not isinstance(entries, list | tuple):
            raise TypeError(f"{name} must be a list of (operator, times) pairs, got {entries!r}")
        pairs = [
            (e.operator, e.times)
            if isinstance(e, Application)
            else e
            if isinstance(e, tuple | list)
            else (e,)
            for e in entries
        ]
        return tuple(Application(check_role(name, pair[0]), *pair[1:]) for pair in pairs)

    return declare(check("", default), help, check, static=False, kind="parts", role=role)


class GAOT(Algorithm):
    """The Genetic Algorithm Optimization Toolbox, for one objective; `GAOT.binary()` uses bits.

    A whole new population is selected, each operator changes a set number of its members, and the
    previous best replaces the worst. Operators are given as `(operator, times)` pairs.
    """

    population: int = count(80, "Individuals in all regions together.", low=2)
    _: KW_ONLY
    selection: Selection = part(GeometricRanking(0.08), SELECTION_HELP, Selection)
    crossovers: tuple[Application, ...] = _applications(
        [(Blend(0.0, 1.0, vector=True), 2), (Heuristic(3), 2), (SinglePoint(), 2)],
        "Crossovers, each with its pairs in a generation.",
        Crossover,
    )
    mutations: tuple[Application, ...] = _applications(
        [
            (BoundaryMutation(), 4),
            (NonUniformMutation(multi=True), 6),
            (NonUniformMutation(), 4),
            (UniformMutation(), 4),
        ],
        "Mutations, each with its individuals in a generation.",
        Mutation,
    )
    repair: Repair = part(Clip(), REPAIR_HELP, Repair)

    usual_generations = 100

    @classmethod
    def binary(
        cls,
        population: int = 80,
        *,
        precision: float = 1e-6,
        bits: int | None = None,
        **settings: Any,
    ) -> Self:
        """The binary form: genes have `bits`, or enough of them for steps of `precision`."""
        defaults = {
            "encoding": Digits(bits, precision=None if bits else precision, closed=True),
            "crossovers": [DigitCrossover(0.6)],
            "mutations": [BitFlip(0.05)],
        }
        return cls(population, **defaults | settings)  # type: ignore[arg-type]

    def check(self, space: Space, objectives: int | None) -> None:
        super().check(space, objectives)
        require_one_objective(self, objectives)
        if not self._schedule():
            raise ValueError("GAOT needs at least one crossover or mutation to apply")

    def _schedule(self) -> list[tuple[Any, bool, np.ndarray]]:
        """Each call of an operator: whether it is a crossover, and the members that it gets.

        The selected members are in random order, so the operators simply take the next ones.
        """
        size, cursor, calls = self.region_size, 0, []
        for applications, group in (self.crossovers, 2), (self.mutations, 1):
            for application in applications:
                most = size // group
                remaining = most if application.times is None else application.times
                while remaining:
                    taken = min(remaining, most)
                    calls.append(
                        (
                            application.operator,
                            group == 2,
                            (cursor + np.arange(taken * group)) % size,
                        )
                    )
                    cursor, remaining = cursor + taken * group, remaining - taken
        return calls

    def init(self, key: Array, context: Context) -> tuple[Population, Any]:
        """The memory is the selected members."""
        return context.population, positions(self.region_size)

    def ask(self, key: Array, memory: Any, context: Context, stage: int) -> tuple[Offspring, Any]:
        members, schedule = context.population, self._schedule()
        selection_key, *keys = random.split(key, 1 + len(schedule))
        chosen = select(self.selection, selection_key, fitness_of(members), members.size, context)
        origin = materialize(members.take(chosen[: 1 + max(rows.max() for *_, rows in schedule)]))
        genes = origin.genes
        for key, (operator, is_crossover, rows) in zip(keys, schedule, strict=True):
            is_run = rows[-1] - rows[0] == len(rows) - 1  # a slice is cheaper than indices
            place = slice(rows[0], rows[-1] + 1) if is_run else rows
            vary, known = cross if is_crossover else mutate, context._replace(parents=chosen[place])
            genes = genes.at[place].set(vary(operator, self.repair, key, genes[place], known))
        return Offspring(genes, origin), chosen

    def tell(
        self, key: Array, memory: Any, offspring: Population, context: Context, stage: int
    ) -> tuple[Population, Any]:
        return apply("elitism", _next_population, context.population, memory, offspring), memory


def _next_population(members: Population, chosen: Array, offspring: Population) -> Population:
    slots = positions(members.size)
    source = jnp.where(slots < offspring.size, members.size + slots, chosen)
    worst = jnp.argmin(fitness_of(members.take_from_both(offspring, source)))
    return members.take_from_both(
        offspring, materialize(jnp.where(slots == worst, members.best(), source))
    )
