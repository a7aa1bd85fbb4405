"""The global search for one curve: short genetic runs, each finished by Levenberg-Marquardt.

Fresh runs search every parameter. They alternate with runs that search only a few, with the rest
held at the best fit so far, which is how one wrong peak or period gets replaced. A curve is done
as soon as fresh runs agree on a fit that leaves only noise; the others go on until a long series
of runs has found nothing better.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._compiler.calls import with_quick_logarithms
from jaxga._core.population import Population
from jaxga._kernels import random
from jaxga._kernels.arrays import materialize, select_rows
from jaxga.algorithms.ga import GA
from jaxga.fitting.jobs import Job
from jaxga.fitting.search.target import CurveDescent, Recipe, Target, looks_like_noise
from jaxga.operators.base import Context
from jaxga.operators.crossover import SBX
from jaxga.operators.mutation import PolynomialMutation
from jaxga.problem.genes import Real
from jaxga.problem.layout import build_space

_ALGORITHM = GA(24, crossover=SBX(2.0, gene_rate=1.0), mutation=PolynomialMutation(3.0))
# Short runs keep variety and long ones find narrow valleys, so their lengths take turns.
_GENERATIONS = (4, 0, 2, 8, 20)
# The first runs only pick the best of a sample, which is all that an easy curve needs.
_QUICK_RUNS = 2
_ITERATIONS = 100
_FIRST_FRESH_RUNS = _QUICK_RUNS + 4
# Runs without a better fit, for each parameter, after which the search gives up.
_PATIENCE_IF_CLEAN, _PATIENCE = 20, 60
_AGREEMENTS_IF_CLEAN, _AGREEMENTS_ON_BOUND, _AGREEMENTS = 3, 6, 25
_AGREEMENTS_IF_CLOSE = 8
_DECISIVE = 1e-3
# In variances of the noise: what a weak signal explains, and what a close rival lacks.
_WEAK, _CLOSE = 100, 10


class Finding(NamedTuple):
    """Where one curve's search stands.

    Attributes:
        unit: The best point in the unit cube, as the search sees it.
        best: The same with the linear parameters solved for.
        rivals: The best point of another cost, and the furthest one of the same cost.
        rival_cost: That of the first.
        is_clean: Its residuals look like noise.
        agreements: Fresh runs that ended on this fit.
        dissents: Those that ended elsewhere.
        fruitless: Runs since a better fit was found.
    """

    unit: Array
    best: Array
    cost: Array
    rivals: Array
    rival_cost: Array
    is_clean: Array
    agreements: Array
    dissents: Array
    fruitless: Array
    runs: Array
    is_done: Array


class Round(NamedTuple):
    """A search that is to go on until it is done or has made `until` runs."""

    job: Job
    finding: Finding
    until: Any


def no_finding(count: int, recipe: Recipe) -> Any:
    """For `count` curves, in NumPy."""
    points = (np.full((count, recipe.space.size), 0.5) for _ in range(2))
    counters = (np.zeros(count, np.int32) for _ in range(4))
    costs = (
        np.full(count, np.inf),
        np.full((count, 2, recipe.space.size), 0.5),
        np.full(count, np.inf),
    )
    return Finding._make([*points, *costs, np.zeros(count, bool), *counters, np.zeros(count, bool)])


class _Trial(NamedTuple):
    """The data of one genetic run."""

    target: Target
    is_searched: Array
    held: Array
    is_even: Array  # sample wide ranges evenly in their values, not in their logarithms
    is_wide: Array  # sample all that is possible of an open range, not only what is likely

    def point(self, genes: Array) -> Array:
        box, (low, high) = self.target.box, self.target.box[:2]
        is_warped, spread = (box.log_sign != 0) & ~self.target.recipe.space.logarithmic, genes
        if box.focus is not None:
            near, far = jnp.array(box.focus[:2]), jnp.array(box.focus[2:])
            first, last = jnp.where(self.is_wide, far, near)
            low, high = (box.to_values(each, self.target.recipe.space) for each in near)
            spread = first + genes * (last - first)
            is_warped = (is_warped | (box.likely_width < 1)) & ~self.is_wide
        even = box.to_unit(low + genes * (high - low))
        return jnp.where(
            self.is_searched, jnp.where(self.is_even & is_warped, even, spread), self.held
        )

    def cost(self, genes: Array) -> Array:
        return self.target.cost(self.target.projected(materialize(self.point(genes)))[0])


@with_quick_logarithms()  # the finish works with the exact model
def search(recipe: Recipe, round_: Round) -> Finding:
    job = round_.job
    target = Target.of(recipe, job).for_search
    if recipe.linear.any():
        target = target.under(target.recipe.loss.made_linear)
    size, is_guessed = recipe.space.size, (job.box.high > job.box.low) & ~recipe.linear & ~job.held
    floor, variation, is_used = target.rounding, target.variation, job.curve.weights > 0
    has_many_points = is_used.sum() >= 6 * size
    closeness = 1e-5 if target.recipe.loss.penalty == "squared" else 1e-3

    def run(best: Finding) -> Finding:
        genetic_key, subset_key, count_key = random.split(
            random.fold_in(random.to_key(job.key), best.runs), 3
        )
        is_fresh = (best.runs < _FIRST_FRESH_RUNS) | (best.runs % 2 == 0) | (best.cost == jnp.inf)
        lots = jnp.where(is_guessed, random.uniform(subset_key, (size,)), 2)
        is_chosen = jnp.sum(lots[None] < lots[:, None], axis=1) <= random.integers(
            count_key, (), max((size + 1) // 2, 1)
        )
        kept = jnp.where(job.held, job.start, best.unit)
        is_free = (is_fresh | is_chosen) & ~job.held
        trial = _Trial(target, is_free, kept, best.runs % 4 >= 2, (best.runs + 1) // 2 % 3 == 2)
        turn = jnp.array(_GENERATIONS)[(best.runs - _QUICK_RUNS) % len(_GENERATIONS)]
        start = trial.point(
            _evolve(genetic_key, trial, jnp.where(best.runs < _QUICK_RUNS, 0, turn))
        )
        start = jnp.where((best.runs == 0) & ~jnp.isnan(job.start), job.start, start)

        def is_as_good(cost: Array) -> Array:
            return (jnp.abs(cost - best.cost) <= closeness * cost + floor) & (cost < jnp.inf)

        def is_known(cost: Array) -> Array:
            """An earlier descent has gone on from there."""
            return is_fresh & (cost >= best.cost) & is_as_good(cost)

        descent = CurveDescent(target, lambda u: target.projected(u)[0], is_known=is_known)
        unit, residuals, cost, _ = descent(start, _ITERATIONS, 1e-7)
        is_same = is_as_good(cost)
        is_new = (cost < best.cost) & ~is_same
        is_clean = (cost <= floor) | looks_like_noise(residuals, job.curve.weights)
        best = with_rivals(best, unit, cost, is_same)
        better = best._replace(unit=unit, cost=cost, is_clean=is_clean)
        best = select_rows(cost < best.cost, better, best)._replace(
            agreements=jnp.where(is_new, 0, best.agreements) + (is_fresh & (is_new | is_same)),
            dissents=best.dissents + jnp.where(is_new, best.agreements, is_fresh & ~is_same),
            fruitless=jnp.where(is_new, 0, best.fruitless + 1),
            runs=best.runs + 1,
        )
        return best._replace(is_done=~goes_on(best))

    def with_rivals(best: Finding, unit: Array, cost: Array, is_same: Array) -> Finding:
        loser, is_new = jnp.where(cost < best.cost, best.unit, unit), (cost < best.cost) & ~is_same
        lost = jnp.where(is_same, jnp.inf, jnp.maximum(cost, best.cost))
        distances = (
            jnp.where(is_guessed, jnp.abs(each - best.unit), 0).sum()
            for each in (unit, best.rivals[1])
        )
        twin = jnp.where(is_same & jnp.greater(*distances), loser, best.rivals[1])
        rivals = (
            jnp.where(lost < best.rival_cost, loser, best.rivals[0]),
            jnp.where(is_new, unit, twin),
        )
        return best._replace(
            rivals=jnp.stack(rivals), rival_cost=jnp.minimum(lost, best.rival_cost)
        )

    def is_decisive(best: Finding) -> Array:
        """No run has ended elsewhere, and the fit leaves little of many points' variation."""
        return (best.dissents == 0) & has_many_points & (best.cost < _DECISIVE * variation)

    def goes_on(best: Finding) -> Array:
        # Resting on a bound may be a physical limit, or may be a wrong valley.
        is_inside = jnp.all(((best.unit > 0) & (best.unit < 1)) | ~is_guessed)
        if_clean = jnp.where(is_inside, _AGREEMENTS_IF_CLEAN, _AGREEMENTS_ON_BOUND)
        if_clean = jnp.where(is_inside & is_decisive(best), _QUICK_RUNS, if_clean)
        # Where the signal is weak, other valleys are about as deep, and one may be deeper.
        noise = best.cost / is_used.sum()
        is_close = (variation - best.cost < _WEAK * noise) | (
            best.rival_cost - best.cost < _CLOSE * noise
        )
        if_clean = jnp.where(is_close, _AGREEMENTS_IF_CLOSE, if_clean)
        otherwise = jnp.where(is_decisive(best), _AGREEMENTS_IF_CLOSE, _AGREEMENTS)
        needed = job.effort * jnp.where(best.is_clean, if_clean, otherwise)
        patience = (
            job.effort
            * jnp.where(best.is_clean & is_inside, _PATIENCE_IF_CLEAN, _PATIENCE)
            * jnp.maximum(is_guessed.sum(), 1)
        )
        is_agreed = (best.agreements >= needed) & (best.agreements >= best.dissents)
        return ~is_agreed & (best.fruitless < patience) & (best.runs < 10 * patience)

    last = lax.while_loop(lambda now: ~now.is_done & (now.runs < round_.until), run, round_.finding)
    if not recipe.linear.any():
        return last._replace(best=last.unit)

    def solved(unit: Array) -> Array:
        values = target.projected(unit)[1]
        return jnp.where(recipe.linear & ~job.held, job.box.to_unit(values), unit)

    points = jax.vmap(solved)(jnp.concatenate([last.unit[None], last.rivals]))
    return last._replace(best=points[0], rivals=points[1:])


def _evolve(key: Array, trial: _Trial, generations: Array) -> Array:
    """The best genes of a run. The loop judges the sample too, to compile the model once."""
    cube, zero = build_space(Real(0, 1, shape=trial.target.recipe.space.size)), jnp.int32(0)
    sample_key, breeding_key = random.split(key)
    sample = random.uniform(sample_key, (_ALGORITHM.population, cube.size))
    ages = jnp.ones(len(sample), jnp.int32)

    def generation(number: Array, members: Population) -> Population:
        own_key = random.fold_in(breeding_key, number)
        context = Context(cube, members, number, zero, zero, key)

        def bred() -> Array:
            return cube.snap(_ALGORITHM.ask(own_key, ages, context, 0)[0].genes)

        genes = lax.cond(number == 0, lambda: sample, bred)
        judged = Population(genes, materialize(jax.vmap(trial.cost)(genes))[:, None], None, ages)
        return _ALGORITHM.tell(own_key, ages, judged, context, 0)[0]

    nobody = Population(sample, jnp.full((len(sample), 1), jnp.inf), None, ages)
    return lax.fori_loop(0, generations + 1, generation, nobody).genes[0]
