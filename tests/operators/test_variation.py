import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxga import Choice, Integer, Real
from jaxga.operators import SBX, Blend, Clip, PolynomialMutation, Ring
from jaxga.operators.base import invoke
from jaxga.operators.crossover import toward_each_other
from tests.support import assert_counts, assert_follows, assert_share, context, key

pytestmark = pytest.mark.usefixtures("x64")
ROWS = 8000


def cross(operator, space=4):
    first, second = jnp.full((ROWS, 4), 0.375), jnp.full((ROWS, 4), 0.625)
    return np.asarray(jax.jit(lambda op, c: op(key(), first, second, c))(operator, context(space)))


def mutate(operator, space=4, start=0.5):
    genes = jnp.full((ROWS, 4), start)
    return np.asarray(
        jax.jit(lambda op, c: invoke(op, key(), genes, context=c))(operator, context(space))
    )


@pytest.mark.parametrize("eta", [0.0, 2.0, 15.0])
def test_sbx_spread_distribution(eta):
    first, second = cross(SBX(eta, rate=1, gene_rate=1, exchange=0))
    np.testing.assert_allclose(first + second, 1, atol=1e-9)
    assert_follows(
        (second - first) / 0.25,
        lambda b: np.where(b <= 1, 0.5 * b ** (eta + 1), 1 - 0.5 * b ** -(eta + 1)),
    )


def test_sbx_rates():
    first, second = cross(SBX(rate=1, gene_rate=0.6, exchange=0.25))
    assert_counts(np.where(first == 0.375, 0, 1 + (first > second)), [0.4, 0.45, 0.15])
    first, _ = cross(SBX(rate=0.7, gene_rate=1))
    assert_share((first != 0.375).any(axis=1), 0.7)


@pytest.mark.parametrize("alpha", [0.0, 0.5])
def test_blend_is_uniform_and_mirrored(alpha):
    first, second = cross(Blend(alpha, rate=1))
    np.testing.assert_allclose(first + second, 1)
    assert_follows(first, stats.uniform(0.375 - alpha / 4, (1 + 2 * alpha) / 4).cdf)


def test_the_manuals_blend_examples():
    parents = jnp.array([0, 0.8, 0.3]), jnp.array([1, 0.2, 0.5])
    scalar = toward_each_other(*parents, jnp.array([0.25, -0.25, 0.5]))
    np.testing.assert_allclose(scalar, [[0.25, 0.95, 0.4], [0.75, 0.05, 0.4]])
    vector = toward_each_other(*parents, jnp.array(0.25))
    np.testing.assert_allclose(vector, [[0.25, 0.65, 0.35], [0.75, 0.35, 0.45]])


@pytest.mark.parametrize("operator", [Blend(rate=1, vector=True), SBX(2, 1, 1, 0, vector=True)])
def test_vector_forms_share_a_draw_within_each_chromosome(operator):
    first, _ = cross(operator, [Real(0, 1, chromosome=c) for c in (5, 2, 5, 2)])
    np.testing.assert_array_equal(first[:, :2], first[:, 2:])
    assert abs(stats.spearmanr(first[:, 0], first[:, 1]).statistic) < 0.05


@pytest.mark.parametrize("operator", [Blend(rate=1), SBX(2, 1, 1)])
def test_choices_are_inherited_not_averaged(operator):
    first, second = cross(operator, Choice([1, 2, 3, 4], shape=4))
    assert set(first.ravel()) == {0.375, 0.625}
    assert_share(first > second, 0.5)


@pytest.mark.parametrize("eta", [1.0, 20.0])
def test_polynomial_step_distribution(eta):
    assert_follows(
        mutate(PolynomialMutation(eta, rate=1)) - 0.5,
        lambda d: np.where(d < 0, 0.5 * (1 + d) ** (eta + 1), 1 - 0.5 * (1 - d) ** (eta + 1)),
    )


@pytest.mark.parametrize("rate", [0.0, 0.003, 0.25, 0.9])
def test_genes_mutate_independently_at_the_rate(rate):
    moved = mutate(PolynomialMutation(rate=rate)) != 0.5
    for column in moved.T:
        assert_share(column, rate)
    if rate > 0.1:
        assert_counts(
            moved.sum(axis=1).clip(1, 4),
            np.bincount([1, 1, 2, 3, 4], stats.binom(4, rate).pmf(range(5))),
        )


def test_first_and_last_site_are_as_likely_as_any():
    operator, where = PolynomialMutation(rate=0.3), context(3)
    draw = jax.jit(jax.vmap(lambda k: operator(k, jnp.full((2, 3), 0.5), where)))
    for site in np.reshape(draw(jax.random.split(key(), 5000)) != 0.5, (-1, 6)).T:
        assert_share(site, 0.3)


def test_default_rate_counts_free_genes_and_gating_takes_whole_individuals():
    assert_share(mutate(PolynomialMutation(), [(0, 1)] * 3 + [(2, 2)])[:, 0] != 0.5, 1 / 3)
    moved = mutate(PolynomialMutation(rate=1, individual_rate=0.2)) != 0.5
    assert_counts(moved.sum(axis=1), [0.8, 0, 0, 0, 0.2])


def test_discrete_genes_really_change():
    space = [Integer(0, 4), Choice([1, 2, 3, 4, 5]), (0, 1), (0, 1)]
    levels = np.floor(5 * mutate(PolynomialMutation(100, rate=1), space))
    assert_counts(levels[:, 0], [0, 1, 0, 1, 0])
    assert_counts(levels[:, 1], [1, 1, 0, 1, 1])


def test_the_manuals_repair_examples():
    genes = jnp.array([1.2, -0.4, -0.1, 0.0, 1.0, 0.3])
    np.testing.assert_allclose(Clip()(genes), [1, 0, 0, 0, 1, 0.3])
    np.testing.assert_allclose(Ring()(genes), [0.2, 0.6, 0.9, 0, 1, 0.3])
