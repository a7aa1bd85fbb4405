"""Orderings, subsets and mixtures."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxga
from jaxga.operators import arrangements
from jaxga.problem.layout import build_space, declared_space, describe_space
from tests.support import assert_counts, assert_same, key

MIXED = {
    "order": jaxga.Permutation(6),
    "used": jaxga.Subset(7, 3),
    "mix": jaxga.Simplex(3),
    "count": jaxga.Integer(0, 9),
    "offset": jaxga.Unbounded(1.0, 2.0),
}


def mixed_cost(x):
    misplaced = abs(x["order"] - np.array([3, 0, 5, 1, 4, 2])).sum()
    reals = ((x["mix"] - np.array([0.7, 0.3, 0])) ** 2).sum() + (x["offset"] + 20) ** 2
    return misplaced + np.arange(7) @ x["used"] - 3 + abs(x["count"] - 4) + reals


def assert_legal(x):
    assert np.all(np.sort(x["order"]) == np.arange(6)) and np.all(x["used"].sum(axis=-1) == 3)
    assert x["used"].dtype == bool and np.all(x["mix"] >= 0)
    np.testing.assert_allclose(x["mix"].sum(axis=-1), 1)


def test_a_uniform_draw_gives_every_ordering_and_subset_equally_often(x64):
    space = build_space({"order": jaxga.Permutation(3), "used": jaxga.Subset(4, 2)})
    x = space.unpack(np.array(space.decode(space.snap(np.random.default_rng(0).random((3000, 7))))))
    for rows in x.values():
        assert_counts(np.unique(rows, axis=0, return_inverse=True)[1], [1] * 6)
    assert space.variety == 36


def test_moves_give_every_reversal_and_swap_and_nothing_illegal(x64):
    kinds = np.arange(8000) % arrangements.ORDER_MOVES
    rows = np.array(jax.jit(arrangements.reordering, static_argnums=2)(key(), kinds, 5))
    assert np.all(np.sort(rows) == np.arange(5)) and np.all((rows != np.arange(5)).any(axis=1))
    pairs = list(itertools.combinations(range(5), 2))
    reversals = {(*range(i), *range(j, i - 1, -1), *range(j + 1, 5)) for i, j in pairs}
    assert set(map(tuple, rows[kinds == arrangements.REVERSE])) == reversals
    assert len(set(map(tuple, rows[kinds == arrangements.SWAP]))) == len(pairs)
    assert (1, 2, 3, 4, 0) in set(map(tuple, rows[kinds == arrangements.SHIFT]))


def test_a_child_takes_the_other_parents_order_or_its_places():
    first, second = jnp.tile(jnp.arange(6), (2, 1)), jnp.array([[3, 5, 0, 4, 2, 1]] * 2)
    is_kept = jnp.array([[False, False, True, True, False, False]] * 2)
    children = arrangements.order_child(first, second, is_kept, jnp.array([False, True]))
    assert children.tolist() == [[5, 0, 2, 3, 4, 1], [0, 5, 2, 3, 4, 1]]


@pytest.mark.parametrize("algorithm", [None, jaxga.GA(40)], ids=["default", "GA"])
def test_all_kinds_mix(algorithm, tmp_path):
    result = jaxga.minimize(mixed_cost, MIXED, algorithm, generations=400, runs=2)
    assert_legal(result.population)
    assert result.success.all() and result.fun.max() < (0.5 if algorithm else 1e-8)

    path, options = tmp_path / "mixed.npz", {"generations": 400, "runs": 2}
    jaxga.minimize(mixed_cost, MIXED, algorithm, callback=lambda r: r.nit[0] == 9, **options).save(
        path
    )
    assert_legal(jaxga.load(path).x)
    assert_same(jaxga.minimize(mixed_cost, MIXED, algorithm, resume=path, **options), result)


def test_an_algorithm_that_knows_no_orderings_still_gives_a_host_only_legal_ones():
    def checked(x):
        assert_legal(x)
        return mixed_cost(x)

    assert jaxga.minimize(checked, MIXED, jaxga.DE(10), host=True, generations=5).failures == 0
    description = describe_space(build_space(MIXED))
    assert describe_space(build_space(declared_space(description))) == description


@pytest.mark.optimised
def test_a_tour_of_cities_on_a_circle_goes_round_it():
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, 60)
    cities = np.exp(1j * angles)

    def length(order):
        stops = jnp.asarray(cities)[order]
        return abs(stops - jnp.roll(stops, 1)).sum()

    result = jaxga.minimize(length, jaxga.Permutation(60), max_evaluations=40_000, runs=24)
    ring = cities[np.argsort(angles)]
    # About a fifth of the runs go round twice.
    np.testing.assert_allclose(np.sort(result.fun)[:13], abs(ring - np.roll(ring, 1)).sum())


@pytest.mark.slow
@pytest.mark.optimised
def test_an_assignment_and_a_knapsack_against_their_exact_optima():
    rng = np.random.default_rng(1)
    costs, (values, weights) = rng.random((30, 30)), rng.uniform(1, 100, (2, 500))
    found = jaxga.minimize(
        lambda x, c: c[np.arange(30), x].sum(), jaxga.Permutation(30), data=costs, runs=4
    )
    assert np.median(found.fun) < 1.1 * costs[optimize.linear_sum_assignment(costs)].sum()

    fits = optimize.LinearConstraint(weights, ub=8000)
    packed = jaxga.maximize(
        lambda x: values @ x, jaxga.Integer(0, 1, shape=500), constraints=fits, generations=2000
    )
    exact = optimize.milp(-values, integrality=1, bounds=(0, 1), constraints=fits)
    assert weights @ packed.x <= 8000 and packed.fun > -0.99 * exact.fun


@pytest.mark.parametrize(
    ("gene", "start", "message"),
    [
        (jaxga.Permutation(3), [0, 1, 1], "must hold each of its numbers once"),
        (jaxga.Subset(3, 2), [True, False, False], "as many true entries"),
        (jaxga.Simplex(3), [0.5, 0.2, 0.2], "must sum to 1"),
        (jaxga.Subset(3, 4), None, "chosen"),
        (jaxga.Permutation(0), None, "items"),
        (jaxga.Unbounded(0, scale=0), None, "scale above 0"),
        (jaxga.Unbounded(0, low=1), None, "outside"),
    ],
)
def test_bad_genes_and_starts_are_named(gene, start, message):
    with pytest.raises(ValueError, match=message):
        jaxga.Problem(sum, gene, initial=start)
