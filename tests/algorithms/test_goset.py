import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import operators as ops
from jaxga.io.problem_file import load_problem
from tests.support import ROOT, SMALL, SQUARE, at_once, bowl, context, key, population, trade_off


def test_children_replace_their_share_and_mutation_reaches_everyone(x64):
    where = context(1, population(np.arange(50.0), age=np.full(50, 7)))
    marked = jaxga.GOSET(
        50, crossover=lambda key, a, b: (0 * a + 0.123, 0 * b + 0.123), mutation=None
    )
    offspring, _ = at_once(marked.ask, key(), (), where, 0)
    is_child = np.ravel(offspring.genes) == 0.123
    assert is_child.sum() == 30
    np.testing.assert_array_equal(offspring.genes[~is_child], where.population.genes[~is_child])
    np.testing.assert_array_equal(offspring.origin.age, np.where(is_child, 1, 7))
    erasing = marked.replace(mutation=lambda key, genes: 0 * genes)
    assert not at_once(erasing.ask, key(), (), where, 0)[0].genes.any()


def test_usual_run_and_its_statistics():
    result = bowl(jaxga.GOSET(SMALL), generations=None)
    assert result.nit == 100 and result.statistics.x.shape == (101, 2)
    np.testing.assert_array_equal(result.statistics.x[-1], result.x)
    assert result.population_fun.min() == result.fun


@pytest.mark.slow
def test_tanaka_is_feasible_and_covers_every_piece():
    script = load_problem(ROOT / "problems" / "tanaka.py")
    result = jaxga.solve(
        script.problem, jaxga.GOSET(200, scaling=ops.QuadraticScaling()), generations=200
    )
    x1, x2 = result.fun.T
    assert np.all(x1**2 + x2**2 - 1 - 0.1 * np.cos(16 * np.arctan2(x1, x2)) >= -1e-12)
    assert np.all((x1 - 0.5) ** 2 + (x2 - 0.5) ** 2 <= 0.5)
    true_front = script.names["true_front"]()
    assert np.linalg.norm(true_front[:, None] - result.fun, axis=2).min(axis=1).max() < 0.06


def test_the_tutorial_data_give_the_manuals_scores(x64):
    diode, admittance = (
        load_problem(ROOT / "problems" / f"{n}.py").problem for n in ("diode", "admittance")
    )
    assert diode.objective({"a": 0.0091, "b": 0.5066, "c": 0.1363}) == pytest.approx(
        0.085542, abs=5e-7
    )
    gains = [
        7.4282873079e-4,
        2.0824030313e-4,
        9.385065e-8,
        7.965080851e-4,
        0.4203879879377,
        5.97311661588e-3,
    ]
    taus = [
        2.657084427e-5,
        1.815644e-8,
        1.1416888e-7,
        8.665847926e-5,
        5.86600530356e-3,
        3.8902284811e-4,
    ]
    assert admittance.objective({"a": gains, "tau": taus}) == pytest.approx(0.0023706, abs=5e-8)


def test_one_chosen_objective_of_several_with_every_goset_operator_in_a_ga():
    algorithm = jaxga.GA(
        SMALL,
        objective=1,
        initial_population=200,
        scaling=ops.SigmaTruncation(),
        diversity=ops.RandomBins(space="objectives"),
        crossover=ops.Switching(),
        mutation=ops.GosetMutation(),
        survival=ops.Replacement(ops.MixedDeath()),
        offspring=24,
        random_search=ops.RandomSearch(),
    )
    result = jaxga.minimize(trade_off, SQUARE, algorithm, data=-1.0, generations=100)
    np.testing.assert_allclose(result.x, [1, 0], atol=0.02)
    assert result.fun.shape == (2,) and result.statistics.nfev[0] == 200
    assert result.population.shape == (SMALL, 2)


def by_region(x, context):
    return jnp.sum((x - (context.region - 0.5)) ** 2)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("cls", [jaxga.GA, jaxga.NSGA2, jaxga.GOSET])
def test_regions_evolve_apart(cls):
    algorithm = cls(2 * SMALL, regions=2, migration=ops.Migration(interval=0))
    result = jaxga.minimize(by_region, SQUARE, algorithm, context=True, generations=60)
    centres = np.median(result.population.reshape(2, SMALL, 2), axis=1)
    np.testing.assert_allclose(centres, [[-0.5, -0.5], [0.5, 0.5]], atol=0.02)


def test_a_migrant_carries_its_genes_to_another_region():
    algorithm = jaxga.GA(8, regions=2, crossover=None, mutation=None)
    result = bowl(
        algorithm, initial=[0.5, 0.5], sweep={"migration.rate": [0, 0.5]}, generations=200
    )
    assert (result.population_fun < 1e-20).sum(axis=1).tolist() == [4, 8]


def running_mean(x, context):
    """A noisy value, averaged over an individual's life."""
    sample = jnp.sum(x**2, axis=1) + jax.vmap(jax.random.normal)(context.key)
    previous = jnp.where(context.age == 1, 0, context.previous[:, 0])
    return previous + (sample - previous) / context.age


@pytest.mark.parametrize(
    ("algorithm", "each"),
    [
        (
            jaxga.GOSET(
                200, reevaluate=True, replaced=0, mutation=None, elitism=None, random_search=None
            ),
            200,
        ),
        (
            jaxga.GA(
                200, reevaluate=True, offspring=1, survival=lambda key, parents, offspring: parents
            ),
            201,
        ),
    ],
    ids=["GOSET", "GA"],
)
def test_reevaluation_in_blocks_with_age_and_previous_fitness(algorithm, each):
    result = jaxga.minimize(
        running_mean, SQUARE, algorithm, context=True, vectorized=True, generations=99
    )
    assert result.nfev == 200 + 99 * each
    errors = result.population_fun - (result.population**2).sum(axis=1)
    assert errors.std() == pytest.approx(0.1, rel=0.2)
