import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

from jaxga import operators as ops
from jaxga.operators.diversity import penalties
from tests.support import context, key, population

pytestmark = pytest.mark.usefixtures("x64")
POINTS = np.random.default_rng(0).random((300, 3)) ** 3


def test_neighbour_count():
    expected = 1 / (cdist(POINTS, POINTS) <= 0.3 * pdist(POINTS).mean()).sum(axis=1)
    np.testing.assert_allclose(ops.NeighbourCount(0.3, 0.3)(key(), jnp.array(POINTS)), expected)


def test_random_bins_find_copies_and_mostly_spare_the_rest():
    points = jnp.array(np.r_[np.full((20, 3), 0.4), np.random.default_rng(0).random((80, 3))])
    once, often = (ops.RandomBins(trials)(key(), points) for trials in (1, 8))
    assert np.all(often[:20] == 1 / 20) and np.all(often >= once)
    assert np.mean(often[20:] == 1) > 0.9 > np.mean(once[20:] == 1)


def test_proximity_in_full_and_sampled():
    closeness = np.exp(-cdist(POINTS, POINTS, "chebyshev") / 0.2).sum(axis=1)
    np.testing.assert_allclose(
        ops.Proximity(0.2, None)(key(), jnp.array(POINTS)), 1 / closeness, rtol=1e-5
    )
    sampled = jax.jit(jax.vmap(lambda k: ops.Proximity(0.2, 50)(k, jnp.array(POINTS))))
    sums = 1 / sampled(jax.random.split(key(), 400)) - 1
    np.testing.assert_allclose(sums.mean(axis=0), (closeness - 1) * 300 / 299, rtol=0.08)


def test_sampled_proximity_sees_every_gene_of_a_long_chromosome():
    sampled = jax.jit(lambda points: ops.Proximity(0.5, 7)(key(), points))
    for gene in range(67):
        pair = np.zeros((2, 67))
        pair[0, gene] = 0.5
        np.testing.assert_allclose(sampled(pair), 1 / (1 + 2 / np.e), rtol=1e-6)


def test_sharing():
    expected = 1 / np.maximum(1 - (cdist(POINTS, POINTS) / 0.2) ** 2, 0).sum(axis=1)
    np.testing.assert_allclose(ops.Sharing(0.2, 2)(key(), jnp.array(POINTS)), expected, rtol=1e-5)


@pytest.mark.parametrize("cls", [ops.NeighbourCount, ops.RandomBins, ops.Proximity, ops.Sharing])
def test_objective_space_ignores_genes_scale_and_failures(cls):
    members = population([[0, 0], [0, 0], [1e-20, 3e9], [np.inf, np.inf]])
    found = penalties(cls(space="objectives"), key(), context(1, members))
    assert max(found[:2]) < 0.7 and np.isfinite(found).all()
    assert cls is ops.RandomBins or found[2] == 1
