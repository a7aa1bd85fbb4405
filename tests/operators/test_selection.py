import jax.numpy as jnp
import numpy as np
import pytest

from jaxga.operators import Roulette, Tournament
from jaxga.operators.selection import fitness_of, odds
from tests.support import assert_counts, key, population

pytestmark = pytest.mark.usefixtures("x64")
DRAWS = 40_000


@pytest.mark.parametrize("size", [1, 2, 4, 12])
def test_tournament_odds(size):
    fitness = jnp.array([3.0, np.nan, 10.0, -5.0, 4.0])
    place = np.array([3, 1, 5, 2, 4])
    chances = (place**size - (place - 1.0) ** size) / 5**size
    chosen = np.asarray(Tournament(size)(key(), fitness, DRAWS))
    # The rarest places are pooled, since the test needs a few of each.
    pooled = np.maximum(place, 3 if size > 4 else 1)
    assert_counts(pooled[chosen], np.bincount(pooled, chances))


@pytest.mark.parametrize(
    ("fitness", "chances"),
    [
        ([1, 2, 3, 4], [1, 2, 3, 4]),
        ([-2, -1, 1, 2], [0, 1, 3, 4]),
        ([0, 0, 0, 0], [1, 1, 1, 1]),
        ([-7, -7, np.nan, -7], [1, 1, 0, 1]),
        ([1, 2, np.inf, 3], [0, 0, 1, 0]),
        ([-np.inf, 1, np.nan, 3], [0, 1, 0, 3]),
        ([np.nan] * 4, [1, 1, 1, 1]),
        ([-1.7e308, 1.7e308, 0, 1.7e308], [0, 2, 1, 2]),
        ([1e-300, 3e-300, 0, 0], [1, 3, 0, 0]),
    ],
)
def test_roulette_odds(fitness, chances):
    fitness = jnp.array(fitness, float)
    np.testing.assert_allclose(odds(fitness), np.array(chances) / sum(chances))
    assert_counts(Roulette()(key(), fitness, DRAWS), chances)


@pytest.mark.parametrize("lift", [0, 1e18])
def test_fitness_puts_feasibility_first(lift):
    members = population(np.array([512, 0, -900, -512, np.inf]) + lift, [0, 0, 1e9, 1e-30, np.inf])
    assert np.argsort(-fitness_of(members)).tolist() == [1, 0, 3, 2, 4]
    assert len(set(fitness_of(members).tolist())) == 5
    none_feasible = population([1, 2, 3], [3, 1, 2])
    assert np.argsort(-fitness_of(none_feasible)).tolist() == [1, 2, 0]
