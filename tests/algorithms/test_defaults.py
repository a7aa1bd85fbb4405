"""The algorithms that run when the user names none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import special_ortho_group

import jaxga
from jaxga import benchmarks
from tests.support import key, population


def test_one_objective_solves_a_rotated_narrow_valley_inside_the_budget():
    turn, scales = special_ortho_group.rvs(10, random_state=0), np.logspace(0, 6, 10)

    def ellipsoid(x):
        return scales @ (jnp.asarray(turn) @ (x - 1)) ** 2

    result = jaxga.minimize(ellipsoid, [(-5, 5)] * 10, max_evaluations=20_000, runs=8)
    assert np.all(result.nfev <= 20_000) and np.all(result.fun < 1e-8)


def test_one_objective_follows_a_valley_that_couples_integer_and_real_genes():
    def ellipsoid(x):
        return np.logspace(0, 3, 10) @ jnp.cumsum(x - 3) ** 2

    space = [jaxga.Integer(-10, 10), (-10, 10)] * 5
    result = jaxga.minimize(ellipsoid, space, max_evaluations=20_000, runs=16)
    assert np.median(result.fun) < 1e-8


def test_one_objective_finds_the_best_known_spring():
    def limits(x):
        wire, coil, turns = x
        stress = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
        return jnp.array(
            [
                1 - coil**3 * turns / (71785 * wire**4),
                stress + 1 / (5108 * wire**2) - 1,
                1 - 140.45 * wire / (coil**2 * turns),
                (wire + coil) / 1.5 - 1,
            ]
        )

    result = jaxga.minimize(
        lambda x: (x[2] + 2) * x[1] * x[0] ** 2,
        [(0.05, 2), (0.25, 1.3), (2, 15)],
        constraints=limits,
        max_evaluations=20_000,
        runs=8,
    )
    assert result.feasible.all() and np.median(result.fun) == pytest.approx(0.012665, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "volume"), [("zdt1", 0.871), ("dtlz2", 0.74)])
@pytest.mark.optimised
def test_fronts_spread_better_than_by_plain_crowding(name, volume):
    function = getattr(benchmarks, name)
    result = jaxga.minimize(function, function.space(), runs=16)
    assert np.all(result.nit == 250) and np.median(result.hypervolume(1.1)) >= volume


def test_three_objectives_with_the_smallest_population():
    result = jaxga.minimize(benchmarks.dtlz2, [(0, 1)] * 3, jaxga.NSGA3(2), generations=3)
    assert jaxga.pareto.nondominated(result.fun).all() and 1 <= result.front_size <= 2


@pytest.mark.parametrize("algorithm", [jaxga.CMAES(), jaxga.DE(50)], ids=["CMAES", "DE"])
def test_the_named_parts_of_the_default_solve_rosenbrocks_valley(algorithm):
    result = jaxga.minimize(benchmarks.rosenbrock, [(-5, 5)] * 5, algorithm, runs=8)
    assert np.median(result.fun) < 1e-12
    assert len(result.population[0]) == (algorithm.population or 8)  # 4 + 3 ln 5


def test_shifted_density_removes_the_least_leading_point_each_time(x64):
    points = np.random.default_rng(0).dirichlet([1, 1, 1], 24)
    scaled, left = (points - points.min(axis=0)) / np.ptp(points, axis=0), list(range(24))
    leads = np.sum(np.maximum(scaled[None] - scaled[:, None], 0) ** 2, axis=2) + 9 * np.eye(24)
    while len(left) > 12:
        left.pop(leads[np.ix_(left, left)].min(axis=1).argmin())
    pool = population(points)
    kept = jax.jit(jaxga.operators.ShiftedDensity())(key(), pool.part(0, 12), pool.part(12))
    assert sorted(kept.objectives.tolist()) == sorted(points[left].tolist())


def test_a_separable_landscape_with_many_minima_is_solved_gene_by_gene():
    shift = np.linspace(-2, 2, 12)
    space = benchmarks.rastrigin.space(12)
    result = jaxga.minimize(
        lambda x: benchmarks.rastrigin(x - shift), space, max_evaluations=12_000, runs=8
    )
    assert np.median(result.fun) < 1e-8


@pytest.mark.slow
@pytest.mark.optimised
def test_a_leading_descent_by_differences_follows_a_long_valley_to_its_end():
    rosenbrock = benchmarks.rosenbrock
    options = {"derivatives": False, "max_evaluations": 20_000, "runs": 9}
    found = jaxga.minimize(rosenbrock, rosenbrock.space(30), **options)
    assert np.median(found.fun) < 5  # CMA-ES alone ends near 10
