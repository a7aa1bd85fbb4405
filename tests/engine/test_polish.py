import numpy as np
import pytest

import jaxga
from tests.support import (
    EVERY_ALGORITHM,
    SMALL,
    SQUARE,
    assert_same,
    bowl,
    landscape,
    shape,
    trade_off,
)


def test_a_whole_batch_is_refined_inside_the_bounds_and_rejoins():
    datasets = [shape(0.3), shape([2, -0.2]), shape(edge=np.inf)]
    rough = jaxga.minimize(
        landscape, SQUARE, jaxga.GA(SMALL), datasets=datasets, runs=2, generations=1
    )
    before = rough.x.copy()
    fine = jaxga.trimga(rough)
    np.testing.assert_allclose(fine.x[:2], [[[0.3, 0.3]] * 2, [[1, -0.2]] * 2], atol=1e-7)
    np.testing.assert_array_equal(fine.population_fun.min(axis=-1), fine.fun)
    np.testing.assert_array_equal(rough.x, before)
    assert np.all(fine.nfev[:2] > rough.nfev[:2]) and not fine.success[2].any()
    assert np.all(jaxga.trimga(fine).fun <= fine.fun)


def test_the_refined_point_carries_on_in_a_resumed_run():
    fine = jaxga.trimga(bowl(generations=2))
    resumed = bowl(generations=30, resume=fine)
    assert resumed.nit == 30 and np.median(resumed.population_fun) <= 1e-12


def test_integers_are_frozen_constraints_kept_and_calls_counted():
    calls = []

    def objective(x):
        calls.append(x["n"])
        return -((x["a"] - 2) ** 2) - (np.log10(x["b"]) + 1) ** 2 - x["n"], x["a"] - 1

    space = {"a": (0, 5), "b": jaxga.Log(1e-3, 10), "n": jaxga.Integer(0, 9)}
    starts = [{"a": 4, "b": 5, "n": 7}, {"a": 3, "b": 5, "n": 7}]
    rough = jaxga.maximize(
        objective, space, jaxga.GA(2), constraints=True, host=True, initial=starts, generations=0
    )
    fine = jaxga.trimga(rough)
    assert not rough.feasible and fine.feasible and fine.x["a"] <= 1
    assert fine.x == pytest.approx({"a": 1, "b": 0.1, "n": 7}, rel=1e-3)
    assert set(calls) == {7} and len(calls) == fine.nfev
    assert jaxga.trimga(rough, max_evaluations=5).nfev == 7


@pytest.mark.parametrize("space", [SQUARE, [jaxga.Integer(0, 3)] * 2])
def test_the_value_of_a_host_objective_that_has_changed_is_no_success(space):
    lift, calls = [0.0], []

    def objective(x):
        calls.append(x)
        return x @ x + lift[0]

    rough = jaxga.minimize(objective, space, jaxga.GA(8), host=True, generations=4)
    lift[0] = 1e-15  # as if by rounding
    assert jaxga.trimga(rough).success
    lift[0], calls[:] = 5.0, []
    with pytest.warns(UserWarning, match="has changed since the run"):
        stale = jaxga.trimga(rough)
    assert not stale.success and rough.success and stale.nfev == rough.nfev + len(calls)


def test_noise_in_a_host_objective_is_only_warned_of():
    noise = np.random.default_rng(0).random
    rough = jaxga.minimize(lambda x: noise(), SQUARE, jaxga.GA(8), host=True, generations=4)
    with pytest.warns(UserWarning, match="other values each time"):
        assert jaxga.trimga(rough, max_evaluations=9).success


def test_polish_stays_inside_the_budget():
    result = bowl(generations=None, max_evaluations=777, polish=True)
    assert result.nfev <= 777 and result.fun < 1e-14
    assert_same(bowl(generations=2, polish=True), jaxga.trimga(bowl(generations=2)))
    with pytest.raises(ValueError, match="one objective"):
        jaxga.minimize(trade_off, SQUARE, data=0.0, polish=True)


def test_callbacks_see_copies_can_stop_and_change_nothing():
    seen = []
    watched = bowl(runs=3, callback=seen.append, callback_every=7)
    assert [int(each.nit[0]) for each in seen] == list(range(0, 60, 7))
    assert_same(watched, bowl(runs=3))
    np.testing.assert_array_equal(seen[2].population, bowl(runs=3, generations=14).population)
    stopped = bowl(callback=lambda result: result.fun < 1e-5)
    assert stopped.status == "callback" and stopped.nit == np.argmax(watched[0].history < 1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_the_timing_report_names_each_stage():
    report = jaxga.profile(jaxga.Problem(landscape, SQUARE, data=shape()), EVERY_ALGORITHM["GOSET"])
    stages = "scaling diversity selection crossover death mutation evaluation elitism"
    assert list(report.seconds) == [*stages.split(), "random search", "statistics", "other"]
    assert report.total > 0 and "diversity" in repr(report)


@pytest.mark.parametrize("scale", [1e9, 1e-9])
def test_slsqp_does_not_depend_on_the_size_of_the_objective(scale):
    algorithm = jaxga.GA(2, local_search=jaxga.operators.SLSQP())
    result = jaxga.minimize(
        lambda x: scale * float(x @ x), [(-5, 5)] * 10, algorithm, host=True, generations=0
    )
    assert result.fun / scale < 1e-9 and result.nfev < 200


def test_trimga_evaluates_in_the_region_of_the_best_point():
    def objective(x, context):
        return (x[0] - 0.2 - 0.5 * context.region) ** 2 - context.region

    algorithm = jaxga.GA(8, regions=2, migration=jaxga.operators.Migration(rate=0))
    rough = jaxga.minimize(objective, [(0, 1)], algorithm, context=True, generations=1)
    trimmed = jaxga.trimga(rough)
    assert trimmed.x == pytest.approx(0.7) and trimmed.fun == pytest.approx(-1, abs=1e-12)
    assert trimmed.population_fun[4:].min() == trimmed.fun and trimmed.success
