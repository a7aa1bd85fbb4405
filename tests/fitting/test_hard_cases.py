"""Inputs on which a fitter easily goes wrong, each beside an answer that was found otherwise."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import jaxga
from jaxga.models import DampedSine, Exponential, Line, Lorentzian, Polynomial
from tests.support import ROOT

X = np.linspace(0, 10, 60)
NOISE = np.random.default_rng(0).normal(0, 0.02, (3, 60))
SPACE = {"size": (0, 10), "tau": jaxga.Log(0.01, 100)}
DECAYS = 3 * np.exp(-X / np.array([[0.5], [1], [2]])) + NOISE


def decay(t, size, tau):
    return size * jnp.exp(-t / tau)


@pytest.mark.parametrize(
    ("model", "degree", "origin"), [(Line(), 1, 1.7e9), (Polynomial(3), 3, 2000)]
)
def test_a_polynomial_far_from_zero_reaches_the_least_rss(model, degree, origin):
    x, y = X + origin, np.polyval([0.02, -0.3, 1, 1][-degree - 1 :], X) + NOISE[0]
    least = np.sum((np.polynomial.Polynomial.fit(x, y, degree)(x) - y) ** 2)
    fit = jaxga.fit(model, x, y)
    assert fit.status == "ok" and fit.rss == pytest.approx(least, 1e-4)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("model", "wave"), [(Exponential(baseline=True), 1), (DampedSine(), np.sin(5 * X))]
)
def test_a_late_decay_has_the_same_tau_or_asks_for_a_shift(model, wave):
    y = 3 * np.exp(-X / 2) * wave + NOISE[0]
    early, late, overflowing = (jaxga.fit(model, X + start, y) for start in (0, 60, 1.7e9))
    assert late.status == "ok" and early.params["tau"] == pytest.approx(2, 0.03)
    assert late.params["tau"] == pytest.approx(early.params["tau"], 1e-6)
    assert late.stderr["tau"] == pytest.approx(early.stderr["tau"], 1e-3)
    assert not overflowing.success and "shift x" in overflowing.message


def test_few_counts_are_seldom_refused():
    t = np.linspace(0, 10, 30)
    counts = np.random.default_rng(0).poisson(8 * np.exp(-t / 2), (1000, 30))
    space = {"size": (0, 100), "tau": jaxga.Log(0.01, 100)}
    assert jaxga.fit(decay, t, counts, space, loss="poisson").success.mean() > 0.99


def test_a_loop_is_a_poor_fit_that_names_its_branches():
    x, y = np.loadtxt(ROOT / "tests/fixtures/there-and-back-loop.csv", skiprows=1, delimiter=",").T
    fit = jaxga.fit(Lorentzian(), x, y)
    assert fit.status == "poor fit" and "two branches" in fit.message


@pytest.mark.slow
def test_a_step_lies_between_two_points():
    x = np.arange(100.0)
    y = np.where(x < 40, 0, 9.0) + np.random.default_rng(0).normal(0, 0.3, 100)
    fit = jaxga.fit(lambda x, at, a, b: jnp.where(x < at, a, b), x, y, initial=[50, 0, 0])
    assert fit.status == "ok"
    np.testing.assert_allclose([fit.values[0], fit.errors[0]], [39.5, 0.5], 1e-6)


def test_a_complex_curve_or_a_sigma_of_zero_harms_no_other_curve():
    plain = jaxga.fit(decay, X, DECAYS, SPACE)
    as_complex = jaxga.fit(decay, X, [DECAYS[0], DECAYS[1] + 0j, DECAYS[2] + 1j], SPACE)
    np.testing.assert_array_equal(as_complex.errors[:2], plain.errors[:2])
    assert "complex" in as_complex.message[2]

    sigma = np.full(DECAYS.shape, 0.02)
    sigma[1, 7] = 0
    fit = jaxga.fit(decay, X, DECAYS, SPACE, sigma=sigma)
    assert fit.success.tolist() == [True, False, True] and "point 7" in fit.message[1]
    np.testing.assert_allclose(fit.values[::2], plain.values[::2], 1e-7)


@pytest.mark.slow
def test_a_default_argument_and_a_constant_are_taken_as_curve_fit_takes_them():
    def with_default(x, size, tau=3.3):
        return decay(x, size, tau)

    fit = jaxga.fit(with_default, X, 7 * np.exp(-X / 3))
    assert fit.params == pytest.approx({"size": 7, "tau": 3})
    level = jaxga.fit(lambda x, c: c, X, DECAYS[0], initial=[1.0])
    np.testing.assert_allclose(level.values, [DECAYS[0].mean()])
    np.testing.assert_allclose(level.errors, [DECAYS[0].std(ddof=1) / len(X) ** 0.5])


def test_a_covariance_matrix_gives_generalised_least_squares(tmp_path):
    covariance = 0.04 * 0.8 ** abs(np.subtract.outer(np.arange(60), np.arange(60)))
    order = np.random.default_rng(1).permutation(60)
    x, covariance = X[order], covariance[np.ix_(order, order)]
    y = np.random.default_rng(0).multivariate_normal(1 + 2 * x, covariance)
    values, expected = optimize.curve_fit(lambda x, a, b: a + b * x, x, y, None, covariance, True)
    fit = jaxga.fit(Line(), x, y, sigma=covariance)
    fit.save(tmp_path / "line.npz")
    for each in fit, jaxga.load(tmp_path / "line.npz"):
        assert each.status == "ok" and each.names == ["intercept", "slope"]
        np.testing.assert_allclose(each.values, values, 1e-6)
        np.testing.assert_allclose(each.errors, np.sqrt(np.diag(expected)), 1e-5)
        np.testing.assert_allclose(
            np.ravel([[*side.values()] for side in each.interval(method="profile")]),
            np.ravel(values + np.outer([-1.959964, 1.959964], each.errors)),
            1e-3,
        )


def test_a_batch_of_one_curve_keeps_its_shape():
    fit = jaxga.fit(decay, X, DECAYS[:1], initial={"size": [3.0], "tau": [0.5]})
    assert fit.params["tau"].shape == (1,) and fit.success.all()


@pytest.mark.slow
def test_shared_counts_of_a_host_model_reach_scipys_deviance_in_any_order():
    t = np.linspace(0, 10, 30)
    counts = np.random.default_rng(0).poisson(np.outer([8, 40, 200], np.exp(-t / 2)) + 0.5)

    def plain(t, size, tau, base):
        return size * np.exp(-t / tau) + base

    def deviance(p):
        means = plain(t, p[:3, None], p[3], p[4:, None])
        return 2 * special.kl_div(counts, means).sum()

    start, bounds = [8, 40, 200, 2, 0.5, 0.5, 0.5], [(1e-6, None)] * 7
    least = optimize.minimize(deviance, start, bounds=bounds, method="SLSQP", tol=1e-13).fun
    space = {"size": (0, 1000), "tau": (0.1, 20), "base": (0, 10)}
    for curves in counts, counts[::-1]:
        fit = jaxga.fit(plain, t, curves, space, loss="poisson", shared="tau", host=True)
        assert fit.rss.sum() == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize("initial", [None, {"slope": 1, "size": 0.5, "w": 5, "phase": 0}])
def test_a_strong_trend_does_not_hide_a_missed_tone(initial):
    def model(x, slope, size, w, phase):
        return slope * x + size * jnp.sin(w * x + phase)

    rng = np.random.default_rng(0)
    x, noise = np.sort(rng.uniform(0, 10, 25)), rng.normal(0, 0.05, (40, 25))
    slope, size, w, phase = rng.uniform([1, 0.5, 3, -3], [2, 1, 15, 3], (40, 4)).T[..., None]
    y = slope * x + size * np.sin(w * x + phase) + noise
    space = {"slope": (0, 5), "size": (0, 2), "w": (0, 30), "phase": (-4, 4)}
    fit = jaxga.fit(model, x, y, space, initial=initial)
    assert np.all(fit.rss <= np.sum(noise**2, axis=1))


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (lambda t, a, b: jnp.sqrt(2 * a * t) + b, (1.5, 0.5)),
        (lambda t, a, b: a / (1 + (b / t) ** 2), (2.0, 1.0)),
        (lambda t, a, b: a * jnp.sqrt(jnp.maximum(t - b, 0)), (2.0, 2.0)),
    ],
)
def test_a_model_whose_derivative_is_nan_at_some_points(model, truth):
    t = np.linspace(0, 5, 60)
    y = np.asarray(model(jnp.asarray(t), *truth)) + np.random.default_rng(0).normal(0, 0.01, 60)
    fit = jaxga.fit(model, t, y, {"a": (0.1, 10), "b": (0.1, 4)})
    assert fit.status == "ok"
    np.testing.assert_allclose(fit.values, truth, atol=0.02)


def test_a_robust_fit_overlooks_a_huge_outlier_and_is_poor_if_a_spike_captures_it():
    t = np.linspace(0, 5, 60)
    y = np.tile(3 * np.exp(-t) + 1 + np.random.default_rng(0).normal(0, 0.05, 60), (2, 1))
    y[0, 20], y[1, 0] = 1e12, 50
    space = {"a": (0, 1e4), "tau": (0.01, 100), "c": (0, 100)}
    fit = jaxga.fit(lambda t, a, tau, c: a * jnp.exp(-t / tau) + c, t, y, space, loss="robust")
    is_right = np.abs(fit.params["tau"] - 1) < 0.1
    assert is_right[0]
    np.testing.assert_array_equal(fit.success, is_right)


def test_a_covariance_beside_as_many_curves_as_points_gets_a_warning():
    x = np.arange(6.0)
    with pytest.warns(UserWarning, match="read as each point's standard error"):
        jaxga.fit(lambda x, a: a * x, x, np.tile(x, (6, 1)), {"a": (0, 9)}, sigma=np.eye(6) + 0.5)


def test_a_descent_ends_though_the_jacobians_lengths_overflow_their_sum():
    x, size = np.linspace(0, 1, 16), 3e153  # each column's squared length is 0.8 of the largest
    y = np.cos(9 * x)

    def model(x, p):
        return p[0] * x + size * (jnp.sin(p[1]) + jnp.sin(p[2]))

    fit = jaxga.fit(model, x, y, [(-0.5, 0.5)] * 3, initial=[0, 0, 0])
    assert fit.rss <= np.sum(y**2)
