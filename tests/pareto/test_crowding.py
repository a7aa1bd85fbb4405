import numpy as np
import pytest

from jaxga import pareto


def test_copies_and_constant_objectives_add_nothing():
    assert pareto.crowding_distance([[1, 1]] * 5).tolist() == [0] * 5
    distance = pareto.crowding_distance([[0, 3, 5], [1, 2, 5], [2, 1, 5], [3, 0, 5]])
    np.testing.assert_allclose(distance, [np.inf, 4 / 3, 4 / 3, np.inf])


def test_no_nan_from_infinite_values():
    points = [[0, 1], [np.inf, 0], [np.nan, 2], [-np.inf, 1e308], [1e308, -1e308]]
    assert not np.isnan(np.asarray(pareto.crowding_distance(points))).any()


@pytest.mark.parametrize("objectives", [2, 3])
def test_matches_pymoo_on_every_front(objectives):
    from pymoo.operators.survival.rank_and_crowding.metrics import calc_crowding_distance

    points = np.random.default_rng(0).random((150, objectives))
    ranks, distance = np.asarray(pareto.rank(points)), np.asarray(pareto.crowding_distance(points))
    for front in np.flatnonzero(np.bincount(ranks) > 1):
        mean_over_objectives = calc_crowding_distance(points[ranks == front])
        np.testing.assert_allclose(distance[ranks == front], objectives * mean_over_objectives)


def test_hypervolume_of_a_staircase():
    assert pareto.hypervolume([[1, 2], [2, 1], [np.nan, np.nan]], 3) == 3
