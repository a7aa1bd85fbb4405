"""Bounds and starts that are functions of the dataset."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxga

SPECS = {"low": np.array([-4.0, 1, 10]), "high": np.array([-2.0, 5, 1e9]), "guess": [-3, 2, 11.0]}
OPTIMA = [[-2, 0], [3, 0], [10, 0]]


def cost(x, spec):
    return (x[0] - 3) ** 2 + x[1] ** 2


def bounds(spec):
    return [(spec["low"], spec["high"]), (-1, 1)]


def guess(spec):
    return [spec["guess"], 0.5]


def test_each_run_is_that_of_its_own_problem_and_survives_a_file(tmp_path):
    options = {"algorithm": jaxga.DE(12, around_start=True), "initial": guess, "runs": 2}
    early = jaxga.minimize(cost, bounds, datasets=SPECS, generations=5, **options)
    early.save(tmp_path / "early.npz")
    loaded = jaxga.load(tmp_path / "early.npz")
    np.testing.assert_array_equal(loaded.population, early.population)
    found = jaxga.minimize(cost, bounds, datasets=SPECS, generations=80, resume=loaded, **options)
    assert found.success.all()
    for index, optimum in enumerate(OPTIMA):
        spec = {name: each[index] for name, each in SPECS.items()}
        alone = jaxga.minimize(cost, bounds, data=spec, generations=80, **options)
        np.testing.assert_allclose(found[index].population, alone.population, 1e-9, 1e-12)
        np.testing.assert_allclose(found[index].x, [optimum] * 2, atol=1e-2)
        assert found[index, 0].space.low[0] == spec["low"]
    moved = SPECS | {"high": np.array([-2.0, 6, 1e9])}
    with pytest.raises(ValueError, match="bounds of a dataset"):
        jaxga.minimize(cost, bounds, datasets=moved, resume=loaded, allow_changes=True, **options)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("host", [True, False])
def test_polishing_stays_inside_each_datasets_bounds(host):
    options = {"datasets": SPECS, "initial": guess, "host": host, "generations": 1}
    found = jaxga.minimize(cost, bounds, jaxga.GA(8, around_start=True), polish=True, **options)
    np.testing.assert_allclose(found.x, OPTIMA, atol=1e-3)
    np.testing.assert_allclose(jaxga.trimga(found).x, OPTIMA, atol=1e-3)


@pytest.mark.slow
def test_fronts_lie_in_their_own_bounds():
    def costs(x, ends):
        return jnp.array([x[0], -x[0]])

    ends = np.array([[0, 1.0], [5, 7]])
    found = jaxga.minimize(costs, lambda d: [d], jaxga.NSGA2(8), datasets=ends, generations=30)
    for run, (low, high) in zip(found, ends, strict=True):
        np.testing.assert_allclose(run.x[:, 0], run.fun[:, 0])
        np.testing.assert_allclose([run.x.min(), run.x.max()], [low, high], atol=0.1)
        assert low <= run.pick().population.min() <= high


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"space": lambda d: [(d, 1)]}, "dataset 1: gene 'x.0.': the lower bound is above"),
        ({"space": lambda d: [(0, 9)] * int(d + 1)}, "dataset 1: its genes differ"),
        ({"space": [(0, 1)], "initial": lambda d: [d]}, "dataset 1: starting individual 0"),
        ({"space": lambda d: [(0, 1)], "datasets": None}, "pass datasets="),
    ],
)
def test_a_fault_names_its_dataset(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxga.minimize(lambda x, d: x[0], **{"datasets": np.array([0.0, 2.0])} | options)
