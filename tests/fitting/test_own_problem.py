"""`fit` solves the problem that it was given, and calls nothing else a success."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, signal

import jaxga
from jaxga._compiler.analysis.pointwise import is_pointwise
from jaxga.domains.diodes import sweeps
from jaxga.models import Rational, Shockley

TABLE = np.linspace(0, 1, 5)
POINTWISE = [
    lambda x: jnp.where(x > 0, jnp.exp(-x), 1) + jnp.ones_like(x),
    lambda x: jnp.polyval(TABLE, x) + jnp.interp(x, TABLE, TABLE**2),
    lambda x: jnp.exp(-((x[:, None] - TABLE) ** 2)) @ TABLE + (TABLE[:, None] * x).sum(0),
    lambda x: jnp.stack([x, x**2], 1)[:, 1] * jax.nn.softplus(x),
    lambda x: jax.lax.fori_loop(0, 3, lambda _, y: jnp.cos(y) + x, x),
]
COUPLED = [
    lambda x: x - x.mean(),
    lambda x: x / len(x),
    lambda x: x ** len(x),
    lambda x: x / jnp.ones_like(x).sum(),
    lambda x: x + jnp.arange(len(x)),
    lambda x: x + np.linspace(0, 1, len(x)),
    lambda x: x - x[0],
    lambda x: x[::-1],
    lambda x: jnp.roll(x, 1),
    lambda x: jnp.cumsum(x),
    lambda x: jnp.sort(x),
    lambda x: x[jnp.argsort(x)],
    lambda x: jnp.convolve(x, TABLE, "same"),
    lambda x: jnp.interp(x + 1, x, x**2),
    lambda x: jnp.outer(x, x).sum(1),
    lambda x: jnp.stack([x, -x], 1).reshape(2, -1)[0],
    lambda x: jax.lax.scan(lambda state, each: (state + each,) * 2, 0.0, x)[1],
    lambda x: jax.lax.while_loop(lambda y: y.max() > 1, lambda y: y / 2, x),
]


@pytest.mark.parametrize("function", POINTWISE + COUPLED)
def test_the_proof_that_a_model_works_point_by_point(function, x64):
    traces = (jax.make_jaxpr(function)(np.ones(length)) for length in (13, 16))
    assert is_pointwise(*traces, (13, 16)) == (function in POINTWISE)


def test_a_convolution_sees_the_row_that_is_masked():
    t, pulse = np.arange(50.0), np.hanning(9)

    def model(t, p, xp=jnp):
        return xp.convolve(p[0] * xp.exp(-t / p[1]), pulse)[: len(t)]

    y = model(t, [2, 9], np) + np.random.default_rng(0).normal(0, 0.02, 50)
    y[5] = np.nan
    fit = jaxga.fit(model, t, y, [(0, 10), (1, 100)])
    peer = optimize.least_squares(lambda p: np.delete(model(t, p, np) - y, 5), [2, 9])
    np.testing.assert_allclose([*fit.params, fit.rss], [*peer.x, 2 * peer.cost], 1e-6)
    assert fit.success and fit.missing == 1


def test_a_model_that_acts_otherwise_when_traced_is_no_success():
    def model(x, p):
        return p[0] * x + p[1] + isinstance(x, np.ndarray)

    x = np.linspace(0, 4, 9)
    fits = jaxga.fit(model, x, [3 * x - 1] * 6, [(-9, 9)] * 2)
    assert not fits.success.any() and "plain call" in fits.message[3]
    assert jaxga.fit(
        lambda t, a, b: a * t + b, x, 3 * x - 1, [(-9, 9)] * 2
    ).values == pytest.approx([3, -1])


def test_points_without_a_derivative_count_in_the_errors():
    def hill(x, p):
        return p[0] / (1 + (x / p[1]) ** p[2])

    x = np.r_[np.zeros(6), np.geomspace(0.3, 100, 18)]
    y = hill(x, [100, 2, 0.8]) + np.random.default_rng(0).normal(0, 1.5, 24)
    fit = jaxga.fit(hill, x, y, [(0, 200), (0.01, 100), (0.1, 4)])
    best, covariance = optimize.curve_fit(lambda x, *p: hill(x, p), x, y, [100, 2, 0.8])
    np.testing.assert_allclose([fit.params, fit.stderr], [best, np.diag(covariance) ** 0.5], 1e-4)


def peak_and_tone(x, p, xp=jnp):
    return p[0] * xp.exp(-0.5 * ((x - p[1]) / p[2]) ** 2) + p[3] * xp.sin(p[4] * x)


@pytest.mark.slow
@pytest.mark.optimised
def test_narrow_features_of_a_long_curve_are_found_and_never_overlooked():
    x, noise = np.arange(16_384.0), np.random.default_rng(0).normal(size=16_384)
    true = np.array([[20, 11_111.3, 2, 0, 1], [-20, 702, 1.5, 1, 1.971], [0, 0, 1, 0, 1]])
    curves = [peak_and_tone(x, each, np) + noise for each in true]
    curves.append(curves[0] + peak_and_tone(x, [15, 4000, 2, 0, 1], np))
    space = [(-50, 50), (0, 16_384), (0.5, 20), (-5, 5), (0.01, 3)]
    fits = jaxga.fit(peak_and_tone, x, curves, space)
    assert fits.success.tolist() == [True, True, False, False]
    assert np.all(fits.rss[:2] < noise @ noise)
    np.testing.assert_allclose(fits.params[:2, 1], true[:2, 1], atol=0.3)
    assert "explains nothing" in fits.message[2] and "near x = 400" in fits.message[3]


def wave(x, p, xp=jnp):
    return p[0] * xp.sin(2 * np.pi * p[1] * x + p[2]) + p[3]


@pytest.mark.slow
@pytest.mark.optimised
def test_a_phase_does_not_stay_on_the_bound_that_lies_near_its_twin():
    random, x = np.random.default_rng(0), np.arange(4096.0)
    noise, frequencies = random.normal(size=(40, 4096))[:4], random.uniform(0.05, 0.45, 4)
    curves = noise + [wave(x, [1, each, 2.2, 3], np) for each in frequencies]
    fits = jaxga.fit(wave, x, curves, [(0, 10), (0, 0.5), (-4, 4), (-10, 10)])
    assert fits.status.tolist() == ["ok"] * 4
    assert np.all(fits.rss < np.sum(noise**2, axis=1))
    np.testing.assert_allclose(fits.params[:, 2] % (2 * np.pi), 2.2, atol=0.2)


def test_a_level_line_is_a_result_but_noise_is_not():
    x, noise = np.linspace(0, 4, 9), np.random.default_rng(0).normal(0, 0.01, 9)
    fits = jaxga.fit(lambda x, p: p[0] * x + p[1], x, [5 + noise, noise, 0 * x], [(-9, 9)] * 2)
    assert fits.success.tolist() == [True, False, False]


VOLTS = np.linspace(-0.2, 1, 41)
SCATTER = np.random.default_rng(0).normal(size=41)


@pytest.mark.parametrize(
    ("amps", "cause"),
    [
        (2e-12 * SCATTER, "open"),
        (np.clip(VOLTS / 2, -0.1, 0.1) * (1 + 0.01 * SCATTER), "a short"),
        (0.1 * np.sign(VOLTS), "a short"),
        (VOLTS / 470 * (1 + 0.01 * SCATTER), "ohmic"),
    ],
)
def test_a_dead_device_is_named_and_gets_no_spice_model(amps, cause):
    fit = jaxga.fit(Shockley(), VOLTS, amps, effort=0.1)
    assert not fit.success and f"the device is {cause}" in fit.message
    with pytest.raises(ValueError, match=cause):
        fit.to_spice()


def test_live_devices_that_look_straight_or_flat_are_not_called_dead():
    diode = Shockley()(VOLTS, {"Is": 1e-9, "n": 1.5, "Rs": 50})
    lit = 0.03 - 1e-12 * np.expm1(VOLTS / 0.0405)
    limited = np.minimum(Shockley()(5 * VOLTS, {"Is": 1e-9, "n": 1.5, "Rs": 1}), 0.1)
    for volts, amps in (VOLTS[-8:], diode[-8:]), (VOLTS, lit), (5 * VOLTS, limited):
        assert sweeps.no_diode(sweeps.Sweep(volts, amps, np.arange(len(volts)))) == ""


def test_a_high_order_at_gigahertz_goes_to_scipy_as_a_state_space():
    model, hertz, ones = Rational(33, 16), np.linspace(1e9, 1e10, 7), np.ones(16)
    params = {"constant": 0.1, "gain": [0.5], "tau": [2e-11], "lowpass": ones, "bandpass": -ones}
    params |= {"frequency": np.linspace(5e9, 2e10, 16), "damping": 0.02 * ones}
    system = model.to_scipy(params)
    assert isinstance(system, signal.StateSpace)
    states = [np.linalg.solve(2j * np.pi * f * np.eye(33) - system.A, system.B) for f in hertz]
    np.testing.assert_allclose((system.C @ states + system.D).ravel(), model(hertz, params), 1e-9)
