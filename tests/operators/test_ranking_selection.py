import jax.numpy as jnp
import numpy as np
import pytest

from jaxga import operators as ops
from tests.operators.test_goset_operators import many
from tests.support import assert_counts, at_once, context, key, population

pytestmark = pytest.mark.usefixtures("x64")
FITNESS = np.array([3.0, -np.inf, 10.0, -5.0, 4.0])


def test_geometric_ranking():
    rank, q = np.array([3, np.inf, 1, 4, 2]), 0.3
    chances = q / (1 - (1 - q) ** 4) * (1 - q) ** (rank - 1)
    assert chances.sum() == pytest.approx(1)
    assert_counts(at_once(ops.GeometricRanking(q), key(), jnp.array(FITNESS), 40_000), chances)
    assert set(at_once(ops.GeometricRanking(1), key(), jnp.array(FITNESS), 50).tolist()) == {2}


def test_linear_ranking():
    assert_counts(at_once(ops.LinearRanking(), key(), jnp.array(FITNESS), 40_000), [1, 0, 3, 0, 2])
    assert_counts(
        at_once(ops.LinearRanking(1.5), key(), jnp.array([1.0, 7, 7]), 40_000), [0.5, 1.25, 1.25]
    )


def test_sus_gives_the_expected_copies_rounded_and_in_random_order():
    chosen = many(lambda k: ops.SUS()(k, jnp.array([1.0, 2, 3, 4]), 6))
    copies = np.array([np.bincount(row, minlength=4) for row in chosen])
    assert np.abs(copies - [0.6, 1.2, 1.8, 2.4]).max() < 1
    assert_counts(chosen[:, 0], [1, 2, 3, 4])


def test_each_member_plays_exactly_twice():
    chosen = many(lambda k: ops.Tournament(2, replacement=False)(k, jnp.arange(6.0), 6))
    copies = np.array([np.bincount(row, minlength=6) for row in chosen])
    assert np.all(copies[:, 5] == 2) and np.all(copies[:, 0] == 0) and copies.max() == 2
    assert_counts(copies[:, 2], [0.36, 0.48, 0.16])


def test_the_users_comparison_decides_but_a_failure_never_wins():
    operator = ops.ComparisonTournament(lambda x, rival: x["n"] <= rival["n"])
    where = context({"n": (0, 9)}, population([0] * 4))
    chosen = many(lambda k: operator(k, jnp.array([-np.inf, 0, 1, 2]), 4, where))
    assert_counts(chosen[:, 0], [0, 3, 2, 1])
