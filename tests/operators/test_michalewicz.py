import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxga import operators as ops
from tests.operators.test_variation import ROWS, mutate
from tests.support import assert_counts, assert_follows, assert_share, context, key, population

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(
    "operator", [ops.UniformMutation(), ops.BoundaryMutation(), ops.NonUniformMutation(1)]
)
def test_exactly_one_gene_moves(operator):
    moved = mutate(operator) != 0.5
    assert np.all(moved.sum(axis=1) == 1)
    assert_counts(moved.argmax(axis=1), np.ones(4))


def test_boundary():
    genes = mutate(ops.BoundaryMutation())
    assert_counts(genes[genes != 0.5], [1, 1])


@pytest.mark.parametrize(
    ("operator", "now"),
    [
        (ops.NonUniformMutation(2, True), {"progress": 0.4}),
        (ops.NonUniformMutation(2, True, 10), {"generation": 5}),
    ],
)
def test_non_uniform_steps_follow_equation_9(operator, now):
    genes = np.asarray(operator(key(), jnp.full((ROWS, 2), 0.25), context(2, **now)))
    assert_share(genes > 0.25, 0.5)
    reach = np.where(genes > 0.25, (genes - 0.25) / 0.75, (0.25 - genes) / 0.25)
    assert_follows(np.sqrt(reach), stats.uniform(0, 0.6).cdf)


@pytest.mark.parametrize("retries", [1, 3])
def test_heuristic_extrapolates_past_the_better_parent_or_gives_up(retries):
    members = population([9, 1], genes=[[0.3, 0.5], [0.8, 0.4]])
    parents = jnp.repeat(jnp.arange(2), ROWS)
    first, second = jnp.split(members.genes[parents], 2)
    child, better = map(
        np.asarray,
        ops.Heuristic(retries)(key(), first, second, context(2, members, parents=parents)),
    )
    np.testing.assert_array_equal(better, second)
    gave_up = (child == first).all(axis=1)
    assert_share(gave_up, 0.6**retries)
    reach = (child[~gave_up] - [0.8, 0.4]) / [0.5, -0.1]
    np.testing.assert_allclose(reach[:, 0], reach[:, 1])
    assert_follows(reach[:, 0], stats.uniform(0, 0.4).cdf)
