"""The genetic algorithm with every part swappable."""

from dataclasses import KW_ONLY
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxga._core.population import Population
from jaxga._kernels.arrays import positions
from jaxga.algorithms.base import Offspring, require_one_objective
from jaxga.algorithms.breeding import CROSSOVER_HELP, Breeding
from jaxga.algorithms.scored import Scored
from jaxga.operators.base import Context, Crossover, part
from jaxga.operators.crossover import SBX
from jaxga.operators.digits.crossover import DigitCrossover
from jaxga.operators.digits.encoding import Digits
from jaxga.operators.digits.mutation import BitFlip
from jaxga.operators.mutation import PolynomialMutation
from jaxga.operators.selection import Tournament
from jaxga.problem.space import Space


class GA(Scored, Breeding):
    """A genetic algorithm for one objective, with every part swappable.

    By default: binary tournament, SBX, polynomial mutation and (μ+λ) survival.

    >>> from jaxga.operators import Blend
    >>> GA(population=50, crossover=Blend(alpha=0.3)).crossover.alpha
    0.3
    """

    _: KW_ONLY
    crossover: Crossover | None = part(
        SBX(eta=5.0, gene_rate=1.0), CROSSOVER_HELP, Crossover, optional=True
    )

    @classmethod
    def textbook(cls, population: int = 100, *, bits: int | None = None, **settings: Any) -> Self:
        """The GA of Kotecha's lecture: real-coded, or binary with `bits` for each gene.

        Each member plays exactly two tournaments. A real-coded child mutates in all genes or none.
        """
        defaults: dict[str, Any] = {
            "selection": Tournament(2, replacement=False),
            "crossover": SBX(eta=20.0, rate=0.8, gene_rate=1.0, exchange=0.0),
            "mutation": PolynomialMutation(eta=20.0, rate=1.0, individual_rate=0.2),
        }
        if bits is not None:
            digits = Digits(bits, closed=True)
            defaults |= {
                "encoding": digits,
                "crossover": DigitCrossover(0.8),
                "mutation": BitFlip(),
            }
        return cls(population, **defaults | settings)

    def check(self, space: Space, objectives: int | None) -> None:
        super().check(space, objectives)
        require_one_objective(self, objectives)

    def breed(self, key: Array, memory: Any, context: Context) -> tuple[Offspring, Any]:
        children, parents = Breeding.ask(self, key, memory, context, 0)
        if not self.reevaluate:
            return children, parents
        members = context.population
        return children._replace(
            genes=jnp.concatenate([children.genes, members.genes]),
            origin=children.origin.join(members),
            forced=positions(self.children + members.size) >= 0,
        ), parents

    def succeed(
        self, key: Array, memory: Any, offspring: Population, context: Context
    ) -> Population:
        if self.reevaluate:
            context = context._replace(population=offspring.part(self.children))
        return Breeding.tell(self, key, memory, offspring.part(0, self.children), context, 0)[0]
