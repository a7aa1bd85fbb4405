import jax
import numpy as np
import pytest
from scipy import stats

from jaxga._kernels import random
from tests.support import UNLIKELY, assert_counts, assert_follows, assert_share, key

pytestmark = pytest.mark.usefixtures("x64")


def test_stream_is_splitmix64():
    # The published outputs of the reference implementation for the state 1234567.
    expected = [
        6457827717110365317,
        3203168211198807973,
        9817491932198370423,
        4593380528125082431,
        16408922859458223821,
    ]
    assert random.bits(key(1234567), (5,)).tolist() == expected


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_uniform(dtype):
    draws = random.uniform(key(), (50_000,), dtype)
    assert draws.dtype == dtype and draws.min() >= 0 and draws.max() < 1
    assert_follows(draws, "uniform")


def test_other_distributions():
    assert_follows(random.normal(key(), (50_000,)), "norm")
    assert_counts(random.integers(key(), (50_000,), 7), np.ones(7))
    for chance in (0.0, 0.002, 0.5, 1.0):
        assert_share(random.bernoulli(key(), chance, (50_000,)), chance)


def test_every_permutation_is_equally_likely():
    orders = np.asarray(jax.vmap(lambda k: random.permutation(k, 3))(jax.random.split(key(), 6000)))
    assert_counts(np.unique(orders, axis=0, return_inverse=True)[1], np.ones(6))


def assert_independent(first, second):
    table = np.histogram2d(first, second, 8, [[0, 1], [0, 1]])[0]
    assert stats.chi2_contingency(table).pvalue > UNLIKELY


def test_neighbours_halves_children_runs_and_seeds_are_independent():
    draws = random.uniform(key(), (40_001,))
    assert_independent(draws[:-1], draws[1:])
    assert_independent(*map(random.open_unit, random.halves(random.bits(key(), (40_000,)))))
    words = random.half_words(key(), 40_001)
    assert_independent(*map(random.open_unit, (words[:20_000], words[20_001:])))
    assert_independent(*map(random.open_unit, (words, random.partner(words))))
    assert_independent(*(random.uniform(child, (40_000,)) for child in random.split(key())))

    def first_draws(seed):
        words = random.run_words(seed, np.arange(40_001))
        return jax.vmap(lambda word: random.uniform(random.to_key(word)))(words)

    assert_independent(first_draws(0)[:-1], first_draws(0)[1:])
    assert_independent(first_draws(0), first_draws(1))
    assert_independent(first_draws(0)[1:], first_draws(1)[:-1])


def test_open_unit_excludes_both_ends():
    ends = random.open_unit(jax.numpy.array([0, 2**32 - 1], np.uint32))
    assert 0 < ends[0] < ends[1] < 1


def test_a_partner_is_uniform_even_after_a_rare_draw():
    words = random.half_words(key(), 2_000_000)
    assert_follows(random.open_unit(random.partner(words[words < 2**32 // 1000])), "uniform")
