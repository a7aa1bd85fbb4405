"""The lecture, GAOT, Seshadri's NSGA-II and vgGA as whole algorithms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxga
from jaxga import benchmarks
from jaxga import operators as ops
from jaxga.benchmarks import corana, sphere
from jaxga.operators.crossover import sbx_spread, toward_each_other
from jaxga.operators.mutation import polynomial_step
from jaxga.operators.selection import winners
from tests.support import (
    SMALL,
    SQUARE,
    assert_counts,
    assert_share,
    at_once,
    bowl,
    context,
    key,
    population,
    trade_off,
)


def test_the_lectures_hand_worked_generation(x64):
    first = [[4, 0, 0, 8], [3, 1, 9, 7], [0, 3, 1, 5], [2, 1, 4, 9], [6, 2, 8, 3], [5, 8, 1, 3]]
    unused = [0.5] * 4

    def selection(key, fitness, count):
        pool = winners(jnp.array([[2, 3, 0, 1, 4, 0], [1, 5, 4, 3, 2, 5]]), fitness)
        return pool[jnp.array([0, 1, 3, 2, 5, 4])]  # the pairs are (1, 3), (2, 6) and (4, 5)

    def crossover(key, first, second):
        draws = jnp.array([[0.2, 0.6, 0.1, 0.8], unused, [0.3, 0.1, 0.8, 0.6]])
        spread = jnp.where(
            jnp.array([[0.2], [0.9], [0.4]]) < 0.8, sbx_spread(draws, 20).round(2), 1
        )
        return toward_each_other(first, second, (1 - spread) / 2)

    def mutation(key, genes):
        draws = jnp.array([[0.6, 0.1, 0.2, 0.8], [0.5, 0.1, 0.6, 0.3], *[unused] * 4])
        gates = jnp.array([0.1, 0.1, 0.3, 0.2, 0.6, 0.8])[:, None]
        return genes + jnp.where(gates < 0.2, polynomial_step(draws, 20).round(2), 0)

    algorithm = jaxga.GA.textbook(6, selection=selection, crossover=crossover, mutation=mutation)
    search = jaxga.pure.build(jaxga.Problem(sphere, [(0, 10)] * 4, initial=first), algorithm)
    state = jax.jit(search.init)(key())
    assert state.population.objectives.ravel().tolist() == [80, 140, 35, 102, 113, 99]
    offspring = [
        [0.18, 2.31, 0.57, 5.34],
        [5, 7.3, 1.1, 2.8],
        [1.98, 1.07, 4.06, 9.02],
        [3.92, 0, 0.03, 8.06],
        [4, 0, 0, 8],
        [0.02, 2.93, 0.94, 4.98],
    ]
    np.testing.assert_allclose(jax.jit(search.ask)(state).values, offspring, atol=0.0051)
    state = jax.jit(search.step)(state)[0]
    np.testing.assert_allclose(
        state.population.objectives.ravel(), [34.21, 34.27, 35, 80, 80, 80.33], atol=0.05
    )
    assert state.nfev == 6 + 5  # the copied parent is not evaluated again


@pytest.mark.parametrize(
    ("spread", "children"), [(0.6, [2.6, 4.4]), (1, [2, 5]), (1.4, [1.4, 5.6])]
)
def test_the_lectures_spread_examples(spread, children):
    found = toward_each_other(jnp.array(2.0), jnp.array(5.0), jnp.array((1 - spread) / 2))
    np.testing.assert_allclose(found, children, rtol=1e-6)


def test_the_textbook_preset_breeds_as_the_lecture_says(x64):
    """Each member plays two tournaments, 0.8 of the pairs cross, and 0.2 of the children mutate."""
    first = np.linspace(0.3, 0.7, 6)[:, None] * np.ones(4)
    problem = jaxga.Problem(sphere, [(0, 1)] * 4, initial=first)
    search = jaxga.pure.build(problem, jaxga.GA.textbook(6))

    def generation(key):
        state = search.init(key)
        return search.ask(state), search.step(state)[0].population.objectives[:, 0]

    asked, survivors = jax.jit(jax.vmap(generation))(jax.random.split(key(), 2000))
    parents, children = np.array(asked.memory), np.array(asked.values)
    assert np.all(np.sum(parents == 0, axis=1) == 2) and not np.any(parents == 5)
    moved = np.abs(children - first[parents]) > 1e-12
    assert np.mean(moved.all(axis=2) == moved.any(axis=2)) > 0.999
    differ = parents[:, 0] != parents[:, 3]
    assert_share(~moved[differ, 0, 0], 0.2 * 0.8)
    assert_share(moved[~differ, 0, 0], 0.2)
    sums = (children - first[parents])[:, [0, 3], 0].sum(axis=1)
    assert_share(np.abs(sums) < 1e-12, 0.8**2)  # crossover alone keeps a pair's mean
    costs = np.hstack([np.sum(children**2, axis=2), np.tile(np.sum(first**2, axis=1), (2000, 1))])
    np.testing.assert_allclose(np.sort(survivors)[:, 0], costs.min(axis=1))


@pytest.mark.slow
@pytest.mark.optimised
def test_vgga_solves_concatenated_deception_but_not_interlaced():
    def solved(function):
        algorithm = jaxga.VGGA(400, mutation=None)
        result = jaxga.maximize(function, function.space(), algorithm, generations=100, runs=30)
        return np.sum(result.fun == function.maximum)

    assert solved(benchmarks.deceptive) >= 20 and solved(benchmarks.inter_deceptive) == 0


def test_vgga_mutates_once_for_each_individual_with_one_gene():
    function = benchmarks.onemax
    result = jaxga.maximize(function, function.space(), jaxga.VGGA(SMALL), generations=100)
    assert result.counts["mutations"] / (100 * SMALL) == pytest.approx(1, abs=0.06)


def test_the_statistics_of_the_vgga_tutorial():
    first = [[8, 114], [40, 12], [17, 68], [61, 120], [10, 121], [61, 60], [51, 17], [26, 114]]
    first += [[50, 119], [41, 4]]
    function = benchmarks.x2y2
    algorithm = jaxga.VGGA(10, encoding=ops.Digits([6, 3], [2, 5]))
    result = jaxga.maximize(function, function.space(), algorithm, initial=first, generations=0)
    printed = (9482, 1.019e4, 6444, -0.0208, 1697, 1.812e4)
    assert result.population_statistics == pytest.approx(printed, rel=2e-3)
    assert result.nfev_to_best == 4 and result.nfev == 10
    members = jaxga.plots.population(result, Figure().add_subplot()).collections[0].get_offsets()
    assert members.tolist() == [[x, x**2 + y**2] for x, y in first]


def test_the_binary_textbook_ga_finds_the_nearest_grid_point():
    result = bowl(jaxga.GA.textbook(SMALL, bits=4), runs=5)
    np.testing.assert_allclose(result.x, 7 / 15)
    assert set(result.genotype) == {"1011 1011"}


def test_corana_pockets():
    assert corana([0.41, 0.1]) == pytest.approx(0.15 * 0.35**2 + 1000 * 0.1**2)
    assert corana([0.41, 0.1], joint=True) == pytest.approx(0.41**2 + 1000 * 0.1**2)
    assert corana([-0.41, 0.01], joint=True) == pytest.approx(0.15 * 0.35**2)
    assert corana([0.01, 0.01], joint=True) == corana([0.01, 0.01]) == pytest.approx(0.1001)


def test_gaot_solves_corana_within_twice_the_papers_evaluations():
    result = jaxga.minimize(
        corana, corana.space(4), jaxga.GAOT(), max_evaluations=212_000, target=1e-6, runs=10
    )
    assert result.success.all()


def test_gaot_applies_each_operator_its_number_of_times(x64):
    def mark(value):
        return lambda key, genes: jnp.full_like(genes, value)

    algorithm = jaxga.GAOT(
        10,
        crossovers=[(lambda key, a, b: (0 * a, 0 * b), 2)],
        mutations=[(mark(0.25), 3), (mark(0.75), 1)],
    )
    where = context(1, population(np.arange(10.0) + 5))
    offspring, chosen = at_once(algorithm.ask, key(), None, where, 0)
    assert offspring.genes.ravel().tolist() == [0] * 4 + [0.25] * 3 + [0.75]
    following, _ = at_once(
        algorithm.tell, key(), chosen, population([20, 99, 21, 22, 23, 24, 25, 26]), where, 0
    )
    assert following.objectives.ravel().tolist() == [
        20,
        5,
        21,
        22,
        23,
        24,
        25,
        26,
        *(5 + chosen[8:]),
    ]


def test_an_objective_may_repair_its_individual_and_see_the_generation():
    def onto_the_diagonal(x, context):
        repaired = jnp.full(2, x.mean())
        return (repaired[0] - 0.5) ** 2 - context.generation, repaired

    result = jaxga.minimize(
        onto_the_diagonal, SQUARE, jaxga.GAOT(SMALL), repairs=True, context=True, generations=9
    )
    np.testing.assert_allclose(*result.population.T)
    assert result.x[0] == result.x[1] and result.fun == pytest.approx((result.x[0] - 0.5) ** 2 - 9)


@pytest.mark.parametrize("write_back", [True, False])
def test_gradient_steps_are_counted_and_written_back_or_not(write_back):
    algorithm = jaxga.GA(10, local_search=ops.GradientSteps(29, 0.2, 1e-4, write_back=write_back))
    result = bowl(algorithm, generations=None, max_evaluations=400)
    assert result.nfev == 13 * 30 and result.population_fun.max() < 1e-5
    assert result.fun == pytest.approx(((result.x - 0.5) ** 2).sum())
    assert (np.abs(result.population - 0.5).max() < 0.01) == write_back


def test_slsqp_counts_every_call_keeps_the_budget_and_obeys_constraints():
    calls = []

    def objective(x):
        calls.append(x)
        return (x[0] - 0.5) ** 2 + (x[1] - 3) ** 2, x[0] - 0.25

    algorithm = jaxga.GAOT(8, local_search=ops.SLSQP())
    result = jaxga.minimize(
        objective,
        [(-1, 1), jaxga.Integer(2, 4)],
        algorithm,
        constraints=True,
        host=True,
        max_evaluations=500,
    )
    assert len(calls) == result.nfev == 500
    assert result.feasible and result.x.tolist() == [pytest.approx(0.25, abs=1e-3), 3]
    assert bowl(algorithm, generations=0).fun < 1e-12  # a compiled objective will do as well


def test_seshadri_makes_children_by_crossover_or_mutation_from_a_pool(x64):
    marks = {
        "crossover": lambda key, a, b: (0 * a + 0.123, 0 * b + 0.123),
        "mutation": lambda key, g: g + 2,
    }
    algorithm = jaxga.NSGA2.seshadri(40, pool=4, offspring=8000, **marks)
    offspring, chosen = at_once(
        algorithm.ask, key(), None, context(1, population(np.arange(40))), 0
    )
    first, second = np.split(np.ravel(offspring.genes), 2)
    assert len(set(chosen.tolist())) <= 4
    assert_counts(first == 1, [0.9, 0.1])
    np.testing.assert_array_equal(
        second, np.where(first == 1, offspring.origin.genes[4000:, 0], 0.123)
    )


def test_seshadri_finds_the_front():
    result = jaxga.minimize(
        trade_off, SQUARE, jaxga.NSGA2.seshadri(SMALL), data=-1.0, generations=100
    )
    assert np.median(np.abs(result.x[:, 1])) < 0.03 and np.ptp(result.x[:, 0]) > 0.95


def test_the_vgga_tutorial_with_its_counts():
    algorithm = jaxga.VGGA(
        10,
        encoding=ops.Digits(base=[2, 5]),
        crossover=ops.DigitCrossover(0.9),
        mutation=ops.DigitMutation([0.6, 0.4]),
    )
    space = [jaxga.Integer(0, 63), jaxga.Integer(0, 124)]
    result = jaxga.maximize(sphere, space, algorithm, initial=[61, 120], generations=200, runs=20)
    assert set(result.fun) == {19345} and set(result.genotype) == {"111111 444"}
    assert result.history[:, 0].min() == 18121
    means = {name: counts.mean() for name, counts in result.counts.items()}
    assert means == pytest.approx(
        {"mutations": 2000, "crossovers": 900, "intersegment_crossovers": 900 / 8}, rel=0.05
    )


def test_steady_state_with_vggas_operators_in_a_plain_ga():
    algorithm = jaxga.GA(
        SMALL,
        selection=ops.SUS(),
        scaling=ops.LinearScaling(2),
        diversity=ops.Sharing(0.01),
        offspring=2,
    )
    result = bowl(algorithm, generations=1000)
    assert np.diff(result.statistics.nfev).max() == 2 and result.fun < 1e-4
    assert np.all(np.diff(result.statistics.mean) <= 1e-15)
