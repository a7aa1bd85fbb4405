import numpy as np
import pytest

from jaxga.operators import Crowding, Elitism, Generational, MuPlusLambda, PrunedCrowding
from jaxga.operators.base import invoke
from tests.support import context, key, population

pytestmark = pytest.mark.usefixtures("x64")


def survivors(operator, parents, offspring):
    chosen = invoke(operator, key(), population(parents), population(offspring), context=context(1))
    return chosen.objectives.squeeze().tolist()


def test_one_objective():
    parents, offspring = [4, 1, np.inf, 2], [9, 3, 8, 7]
    assert survivors(MuPlusLambda(), parents, offspring) == [1, 2, 3, 4]
    assert survivors(Generational(), parents, offspring) == offspring
    assert survivors(Generational(), parents, offspring[:2]) == [1, 2, 3, 9]
    assert survivors(Elitism(0.5), parents, offspring) == [1, 2, 3, 7]
    assert survivors(Elitism(0.001), parents, offspring) == [1, 3, 7, 8]
    assert survivors(Elitism(1.0), parents, offspring) == [1, 2, 4, 3]  # a failure is no elite


def test_feasibility_comes_first():
    parents, offspring = population([1, 9, 0], [2, 0, 5]), population([8, 2, 3], [0, 1, 9])
    assert MuPlusLambda()(key(), parents, offspring, context(1)).objectives.ravel().tolist() == [
        8,
        9,
        2,
    ]


def test_fronts_then_crowding_and_copies_last():
    parents = [[0, 10], [1, 8], [9, 9], [10, 0]]
    offspring = [[1.1, 7.9], [5, 5], [0, 10], [np.inf, np.inf]]
    assert survivors(Crowding(), parents, offspring) == [[0, 10], [10, 0], [5, 5], [1.1, 7.9]]


def test_fronts_with_constraints():
    parents = population([[0, 0], [5, 5], [1, 1]], [3, 0, 2])
    offspring = population([[6, 6], [-1, -1], [7, 7]], [0, 9, 7])
    assert Crowding()(key(), parents, offspring).objectives.tolist() == [[5, 5], [6, 6], [1, 1]]


def test_pruning_agrees_with_removing_the_most_crowded_point_one_at_a_time():
    first = np.random.default_rng(0).random(40)
    points = np.column_stack([first, 1 - np.sqrt(first)])
    left = points[np.argsort(first)]
    while len(left) > 20:
        gaps = (np.abs(left[2:] - left[:-2]) / np.ptp(points, axis=0)).sum(axis=1)
        left = np.delete(left, 1 + gaps.argmin(), axis=0)
    assert sorted(survivors(PrunedCrowding(), points[:20], points[20:])) == left.tolist()
