"""Sweeps over sizes and operators, what a result hands on, and tuning."""

import itertools

import numpy as np
import pytest

import jaxga
from jaxga import operators as ops
from jaxga.algorithms.defaults import ALGORITHMS
from jaxga.plots.canvas import figure_of
from jaxga.results import describe, rebuild
from tests.support import SMALL, SQUARE, assert_same, bowl, landscape, shape, trade_off

SWEEP = {"population": [10, SMALL], "mutation.eta": [5, 50], "crossover": [ops.SBX(), ops.Blend()]}


@pytest.fixture(scope="module")
def grid():
    return bowl(sweep=SWEEP, runs=6, generations=10)


def test_each_cell_equals_its_own_call_also_from_a_file(grid, tmp_path):
    grid.save(tmp_path / "grid.npz")
    loaded = jaxga.load(tmp_path / "grid.npz")
    for at in itertools.product(range(2), repeat=3):
        size, eta, crossover = (values[i] for values, i in zip(SWEEP.values(), at, strict=True))
        algorithm = jaxga.GA(size, crossover=crossover, mutation=ops.PolynomialMutation(eta))
        alone = bowl(algorithm, runs=6, generations=10)
        for whole in grid, loaded:
            assert_same(whole[at], alone)
            assert whole[at].algorithm == algorithm and (whole.fun[at] == alone.fun).all()
    assert np.isnan(grid.population[0, ..., 10:, :]).all()
    assert grid.to_pandas()["crossover"].unique().tolist() == ["SBX()", "Blend()"]
    assert "p against best" in repr(loaded)
    with pytest.raises(ValueError, match="pick one cell"):
        _ = grid[0].algorithm


def test_such_a_sweep_resumes_from_a_result_or_a_checkpoint(grid, tmp_path):
    options = {"sweep": SWEEP, "runs": 6}
    first = bowl(generations=4, checkpoint=(path := tmp_path / "grid.npz"), **options)
    assert_same(bowl(generations=10, resume=first, **options), grid)
    assert_same(bowl(generations=10, checkpoint=path, **options), grid)
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(ValueError, match="not the whole of this sweep"):
        bowl(sweep={"population": [10]}, runs=6, checkpoint=path)


def test_any_slice_compares_and_two_settings_make_a_heat_map(grid):
    part = grid[:, 1]
    assert part.compare().settings[1] == {"population": 10, "crossover": "Blend()"}
    image = figure_of(lambda ax: jaxga.plots.heatmap(part, ax)).axes[0].images[0]
    np.testing.assert_array_equal(image.get_array(), np.median(part.fun, axis=-1))


@pytest.mark.parametrize(
    ("sweep", "cause"),
    [
        ({"populaton": [10]}, "Did you mean 'population'"),
        ({"population": [10, 1]}, "at least 2"),
        ({"crossover": [ops.SBX(), ops.Blend()], "crossover.eta": [1]}, "unknown sweep key"),
        ({"crossover": [ops.Tournament()]}, "must be a Crossover"),
    ],
)
def test_a_bad_sweep_is_refused(sweep, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        bowl(sweep=sweep)


def test_datasets_are_ranked_and_never_pooled():
    def compared(scale):
        options = {"datasets": [shape(), shape(scale=scale)], "runs": 8, "generations": 5}
        sweep = {"mutation.eta": [1, 99]}
        result = jaxga.minimize(landscape, SQUARE, jaxga.GA(SMALL), sweep=sweep, **options)
        np.testing.assert_array_equal(
            result.compare().parts[1].median, np.median(result.fun[:, 1], 1)
        )
        return result.compare()

    np.testing.assert_array_equal(compared(1).median, compared(2**40).median)


def test_fronts_of_several_sizes_stand_in_one_result():
    options = {"data": -9.0, "generations": 10, "runs": 2}
    grid = jaxga.minimize(
        trade_off, SQUARE, jaxga.NSGA2(), sweep={"population": [8, SMALL]}, **options
    )
    alone = jaxga.minimize(trade_off, SQUARE, jaxga.NSGA2(8), **options)
    np.testing.assert_array_equal(grid.hypervolume(2)[0], alone.hypervolume(2))


def test_every_algorithm_is_rebuilt_from_its_description():
    for kind in ALGORITHMS.values():
        assert rebuild(describe(kind())) == kind()


def test_what_a_file_cannot_hold_is_named(tmp_path):
    own = jaxga.GA(4, mutation=lambda key, genes: genes)
    space = {
        "f": jaxga.Choice([np.sin, np.cos]),
        "n": jaxga.Log(1, 2),
        "k": jaxga.Choice(["a", "b"]),
    }
    result = jaxga.minimize(lambda x: x["f"](x["n"]), space, own, host=True, generations=1)
    again = jaxga.minimize(
        result.problem.objective, result.space, result.algorithm, host=True, generations=1
    )
    assert_same(again, result)
    result.save(tmp_path / "own.npz")
    loaded = jaxga.load(tmp_path / "own.npz")
    with pytest.raises(ValueError, match="the user's own code"):
        _ = loaded.algorithm
    with pytest.raises(ValueError, match="gene 'f' were objects"):
        jaxga.Problem(sum, loaded.space, host=True)


@pytest.mark.slow
def test_tuning_drops_losers_early_and_measures_its_winner_afresh():
    problem, idle = jaxga.Problem(landscape, SQUARE, data=shape()), ops.PolynomialMutation(rate=0)
    settings = {"crossover.rate": (0, 1), "population": [10, SMALL]}
    given = jaxga.GA(SMALL, crossover=ops.SBX(rate=0), mutation=idle)
    options = {"max_evaluations": 2000, "generations": 10, "total_runs": 300, "runs": 12}
    tuned = jaxga.tune({"bowl": problem}, given, settings, **options)
    assert tuned.settings["population"] == SMALL and tuned.settings["crossover.rate"] > 0.5
    runs = [each["runs"] for each in tuned.trials]
    assert sum(runs) == tuned.total_runs <= 300 and np.median(runs) < max(runs) / 4
    low, high = tuned.interval["bowl"]
    assert low <= tuned.score["bowl"] <= high and tuned.comparison.p_value[1] < 0.01
    assert jaxga.tune(problem, given, settings, **options).algorithm == tuned.algorithm
