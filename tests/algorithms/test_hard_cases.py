"""Inputs that broke other optimisers, on every algorithm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import Integer, Log
from jaxga.operators import Elitism, Generational, Roulette
from tests.support import (
    EVERY_ALGORITHM,
    SMALL,
    SQUARE,
    assert_same,
    bowl,
    key,
    landscape,
    shape,
    trade_off,
)


@pytest.fixture(params=EVERY_ALGORITHM.values(), ids=EVERY_ALGORITHM.keys(), scope="module")
def algorithm(request):
    return request.param


@pytest.mark.parametrize("fill", [np.nan, np.inf])
def test_half_of_the_box_fails(algorithm, fill):
    result = bowl(algorithm, shape(edge=0, fill=fill))
    np.testing.assert_allclose(result.x, 0.5, atol=0.05)
    assert result.success and result.failures > 0
    assert np.isfinite(result.statistics[:-1]).all()


def test_everything_fails(algorithm):
    result = bowl(algorithm, shape(edge=np.inf))
    assert not result.success and "NaN" in result.message
    assert result.failures == result.nfev and not np.isnan(result.history).any()


def test_an_infinitely_good_value_wins_but_is_no_success(algorithm):
    result = bowl(algorithm, shape(edge=-0.5, fill=-np.inf))
    assert not result.success and result.fun == -np.inf and result.x[0] < -0.5
    assert not np.isnan(result.statistics[:-1]).any()


def test_tiny_genes_are_searched_normally(algorithm):
    space = [(1e-28, 1e-20), (0, 5e-20)]
    result = bowl(algorithm, shape([4e-21, 3e-20], scale=1e40), space)
    np.testing.assert_allclose(result.x, [4e-21, 3e-20], rtol=0.3)


def test_the_best_ever_is_returned_with_its_value(algorithm):
    result = bowl(algorithm, runs=4)
    np.testing.assert_allclose(((result.x - 0.5) ** 2).sum(axis=1), result.fun, rtol=1e-13)
    assert np.all(result.fun <= result.population_fun.min(axis=1))
    assert np.all(np.diff(result.history) <= 0)
    np.testing.assert_array_equal(result.history[:, -1], result.fun)
    assert result.population.shape == (4, SMALL, 2)


def test_ties_give_the_same_result_twice(algorithm):
    assert_same(bowl(algorithm, shape(scale=0)), bowl(algorithm, shape(scale=0)))


@pytest.mark.slow_after_first
def test_shifting_or_scaling_keeps_the_accuracy(algorithm):
    errors = []
    for change in ({}, {"lift": 100}, {"scale": 1e-18}):
        result = bowl(algorithm, shape(**change), generations=None, runs=15)
        errors.append(max(np.median(np.abs(result.x - 0.5).max(axis=1)), 1e-7))
    assert max(errors) < 30 * min(errors) and max(errors) < 0.01


FIXED = {"n": Integer(4, 4), "real": (2.5, 2.5), "log": Log(1e-9, 1e-9), "free": (0, 1)}


def climb_if_fixed(x):
    is_exact = (x["n"] == 4) & (x["real"] == 2.5) & (x["log"] == 1e-9)
    return jnp.where(is_exact, -((x["free"] - 0.25) ** 2), jnp.nan)


def at_least(x):
    return 2 - x["free"]


@pytest.mark.slow_after_first
def test_fixed_genes_and_an_impossible_constraint_while_maximising(algorithm):
    result = jaxga.maximize(climb_if_fixed, FIXED, algorithm, constraints=at_least, generations=60)
    assert result.failures == 0
    assert result.x == {"n": 4, "real": 2.5, "log": 1e-9, "free": pytest.approx(1, abs=0.01)}
    assert not result.success and not result.feasible and "infeasible" in result.message
    assert result.violation == pytest.approx(1, abs=0.01)


@pytest.mark.optimised
def test_real_genes_stay_legal_where_the_engine_does_not_clip_them():
    def downhill(x):
        return jnp.where(x[1] == 2.5, x[0] - x[2] + jnp.log(x[3]), jnp.nan)

    space = [(-1, 3), (2.5, 2.5), (0, 1), Log(1e-3, 10)]
    result = jaxga.minimize(downhill, space, jaxga.GA(64), generations=60, runs=3)
    genes = result.population_genes
    assert not result.failures.any() and np.all(genes[..., 1] == 0.5)
    assert genes.min() == 0 and genes.max() == 1
    assert result.x.tolist() == [[-1, 2.5, 1, 1e-3]] * 3


@pytest.mark.parametrize("size", [2, 3, 25])
def test_awkward_population_sizes_are_kept(algorithm, size, x64):
    problem = jaxga.Problem(landscape, SQUARE, data=shape())
    search = jaxga.pure.build(problem, algorithm.replace(population=size), dtype="float32")
    first = jax.eval_shape(search.init, key())
    second = jax.eval_shape(search.step, first)[0]
    assert first.population.genes.shape == (size, 2) and first.population.genes.dtype == np.float32
    assert jax.tree.map(lambda a: (a.shape, a.dtype), first) == jax.tree.map(
        lambda a: (a.shape, a.dtype), second
    )


def test_three_members_with_an_elite_share_that_rounds_to_zero():
    result = bowl(jaxga.GA(3, selection=Roulette(), survival=Elitism(0.01)), runs=20)
    np.testing.assert_array_equal(result.population_fun.min(axis=1), result.fun)


@pytest.mark.parametrize("generations", [0, 20])
def test_a_start_at_the_optimum_is_returned_without_elitism(generations):
    start = np.array([0.1, 1 / 3])
    algorithm = jaxga.GA(SMALL, survival=Generational())
    result = bowl(algorithm, shape(start), initial=start, generations=generations)
    assert result.fun == 0 and result.x.tolist() == start.tolist() and result.nit == generations
    assert generations or result.population[0].tolist() == start.tolist()


def test_maximising_past_nan():
    result = jaxga.maximize(landscape, SQUARE, data=shape(scale=-1, edge=0), generations=60)
    np.testing.assert_allclose(result.x, 0.5, atol=1e-3)
    assert result.fun == result.history.max() <= 0


def test_nan_in_one_of_two_objectives():
    result = jaxga.minimize(trade_off, SQUARE, jaxga.NSGA2(SMALL), data=0.4, generations=60)
    assert np.isfinite(result.fun).all() and result.front_size > SMALL / 2
    assert 0.4 <= result.x[:, 0].min() < 0.45
    nothing = jaxga.minimize(trade_off, SQUARE, jaxga.NSGA2(SMALL), data=2.0, generations=60)
    assert not nothing.success and nothing.fun.shape == (0, 2)
