import numpy as np
import pytest

import jaxga
from jaxga import pareto
from tests.support import SMALL, SQUARE, trade_off

FRONT = np.array([[0.0, 4.0], [1.0, 1.0], [4.0, 0.0], [np.nan, np.nan]])


def test_worked_values_with_padding():
    assert pareto.hypervolume(FRONT, 5) == 1 * 1 + 3 * 4 + 1 * 5
    # The nearest point to (2, 0) is (1, 1), and it is worse in the second objective alone.
    assert pareto.igd(FRONT, [[0, 4], [2, 0]]) == pytest.approx(np.sqrt(2) / 2)
    assert pareto.igd_plus(FRONT, [[0, 4], [2, 0]]) == pytest.approx(1 / 2)
    assert pareto.knee(FRONT) == pareto.knee(FRONT * [1, 1000]) == 1


def test_a_result_measures_each_run_in_the_users_signs():
    def flipped(x):
        first, second = trade_off(x, -1.0)
        return first, -second

    problem = jaxga.Problem(flipped, SQUARE, maximize=[False, True])
    result = jaxga.solve(problem, jaxga.NSGA2(SMALL), generations=20, runs=2)
    costs = result[1].fun * [1, -1]
    assert result.hypervolume([9, -9])[1] == pareto.hypervolume(costs, 9) > 0
    assert result.igd(result[1].fun)[1] == result.igd_plus(result[1].fun)[1] == 0
    assert result.igd(result[1].fun)[0] > 0
    x, fun = result.knee()
    np.testing.assert_array_equal(fun[1], result[1].fun[pareto.knee(costs)])
    np.testing.assert_allclose(np.ravel(flipped(x[1])), fun[1], rtol=1e-5)
