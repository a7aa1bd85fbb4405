import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxga import Integer, Real
from jaxga import operators as ops
from jaxga.operators.base import invoke
from tests.operators.test_variation import cross, mutate
from tests.support import (
    assert_counts,
    assert_follows,
    assert_share,
    at_once,
    context,
    key,
    population,
)

pytestmark = pytest.mark.usefixtures("x64")
LAST_IS_INTEGER = [(0, 1)] * 3 + [Integer(0, 4)]


def many(function, count=4000):
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(function))(jax.random.split(key(), count)))


def test_single_point_cuts_each_chromosome_between_genes():
    first, second = cross(ops.SinglePoint())
    assert np.all(np.diff(first) >= 0) and np.all(first + second == 1)
    assert_counts((first == 0.375).sum(axis=1), [0, 1, 1, 1])
    first, _ = cross(ops.SinglePoint(0.6), [Real(0, 1, chromosome=c) for c in (0, 1, 0, 1)])
    assert np.all(first[:, :2] == 0.375)
    assert_counts((first[:, 2:] > 0.5) @ [1, 2], [0.16, 0.24, 0.24, 0.36])


def test_switching_holds_each_choice_for_its_period():
    marks = [lambda key, a, b, value=value: (a * 0 + value, b) for value in range(3)]
    operator, parents = ops.Switching(marks, period=3), jnp.zeros((2, 1, 1))
    chosen = jax.vmap(lambda g: operator(key(), *parents, context(1)._replace(generation=g))[0])(
        jnp.arange(1, 1801)
    )
    chosen = np.reshape(chosen, (-1, 3))
    assert np.all(chosen == chosen[:, :1])
    assert_counts(chosen[:, 0], [1, 1, 1])


def test_total_and_integer_mutation():
    genes = mutate(ops.UniformMutation(0.1))
    assert_share(genes != 0.5, 0.1)
    assert_follows(genes[genes != 0.5], "uniform")
    genes = mutate(ops.IntegerMutation(0.5), LAST_IS_INTEGER)
    assert np.all(genes[:, :3] == 0.5)
    assert_counts(genes[:, 3] * 5, [1, 1, 6, 1, 1])


@pytest.mark.parametrize(("relative", "scale"), [(False, 1), (True, 0.25)])
def test_partial_and_vector_mutation(relative, scale):
    steps = mutate(ops.GaussianMutation(0.3, 0.1, relative), LAST_IS_INTEGER, 0.25) - 0.25
    assert_share(steps[:, :3] != 0, 0.3)
    assert_follows(steps[steps != 0], stats.norm(0, 0.1 * scale).cdf)
    assert not steps[:, 3].any()

    steps = mutate(ops.VectorMutation(0.3, 0.1, relative), LAST_IS_INTEGER, 0.25) - 0.25
    assert_counts((steps != 0).sum(axis=1), [0.7, 0, 0, 0.3])
    steps = steps[steps.any(axis=1)]
    lengths = np.linalg.norm(steps, axis=1)
    assert_follows(lengths, stats.halfnorm(0, 0.1 * scale).cdf)
    assert_follows(steps[:, 0] / lengths, stats.uniform(-1, 2).cdf)  # as on any 3-D sphere


def test_the_six_together_change_a_gene_at_the_summed_rate():
    assert_share(mutate(ops.GosetMutation())[:, 0] != 0.5, 1 - 0.999 * 0.998**4)


@pytest.mark.parametrize(
    ("death", "chances"),
    [
        (ops.RandomDeath(), [4, 4, 4, 4]),
        (ops.FitnessDeath(2), [7, 5, 3, 1]),
        (ops.AgeDeath(2), [1, 7, 3, 5]),
        (ops.ParentDeath(), [0, 0, 16, 0]),
        (ops.MixedDeath(2), [12, 16, 26, 10]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_death_odds_and_nobody_dies_twice(death, chances):
    where = context(1, population([0] * 4, age=[1, 9, 2, 5]))
    dead = many(
        lambda k: invoke(death, k, jnp.arange(4.0), jnp.array([2, 0, 1], "int32"), context=where)
    )
    assert_counts(dead[:, 0], chances)
    assert np.all(np.diff(np.sort(dead)) > 0)


def test_reinsertion_of_one_objective():
    old, new = population([5, 1, 7]), population([4, 9, 3])
    assert ops.Reinsertion()(key(), old, new, context(1)).objectives.ravel().tolist() == [4, 9, 1]
    assert ops.Reinsertion()(key(), new, old, context(1)).objectives.ravel().tolist() == [5, 1, 7]
    late = ops.Reinsertion(start=0.25)(key(), old, new, context(1, progress=0.2))
    assert late.objectives.ravel().tolist() == [4, 9, 3]


def test_reinsertion_keeps_the_least_crowded_of_the_front():
    old = population([[0, 9], [5, 5], [5.1, 4.9], [9, 0], [8, 8], [7, 7]])
    new = population([[9, 0], [9, 9], [8, 9], [9, 8], [6, 9], [9, 6]])
    for fraction, lost in (0.5, [(0, 9), (5, 5)]), (1.0, [(0, 9), (5, 5), (5.1, 4.9)]):
        kept = at_once(
            ops.Reinsertion(fraction=fraction), key(), old, new, context(1)
        ).objectives.tolist()
        assert kept[0] == [9, 0] and len(set(map(tuple, kept))) == 6
        assert set(map(tuple, kept)) - set(map(tuple, new.objectives.tolist())) == set(lost)


def test_random_search():
    search, members = ops.RandomSearch(size=2), population([3, 1, 2], genes=[[0.9], [0.1], [0.5]])
    assert not many(lambda k: search.is_due(k, 0.49)).any()
    assert_share(many(lambda k: search.is_due(k, 0.5)), 0.2)
    steps = many(lambda k: search.mutants(k, context(1, members))[0])[:, 0, 0] - 0.1
    assert_follows(steps, lambda s: 0.7 * stats.norm.cdf(s / 0.03) + 0.3 * stats.norm.cdf(s / 0.1))
    for mutants, expected in ([4, 0.5], [3, 0.5, 2]), ([4, 1.5], [3, 1, 2]):
        assert (
            search.adopt(population(mutants), context(1, members)).objectives.ravel().tolist()
            == expected
        )


def test_migrants_trade_places_at_random_intervals():
    migration = ops.Migration(interval=4, rate=0.3)
    assert_counts(many(migration.wait), [0, 0, 1, 1, 1, 1, 1])
    moved = many(lambda k: migration(k, jnp.arange(6), 3, True))
    assert np.all(np.sort(moved) == np.arange(6))
    assert_counts(moved[:, 0] // 2, [0.7, 0.15, 0.15])
    assert migration(key(), jnp.arange(600), 3, False).tolist() == list(range(600))
