import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import operators as ops
from jaxga.algorithms.steps import aggregate, objective_weights
from jaxga.operators.scaling import scaled_shares
from jaxga.operators.survival import downsize
from tests.support import context, key, population

pytestmark = pytest.mark.usefixtures("x64")
PENALISED = [jnp.array([2.0, 4, 6, 8, 10]), jnp.array([7.0, -6, 12, 5, 3])]
SCALINGS = [
    None,
    ops.OffsetScaling(),
    ops.LinearScaling(),
    ops.LinearScaling(anchor="median"),
    ops.LinearScaling(2, keep_worst=True),
    ops.MappedScaling(),
    ops.SigmaTruncation(),
    ops.QuadraticScaling(),
]


def test_the_manuals_scaling_example():
    scaling = ops.LinearScaling(2)
    np.testing.assert_allclose(scaling(PENALISED[0]), [0, 3, 6, 9, 12], atol=1e-12)
    np.testing.assert_allclose(
        scaling(PENALISED[1]), [5.7077, -1.2923, 8.4, 4.6308, 3.5538], atol=5e-5
    )
    combined = aggregate(scaling, PENALISED, jnp.array([0.4, 0.6]))
    np.testing.assert_allclose(combined, [0.1536, 0.04, 0.3061, 0.2446, 0.2557], atol=1e-4)


def test_each_form_meets_its_definition():
    raw = jnp.array([1.0, 2, 3, 4, 10])  # mean 4, median 3
    np.testing.assert_allclose(ops.OffsetScaling()(raw), raw - 1)
    np.testing.assert_allclose(ops.LinearScaling(5, "median")(raw)[2::2], [3, 15])
    np.testing.assert_allclose(ops.LinearScaling(5, keep_worst=True)(raw)[::3], [0, 4], atol=1e-12)
    np.testing.assert_allclose(ops.MappedScaling(10)(raw), raw)
    np.testing.assert_allclose(ops.SigmaTruncation(2)(raw), raw - 4 + 2 * np.std(raw, ddof=1))
    parabola = np.polyfit([1, 4, 10], [0.5, 1, 3], 2)
    np.testing.assert_allclose(ops.QuadraticScaling(3, 0.5)(raw), np.polyval(parabola, raw))


@pytest.mark.parametrize("scaling", SCALINGS, ids=repr)
def test_shares_are_valid_and_never_favour_the_worse(scaling):
    rng = np.random.default_rng(0)
    cases = [rng.normal(centre, 1, 6) ** power for centre in (-5, 0, 5) for power in (1, 9)]
    cases += [
        [0] * 6,
        [-3] * 6,
        [-1e308, -1, 0, 0, 1, 1e308],
        [-np.inf, 1, 2, 2, 2, np.inf],
        [-9, 1, 1, 1, 1, 1],
    ]
    for case in cases:
        raw = jnp.sort(jnp.array(case, float))
        shares = scaled_shares(scaling, raw)
        assert shares.sum() == pytest.approx(1) and np.all(np.diff(shares) >= -1e-15), case
        assert shares[-1] > shares[0] or raw[-1] == raw[0]
        assert not shares[raw == -np.inf].any()


def test_the_penalty_comes_last_so_crowding_never_helps():
    members = population([9, 5, 5, 5, 1], genes=[[0.0], [0.3], [0.6], [0.6], [1.0]])
    algorithm = jaxga.GOSET(5, diversity=ops.Proximity(sample=None))
    np.testing.assert_allclose(
        algorithm.fitness(key(), context(1, members)), [0, 0.2, 0.1, 0.1, 0.4]
    )


def test_objective_weights_are_random_and_normalised():
    weights = np.array([objective_weights(key(seed), 3) for seed in range(200)])
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    np.testing.assert_allclose(weights.mean(axis=0), 1 / 3, atol=0.05)
    assert weights.min() > 0 and weights.std() > 0.1


def test_the_manuals_downsize_example():
    ranks = [[3, 1, 1], [4, 4, 2], [2, 3, 4], [1, 2, 3]]
    assert downsize(population(ranks), 2).objectives.tolist() == [ranks[0], ranks[3]]
    assert downsize(population(ranks), 2, focus=0).objectives.tolist() == [ranks[3], ranks[2]]
    assert downsize(population(ranks, [1, 0, 2, 0]), 2).objectives.tolist() == [ranks[3], ranks[1]]
