import _thread
import itertools

import numpy as np
import pytest

import jaxga
from jaxga.engine.runner import RunTable
from jaxga.results import history
from tests.support import SMALL, SQUARE, assert_same, bowl, shape, trade_off


@pytest.mark.parametrize("generations", [0, 1, 257, 700])
def test_generations_alone_run_exactly(generations):
    result = bowl(data=shape(scale=0), generations=generations)
    assert (result.nit, result.status, len(result.history)) == (
        generations,
        "generations",
        generations + 1,
    )
    assert result.success


def test_evaluations_are_spent_exactly():
    result = bowl(generations=None, max_evaluations=777, runs=5)
    assert set(result.nfev) == {777} and set(result.status) == {"evaluations"}


def test_a_budget_that_cannot_be_spent_still_ends():
    result = bowl(space=[(1, 1), (2, 2)], generations=None, max_evaluations=777)
    assert (result.status, result.nfev, result.x.tolist()) == ("idle", SMALL, [1, 2])


def test_each_run_stops_at_its_own_first_hit():
    result, unstopped = bowl(target=1e-5, runs=6), bowl(runs=6)
    np.testing.assert_array_equal(result.nit, np.argmax(unstopped.history <= 1e-5, axis=1))
    assert set(result.status) == {"target"} and len(set(result.nit)) > 1
    np.testing.assert_array_equal(result.history[:, -1], result.fun)
    missed = bowl(target=-1.0)
    assert not missed.success and "target was not reached" in missed.message


def test_stall_counts_from_the_last_real_improvement():
    flat = bowl(data=shape(scale=0), generations=None)
    assert (flat.status, flat.nit) == ("stall", 100)
    result = bowl(generations=500, stall=7, stall_tolerance=1e-4)
    anchor, since = result.history[0], []
    for value in result.history[1:]:
        improved = value + 1e-4 < anchor
        anchor = value if improved else anchor
        since.append(0 if improved else (since or [0])[-1] + 1)
    assert result.status == "stall" and since.index(7) == len(since) - 1


def is_far_left(run):
    return (run.generation >= 3) & (run.x[0] < -0.6) & (run.fun == run.population_fun.min())


def test_rules_combine_and_each_run_reports_its_own():
    options = {"convergence": 1e-3, "stop": is_far_left}
    converged, ruled = bowl(**options), bowl(data=shape(-0.9), **options)
    assert converged.status == "converged" and converged.population.std(axis=0).max() <= 2e-3
    assert (ruled.status, ruled.nit) == ("rule", 3)
    assert bowl(generations=2, **options).status == "generations"


def test_target_of_several_objectives():
    result = jaxga.minimize(trade_off, SQUARE, jaxga.NSGA2(SMALL), data=-1.0, target=[0.26, 0.26])
    assert result.status == "target" and (result.fun <= 0.26).all(axis=1).any()


def test_time_limit():
    result = bowl(generations=None, max_time=0.2, runs=3)
    assert set(result.status) == {"time"} and result.success.all()
    assert_same(result[:1].best(), result[0])
    assert result[0].fun == bowl(generations=int(result.nit[0])).fun


@pytest.mark.parametrize("after_tiles", [1, 40])
def test_ctrl_c_returns_the_best_so_far(monkeypatch, after_tiles):
    write, calls = RunTable.write, itertools.count(1)

    def write_then_interrupt(*args, **kwargs):
        write(*args, **kwargs)
        if next(calls) == after_tiles:
            _thread.interrupt_main()

    monkeypatch.setattr(RunTable, "write", write_then_interrupt)
    result = bowl(generations=10**9, runs=20)
    assert result.interrupted.all() and not result.success.any()
    assert "interrupted" in result.message[0]
    assert result[19].fun == bowl(generations=int(result.nit[19]), runs=20).fun[19]


def test_history_can_be_thinned_and_thins_itself_when_too_large(monkeypatch):
    full = bowl(generations=603)
    thinned = bowl(generations=603, history=10)
    assert thinned.statistics.generation.tolist() == [*range(0, 601, 10), 603]
    monkeypatch.setattr(history, "_LIMIT_BYTES", 4000)
    squeezed = bowl(generations=603)
    assert len(squeezed.history) <= 100
    for result in (thinned, squeezed):
        np.testing.assert_array_equal(
            result.statistics.mean, full.statistics.mean[result.statistics.generation]
        )


def test_statistics_describe_the_population():
    result = bowl(generations=5, history_x=True)
    record = result.statistics
    assert record.median[-1] == np.median(result.population_fun)
    assert record.mean[-1] == pytest.approx(result.population_fun.mean())
    assert (record.nfev[0], record.nfev[-1]) == (SMALL, result.nfev)
    np.testing.assert_allclose(((record.x - 0.5) ** 2).sum(axis=1), record.best)
    silent = bowl(generations=5, history=False)
    assert silent.history.size == 0 and silent.fun == result.fun
