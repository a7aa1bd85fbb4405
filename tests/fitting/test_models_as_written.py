"""SciPy's signature, plain Python, grids, open ranges, guesses, ties, formulas and sums."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, signal, special

import jaxga
from jaxga import models
from jaxga.models import Exponential, Formula, Gaussian, Line

T = np.linspace(0, 50, 40)
NOISE = np.random.default_rng(0).normal(size=(4, 40))
COOLING = 21 + 60 * np.exp(-T / 12) + 0.2 * NOISE[0]


def plain(t, room, rise, tau):
    return room + rise * np.exp(-t / tau)


def cooling(t, room, rise, tau):
    return room + rise * jnp.exp(-t / tau)


VALUES, COVARIANCE = optimize.curve_fit(plain, T, COOLING, [20, 50, 10])


def assert_as_scipy(fit):
    assert fit.status == "ok" and fit.names == ["room", "rise", "tau"]
    np.testing.assert_allclose(fit.values, VALUES, 1e-6)
    np.testing.assert_allclose(fit.errors, np.sqrt(np.diag(COVARIANCE)), 1e-3)
    np.testing.assert_allclose(fit.predict(T), plain(T, *VALUES), 1e-6)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "options",
    [
        {"space": [(0, 50), (0, 99), (1, 99)]},
        {"space": {"tau": (0, None), "rise": (0, np.inf)}},
        {"initial": [1, 1, 1]},
        {"initial": {"tau": 1e4}},
        {},
    ],
)
def test_scipys_signature_with_any_ranges(options):
    assert_as_scipy(jaxga.fit(cooling, T, COOLING, **options))


@pytest.mark.slow
def test_one_parameter_or_a_star_is_spread_only_if_it_must_be():
    y = np.exp(-T / 12)
    assert jaxga.fit(
        lambda t, tau: jnp.exp(-t / tau), T, y, {"tau": (1, 99)}
    ).values == pytest.approx(12)
    assert jaxga.fit(
        lambda t, p: jnp.exp(-t / p["p"]), T, y, {"p": (1, 99)}
    ).values == pytest.approx(12)
    assert jaxga.fit(
        lambda t, *p: cooling(t, *p), T, COOLING, initial=[20, 50, 10]
    ).values == pytest.approx(VALUES)


def test_only_a_curve_that_the_guess_fails_is_searched():
    def wave(t, size, rate):
        return size * jnp.sin(rate * t)

    rates = np.array([0.3, 0.31, 1.7])
    curves = 2 * np.sin(rates[:, None] * T) + 0.05 * NOISE[:3]
    fit = jaxga.fit(wave, T, curves, [(0, 9), (0.01, 2.4)], initial=[1, 0.3])
    np.testing.assert_allclose(fit.values[:, 1], rates, 2e-3)
    assert (fit.runs > 0).tolist() == [False, False, True]
    each = jaxga.fit(wave, T, curves, [(0, 9), (0.01, 2.4)], initial=fit)
    assert not each.runs.any()
    with pytest.raises(ValueError, match="rate is 3, outside its range"):
        jaxga.fit(wave, T, curves, [(0, 9), (0.01, 2.4)], initial=[1, 3])


@pytest.mark.slow
def test_plain_python():
    def simulator(times, room, rise, tau):
        if tau > 80:
            raise ArithmeticError("no convergence")
        return [room + rise * math.exp(-t / tau) for t in times]

    with pytest.raises(TypeError, match="host=True"):
        jaxga.fit(plain, T, COOLING, initial=[20, 50, 10])
    assert_as_scipy(fit := jaxga.fit(plain, T, COOLING, host=True, initial=[20, 50, 10]))
    np.testing.assert_allclose(fit.interval(method="profile"), fit.interval(), 1e-3)
    with pytest.warns(UserWarning, match="ArithmeticError: no convergence"):
        assert_as_scipy(jaxga.fit(simulator, T, COOLING, [(0, 50), (0, 99), (1, 99)], host=True))
    rounded = jaxga.fit(
        lambda t, p: plain(t, *p).round(4), T, COOLING, host=True, initial=[20, 50, 10]
    )
    np.testing.assert_allclose(rounded.errors, fit.errors, 0.03)
    with pytest.raises(NameError):
        jaxga.fit(lambda t, a, b, c: typo, T, COOLING, host=True, initial=[1, 1, 1])  # noqa: F821


@pytest.mark.slow
def test_predictors_as_a_tuple_or_a_grid():
    def spot(xy, height, x0, y0, width):
        x, y = xy
        return height * jnp.exp(-((x - x0) ** 2 + (y - y0) ** 2) / (2 * width**2))

    axes = np.linspace(100, 110, 8), np.linspace(-3, 3, 5)
    grid, truth = np.meshgrid(*axes), [7, 104, 0.5, 1.5]
    image = 7 * np.exp(-((grid[0] - 104) ** 2 + (grid[1] - 0.5) ** 2) / 4.5)
    for x, z in (grid, image), (axes, image), (tuple(map(np.ravel, grid)), image.ravel()):
        np.testing.assert_allclose(jaxga.fit(spot, x, z).values, truth, 1e-6)
    fit = jaxga.fit(spot, grid, [image, 2 * image])
    np.testing.assert_allclose(fit.predict(grid), [image, 2 * image], atol=1e-6)
    assert fit.band(grid)[0].shape == (2, 5, 8)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("text", "x", "truth"),
    [
        ("room + rise*exp(-x/tau)", T * 1e-9, [2e-6, -5e-5, 1.2e-8]),
        ("room + rise*exp(-x/tau)", T * 1e6, [2e9, 5e9, 1.2e7]),
        ("y = c + h*e^(-(t-m)^2/(2*s^2))", 1550 + T / 100, [5, 40, 1550.31, 0.04]),
        ("a*sin(2*pi*f*x + phi)", T / 1e3, [3, 170, 1]),
        ("A*exp(-E/(8.617e-5*x))", 300 + 4 * T, [1e11, 0.7]),
        ("f(V) = Is*(exp(V/lambda) - 1)", T / 70, [1e-9, 0.05]),
    ],
)
def test_a_formula_needs_no_range_on_any_scale(text, x, truth):
    model = Formula(text)
    exact = model(x, dict(zip(model.genes(), truth, strict=True)))
    fit = jaxga.fit(model, x, exact + 1e-4 * np.ptp(exact) * NOISE[1])
    assert fit.status == "ok" and "the search went widely" in fit.notes[-1]
    assert len(fit.notes) == 1
    values = (
        fit.values
        if "sin" not in text
        else [abs(fit.values[0]), fit.values[1], fit.values[2] % np.pi]
    )
    np.testing.assert_allclose(values, truth, 0.01)


def test_a_formula_is_arithmetic():
    found = Formula("-x^2 + 2^-a^2/b/4 - where(x > 1, ln(x), pi)")(
        np.array([0.5, 3]), {"a": 2, "b": 5}
    )
    np.testing.assert_allclose(found, np.array([-0.25 - np.pi, -9 - np.log(3)]) + 2.0**-4 / 20)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').system('x')", "unknown function '__import__'"),
        ("a*x.real", "expected an operator"),
        ("2x + a", "character 2"),
        ("a*exq(x)", "'exp'"),
        ("a*(x", "found the end"),
        ("a + b", "has no x"),
        ("(" * 99 + "a*x" + ")" * 99, "nested"),
    ],
)
def test_anything_else_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        Formula(text)


def gaussian(x, height, center, fwhm):
    return height * np.exp(-4 * np.log(2) * ((x - center) / fwhm) ** 2)


@pytest.mark.slow
def test_blended_peaks_come_in_order_and_may_be_tied():
    y = gaussian(T, 2, 30, 8) + gaussian(T, 5, 21, 8) + 1 + 0.02 * T + 0.02 * NOISE[2]
    fit = jaxga.fit(2 * Gaussian() + Line(), T, y)
    assert fit.names[:3] == ["height1", "center1", "fwhm1"] and not fit.notes
    np.testing.assert_allclose(fit.values, [5, 21, 8, 2, 30, 8, 1, 0.02], 0.05)
    assert fit.derived["area1"] == pytest.approx(
        np.trapezoid(gaussian(T, *fit.values[:3]), T), 1e-6
    )

    def tied(x, h1, c1, w, h2, gap, a, b):
        return gaussian(x, h1, c1, w) + gaussian(x, h2, c1 + gap, w) + a + b * x

    best, covariance = optimize.curve_fit(tied, T, y, [5, 21, 8, 2, 9, 1, 0])
    space = {"fwhm2": lambda p: p["fwhm1"], "center2": "center1 + gap", "gap": (0, 20)}
    fit = jaxga.fit(2 * Gaussian() + Line(), T, y, space)
    assert fit.freedom == 33 and fit.params["fwhm2"] == fit.params["fwhm1"] == pytest.approx(
        best[2], 1e-6
    )
    assert fit.stderr["center2"] ** 2 == pytest.approx(
        covariance[np.ix_([1, 4], [1, 4])].sum(), 1e-3
    )
    with pytest.raises(ValueError, match="expressions of each other"):
        jaxga.fit(2 * Gaussian(), T, y, {"fwhm2": "fwhm1", "fwhm1": "fwhm2"})


def test_decays_come_in_order():
    fit = jaxga.fit(
        Exponential() + Exponential(baseline=True), T, 3 * np.exp(-T / 20) + np.exp(-T / 2) + 4
    )
    assert fit.params == pytest.approx(
        {"amplitude1": 1, "tau1": 2, "amplitude2": 3, "tau2": 20, "baseline": 4}
    )


def test_the_voigt_profile_is_scipys():
    for width in (0, 0.3, 40):
        exact = special.voigt_profile(T - 20, 5 / np.sqrt(8 * np.log(2)), width / 2)
        found = models.Voigt()(T, {"height": 1, "center": 20, "gaussian": 5, "lorentzian": width})
        np.testing.assert_allclose(found / found.max(), exact / exact.max(), atol=1e-8)


@pytest.mark.parametrize("damping", [0.2, 1, 3])
def test_a_step_response_with_delay(damping):
    rate, y = 0.5, np.zeros(40)
    y[4:] = signal.step(([2 * rate**2], [1, 2 * damping * rate, rate**2]), T=T[:36])[1]
    fit = jaxga.fit(models.SecondOrderStep(), T, y)
    np.testing.assert_allclose(fit.values, [2, T[4], rate / 2 / np.pi, damping], 1e-4)
