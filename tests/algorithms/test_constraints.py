"""Equalities, SciPy's constraints, starting points and derivatives, with the default."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxga
from jaxga.benchmarks import rosenbrock
from jaxga.solvers.quadratic import solve_elastic
from tests.support import SQUARE, assert_same

MIXING = np.random.default_rng(0).normal(size=(20, 40))
COVARIANCE = MIXING @ MIXING.T / 40


def variance(weights):
    return weights @ COVARIANCE @ weights


def least_variance():
    budget = optimize.LinearConstraint(np.ones(20), 1, 1)
    start = np.full(20, 0.05)
    return optimize.minimize(
        variance, start, bounds=[(0, 1)] * 20, constraints=budget, tol=1e-14
    ).fun


@pytest.mark.parametrize("is_diagonal", [False, True])
def test_the_quadratic_program_agrees_with_slsqp(x64, is_diagonal):
    solve = jax.jit(lambda *terms: solve_elastic(*terms, (-np.ones(6), np.ones(6)), 1e4))
    for seed in range(5):
        rng = np.random.default_rng(seed)
        root, normals, gradient = (
            rng.normal(size=(6, 9)),
            rng.normal(size=(4, 6)),
            rng.normal(size=6),
        )
        hessian = np.diag((root**2).mean(axis=1)) if is_diagonal else root @ root.T / 9
        values = -normals @ rng.uniform(-0.5, 0.5, 6)
        step, _ = solve(hessian.diagonal() if is_diagonal else hessian, gradient, normals, values)
        expected = optimize.minimize(
            lambda d, h=hessian, g=gradient: d @ h @ d / 2 + g @ d,
            np.zeros(6),
            bounds=[(-1, 1)] * 6,
            constraints=optimize.LinearConstraint(normals, ub=-values),
            tol=1e-15,
        )
        np.testing.assert_allclose(step, expected.x, atol=1e-6)


def test_an_equality_is_met_at_the_optimum_whatever_its_size_and_in_any_batch():
    def solve(size, **options):
        rule = {"equalities": lambda w: size * (w.sum() - 1), "equality_tolerance": size * 1e-6}
        return jaxga.minimize(variance, [(0, 1)] * 20, generations=200, **rule | options)

    for size in 1e-8, 1.0, 1e8:
        result = solve(size, runs=3)
        assert result.success.all() and np.all(abs(result.x.sum(axis=1) - 1) < 1.0001e-6)
        assert np.all(result.njev > 0)
        np.testing.assert_allclose(result.fun, least_variance(), rtol=1e-5)
    assert_same(solve(1e8), result[0])


@pytest.mark.slow
def test_on_the_host_slopes_are_differences_that_count_and_a_run_resumes(tmp_path):
    calls = []

    def counted(x):
        calls.append(x)
        return x[0] + x[1]

    rules = [
        optimize.NonlinearConstraint(lambda x: 1e6 * (x @ x), 1e6, 1e6),
        {"type": "ineq", "fun": lambda x, least: 1e-6 * (x[0] - least), "args": (-0.6,)},
    ]
    options = {"constraints": rules, "host": True, "equality_tolerance": 1e-3}
    result = jaxga.minimize(counted, optimize.Bounds([-2, -2], [2, 2]), generations=100, **options)
    np.testing.assert_allclose(result.x, [-0.6, -0.8], atol=1e-6)
    assert result.success and result.nfev == len(calls) and result.njev == 0

    options["checkpoint"] = tmp_path / "run.npz"
    space = [(-2, 2)] * 2
    jaxga.minimize(counted, space, generations=100, callback=lambda r: r.nit == 5, **options)
    assert_same(jaxga.minimize(counted, space, generations=100, **options), result)


@pytest.mark.parametrize(
    ("rule", "excess"),
    [
        (optimize.LinearConstraint([[1, 1], [1, -1]], [0, 2], [0.5, 2]), 0.5 + 1.5 - 1e-6),
        (optimize.NonlinearConstraint(lambda x: x["a"] * x["b"], 1, np.inf), 1 - 0.1875),
        (optimize.Bounds([0, 0.5], [0.5, 1]), 0.5),
        ({"type": "eq", "fun": lambda x: x["b"]}, 0.25 - 1e-6),
    ],
)
def test_scipys_constraints_take_the_genes_in_their_declared_order(rule, excess):
    space = {"b": (0.25, 0.25), "a": (0.75, 0.75)}
    space = dict(reversed(space.items()))
    options = {"constraints": rule, "host": True, "generations": 0}
    assert jaxga.minimize(lambda x: 0.0, space, jaxga.GA(4), **options).violation == pytest.approx(
        excess
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": optimize.LinearConstraint([1, 1, 1], 0, 1)}, "3 column.*2 genes"),
        ({"constraints": optimize.NonlinearConstraint(sum, 2, 1)}, "no value lies between"),
        (
            {"constraints": optimize.NonlinearConstraint(abs, [0] * 3, 1)},
            "returns 2 .*limits for 3",
        ),
        ({"constraints": {"type": "less", "fun": sum}}, "'eq' or 'ineq'"),
        ({"equalities": lambda x: x[0] == 1}, "must return real numbers"),
        ({"equalities": 0}, "equalities must be a function"),
        ({"equalities": sum, "equality_tolerance": -1}, "equality_tolerance"),
    ],
)
def test_bad_constraints_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxga.minimize(jnp.sum, SQUARE, **options)


def test_a_start_is_searched_around_however_wide_the_box(tmp_path):
    for width in 1e9, 1e100:
        result = jaxga.minimize(rosenbrock, [(-width, width)] * 2, initial=[-1.2, 1], runs=5)
        assert result.fun.max() < 1e-12
    result.save(tmp_path / "wide.npz")
    np.testing.assert_array_equal(jaxga.load(tmp_path / "wide.npz").population, result.population)


def test_without_slopes_the_cloud_finds_the_scale_of_a_start():
    def terraces(x):
        return jnp.sum(jnp.floor(100 * jnp.abs(x - 3)))

    result = jaxga.minimize(terraces, [(-1e6, 1e6)] * 5, initial=[0] * 5, generations=150, runs=5)
    assert not result.fun.any()


def test_unbounded_genes_go_far_but_running_away_is_no_success():
    def solve(curvature):
        space = jaxga.Unbounded(0.0, shape=3)
        return jaxga.minimize(lambda x: jnp.sum(curvature * x**2 - 2e3 * x), space)

    np.testing.assert_allclose(solve(0.01).x, 1e5, rtol=1e-6)
    endless = solve(0.0)
    assert not endless.success and "no optimum" in endless.message


def test_two_thousand_badly_scaled_genes_in_linear_memory():
    scales, centre = np.logspace(0, 6, 2000), np.linspace(-3, 3, 2000)
    space = jaxga.Real(-5, 5, shape=2000)
    result = jaxga.minimize(lambda x: scales @ (x - centre) ** 2, space, target=1e-6)
    assert result.success and max(a.size for a in result._arrays.values()) <= 100 * 2000


def test_a_loop_that_has_no_reverse_derivative_is_differentiated_forward():
    def root_error(x):
        def halved(guess):
            return (guess + x[0] / guess) / 2

        root = jax.lax.while_loop(lambda guess: abs(guess**2 - x[0]) > 1e-12, halved, x[0])
        return (root - 1.5) ** 2

    result = jaxga.minimize(root_error, [(1, 4)], initial=[1.2], generations=20)
    assert result.njev > 0 and result.x[0] == pytest.approx(2.25, abs=1e-8)


def test_a_front_on_an_equality():
    def bowls(x):
        return jnp.sum(x**2), jnp.sum((x - 1) ** 2)

    rule = {"equalities": lambda x: x[0] - x[2], "equality_tolerance": 1e-4}
    result = jaxga.minimize(bowls, [(-2, 2)] * 3, runs=3, **rule)
    exact = 3.3**2 - 1.5  # the front is f2 = (√3 − √f1)²
    assert result.hypervolume(3.3).min() > 0.99 * exact
    assert np.nanmax(abs(result.x[..., 0] - result.x[..., 2])) <= 1e-4


@pytest.mark.slow
def test_a_front_on_a_curved_equality_without_derivatives():
    rule = {"equalities": lambda x: x @ x - 1, "equality_tolerance": 1e-4}
    result = jaxga.minimize(lambda x: x[:2], [(-2, 2)] * 3, host=True, generations=150, **rule)
    assert result.hypervolume(0.0) > 0.98 * np.pi / 4  # a quarter of the unit circle


@pytest.mark.slow
def test_a_front_behind_an_infeasible_region():
    from pymoo.problems import get_problem

    problem = get_problem("mw1")
    result = jaxga.minimize(
        lambda x: problem.evaluate(x, return_values_of=["F", "G"]),
        np.transpose(problem.bounds()),
        constraints=True,
        host=True,
        vectorized=True,
        max_evaluations=25_000,
        runs=3,
    )
    best = jaxga.pareto.hypervolume(problem.pareto_front(), 1.1)
    assert result.success.all() and np.median(result.hypervolume(1.1)) > 0.97 * best
