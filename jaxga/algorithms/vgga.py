"""The virtual gene GA (Valenzuela-Rendón, Tecnológico de Monterrey), version 2.0."""

from dataclasses import KW_ONLY
from typing import Any

from jax import Array

from jaxga._core.component import assign
from jaxga._core.population import Population
from jaxga.algorithms.base import Offspring
from jaxga.algorithms.breeding import CROSSOVER_HELP, MUTATION_HELP, SURVIVAL_HELP
from jaxga.algorithms.ga import GA
from jaxga.operators.base import Context, Crossover, Mutation, Survival, is_users, part
from jaxga.operators.digits.crossover import DigitCrossover
from jaxga.operators.digits.encoding import Digits, Encoding
from jaxga.operators.digits.mutation import DigitMutation
from jaxga.operators.survival import Generational


class VGGA(GA):
    """A GA on strings of digits in any base, done as arithmetic on the genes' values.

    By default: binary tournament, one-point crossover, digit mutation, and no elite. For a steady
    state pass `offspring=2, survival=MuPlusLambda()`. `Result.counts` has the number of mutations
    and crossovers, and `Result.genotype` the digits.
    """

    _: KW_ONLY
    encoding: Encoding = part(Digits(), "Holds each gene as a string of digits.", Encoding)
    crossover: Crossover | None = part(DigitCrossover(), CROSSOVER_HELP, Crossover, optional=True)
    mutation: Mutation | None = part(DigitMutation(), MUTATION_HELP, Mutation, optional=True)
    survival: Survival = part(Generational(), SURVIVAL_HELP, Survival)

    @property
    def counters(self) -> tuple[str, ...]:
        return ("crossovers", "intersegment_crossovers", "mutations")

    def vary(
        self, crossover_key: Array, mutation_key: Array, parents: Population, context: Context
    ) -> Offspring:
        counts: dict[str, Array] = {}

        def counting(operator: Any) -> Any:
            def call(*args: Any, context: Context) -> Any:
                result, new = operator.counted(*args, context)
                counts.update(new)
                return result

            return call if hasattr(operator, "counted") and not is_users(operator) else operator

        plain = assign(
            assign(self, "crossover", counting(self.crossover)), "mutation", counting(self.mutation)
        )
        return GA.vary(plain, crossover_key, mutation_key, parents, context)._replace(counts=counts)
