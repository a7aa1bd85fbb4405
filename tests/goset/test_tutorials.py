"""The manual's four tutorials, statement for statement, and what a script goes on to do."""

import math
import pickle
import runpy
from types import SimpleNamespace

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxga
from jaxga import goset
from jaxga.goset import distplot, gaoptimize, gapdefault, paretoplot
from tests.support import ROOT


@pytest.fixture(autouse=True)
def no_figures():
    plt.close("all")
    yield
    plt.close("all")


def worked(name):
    return runpy.run_path(ROOT / "problems" / f"{name}.py")


def banana(x):
    return 1 / (0.001 + 100 * (x[1] - x[0] ** 2) ** 2 + 5 * (1 - x[0]) ** 2)


def banana_gap(**fields):
    return goset.GAP(**{"gd_min": [-2, -1], "gd_max": [2, 3], "fp_ngen": 10, "rp_lvl": -1} | fields)


def test_rosenbrock():
    GAP = gapdefault()
    GAP.fp_ngen = 200
    GAP.fp_ipop = 100
    GAP.fp_npop = 100
    GAP.op_style = 0
    GAP.gd_min = [-2, -1]
    GAP.gd_max = [2, 3]
    GAP.gd_type = [2, 2]
    GAP.gd_cid = [1, 1]
    P, GAS = gaoptimize(banana, GAP)

    np.testing.assert_allclose(GAS.bestgenes[:, 199], 1, atol=0.01)
    assert GAS.cg == 200 and GAS.ne == pytest.approx(12687, rel=0.1)
    assert GAS.bestgenes.shape == (2, 200, 1) and GAS.bestfit[0, -1] == P.mfit.max()
    assert GAS.meanfit[0, -1] == pytest.approx(P.mfit.mean())
    assert GAS.medianfit[0, -1] == pytest.approx(np.median(P.mfit))
    assert (P.size, P.ngenes, P.fithandle) == (100, 2, banana) and P.eval.all()
    assert {each.shape for each in (P.mfit, P.fit, P.pen, P.age, P.region, P.eval)} == {(1, 100)}
    np.testing.assert_allclose(P.mfit[0], banana(P.gene))
    np.testing.assert_allclose(P.gene, P.min[:, None] + P.normgene * (P.max - P.min)[:, None])
    offset = P.mfit - P.mfit.min()  # the default scaling
    np.testing.assert_allclose(P.fit, offset / offset.sum() * P.pen, atol=1e-9)
    assert plt.gcf().axes[1].get_yscale() == "log"  # rp_lvl is 1

    x, f = goset.trimga(GAP, P)
    assert f == pytest.approx(1000) and x == pytest.approx([1, 1])


@pytest.mark.slow
def test_tanaka():
    def tanaka(x):
        C1 = x[0] ** 2 + x[1] ** 2 - 1 - 0.1 * math.cos(16 * math.atan2(x[0], x[1])) >= 0
        C2 = (x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 <= 0.5
        f = np.zeros((2, 1))
        if C1 and C2:
            f[0, 0] = -x[0]
            f[1, 0] = -x[1]
        else:
            f[0, 0] = -10
            f[1, 0] = -10
        return f

    GAP = gapdefault(2)
    GAP.fp_ngen = 200
    GAP.fp_ipop = 200
    GAP.fp_npop = 200
    GAP.fp_obj = 0
    GAP.sc_alg = 6
    GAP.op_list = []
    GAP.pp_list = [1, 2]
    GAP.pp_sign = [-1, -1]
    GAP.pp_axis = [0, 1.25, 0, 1.25]
    GAP.dp_np = 200
    GAP.gd_min = [0, 0]
    GAP.gd_max = [math.pi, math.pi]
    GAP.gd_type = [2, 2]
    GAP.gd_cid = [1, 1]
    P, GAS, bI = gaoptimize(tanaka, GAP, nargout=3)

    assert jaxga.pareto.igd(bI.T, worked("tanaka")["true_front"]()) < 0.01
    assert P.mfit.shape == (2, 200) and GAS.bestgenes.shape == (2, 200, 2)
    assert paretoplot(2, P, GAP).axes[0].get_xlim() == (0, -1.25)


def test_power_diode():
    def diode(parameters, data):
        a, b, c = parameters
        v = a * data.i + (b * data.i) ** c
        error = abs(1 - v / data.v)
        return 1.0 / (1.0e-3 + error.mean())

    measured = worked("diode")
    data = SimpleNamespace(v=measured["VOLTS"], i=measured["AMPS"])
    GAP = gapdefault()
    GAP.mc_alg = 2
    GAP.fp_ngen = 200
    GAP.gd_min = [1e-6, 1e-6, 1e-6]
    GAP.gd_max = [1e3, 1e3, 1e3]
    GAP.gd_type = [3, 3, 3]
    GAP.gd_cid = [1, 1, 1]
    P, GAS = gaoptimize(diode, GAP, data, [], [], [])

    assert 1 / GAS.bestfit[0, 199] - 1e-3 == pytest.approx(0.085542, rel=0.02)
    assert 1 / goset.trimga(GAP, P, data)[1] - 1e-3 == pytest.approx(0.085494, rel=1e-4)


@pytest.mark.slow
def test_transfer_function():
    def tffit(parameters, data):
        a, tau = parameters[:6], parameters[6:]
        t = (a / (tau * data.s[:, None] + 1)).sum(axis=1)
        return 1 / (1e-12 + abs(1 - t / data.t).mean())

    measured = worked("admittance")
    data = SimpleNamespace(s=2j * np.pi * measured["HERTZ"], t=measured["SIEMENS"])
    GAP = gapdefault()
    GAP.fp_ngen = 1000
    GAP.gd_min = [1e-8] * 12
    GAP.gd_max = [1e1] * 6 + [1e0] * 6
    GAP.gd_type = [3] * 12
    GAP.gd_cid = [1] * 12
    _, GAS = gaoptimize(tffit, GAP, data)

    assert tffit(GAS.bestgenes[:, 999, 0], data) == pytest.approx(GAS.bestfit[0, 999])
    assert 1 / GAS.bestfit[0, 999] < 0.03


def test_empty_data_reach_a_fitness_that_can_take_them():
    def fitness(x, data=None):
        return banana(x) + (data is None)

    result = gaoptimize(fitness, banana_gap(), [])
    assert result.fun == pytest.approx(banana(result.x))


def test_continuing_from_p_and_gas():
    P, GAS = gaoptimize(banana, banana_gap(), [], [], [])
    for generations, reached in (25, 25), (10, 20):
        _, longer = gaoptimize(banana, banana_gap(fp_ngen=generations), [], GAS, P)
        assert longer.cg == reached == longer.bestfit.shape[1] and longer.ne > GAS.ne
        np.testing.assert_array_equal(longer.bestfit[:, :10], GAS.bestfit)
        assert np.all(np.diff(longer.bestfit) >= 0)
    P.gene[:, 3] = 1
    assert gaoptimize(banana, banana_gap(fp_ngen=0), [], [], P).fun == 1000
    with pytest.raises(TypeError, match="the statistics must be the GAS"):
        gaoptimize(banana, banana_gap(), [], P)


def test_a_batch_iterates_over_runs_and_pickles():
    batch = gaoptimize(banana, banana_gap(), runs=2)
    assert [GAS.bestfit[0, -1] for _, GAS in batch] == list(batch.fun)
    assert list(pickle.loads(pickle.dumps(batch)).fun) == list(batch.fun)
    assert plt.get_fignums() == []  # rp_lvl is -1


def test_a_result_is_a_start_even_under_other_bounds():
    first = gaoptimize(banana, banana_gap())
    again = jaxga.maximize(banana, [(-2, 2), (-1, 3)], jaxga.GA(10), initial=first, generations=0)
    assert again.fun == first.fun
    assert jaxga.Problem(banana, [(5, 6)] * 2, initial=first).initial is first
    with pytest.raises(ValueError, match="has other genes"):
        jaxga.Problem(banana, [(0, 1)], initial=first)


def test_a_small_first_population_costs_only_its_own_evaluations():
    result = gaoptimize(banana, banana_gap(fp_ipop=20))
    assert result.statistics.nfev[0] == 20 and len(np.unique(result.population, axis=0)) > 50


def test_the_distribution_plot_shows_a_region_and_at_most_dp_np():
    gap = banana_gap(mg_nreg=2, dp_type=1)
    P, _ = gaoptimize(banana, gap)
    points = np.vstack(
        [each.get_offsets() for each in distplot(1, P, 1, gap, 2).axes[0].collections]
    )
    assert sorted(points[:, 1]) == sorted(P.normgene[:, P.region[0] == 2].ravel())
    gap.dp_type, gap.dp_np, gap.dp_res = 2, 1, 7
    bars = distplot(1, P, 1, gap).axes[0].patches
    assert len(bars) == 2 * 7 and sum(bar.get_width() > 0 for bar in bars) == 2


def test_handles_may_draw_with_numpy_and_get_the_size_of_their_list():
    rng, calls = np.random.default_rng(0), []

    def select(region, size, age, mfit, fit):
        calls.append(("parents", size, mfit.max()))
        return rng.choice(len(fit), size, p=fit / fit.sum())

    def die(seed, region, size, age, mfit, fit):
        dead = np.random.permutation(len(fit))[:size]
        calls.append(("dead", size, float(mfit.max())))
        return dead

    gap = banana_gap(sl_alg=3, sl_cah=select, dt_alg=5, dt_cah=die)
    result = gaoptimize(banana, gap)
    lists = ("parents", 100), ("dead", 60)
    assert sorted(calls) == sorted((*each, best) for best in result.history[:-1] for each in lists)
    assert result.success


@pytest.mark.parametrize(
    ("handle", "message"),
    [
        (lambda region, size, age, mfit, fit: np.arange(size) + 1, "index 100.*from 0 to 99"),
        (lambda key, region, size, *_: jax.random.randint(key, (size,), -1, 0), "index -1"),
    ],
)
def test_indices_out_of_range_are_refused(handle, message):
    with pytest.raises(ValueError, match=f"GAP.sl_cah returned the {message}"):
        gaoptimize(banana, banana_gap(sl_alg=3, sl_cah=handle))
