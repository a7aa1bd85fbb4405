"""Models that return a dict of outputs."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxga

T = np.linspace(0.1, 5, 30)
SPACE = {"rate": (0.1, 10), "gain": (0, 1000)}


def reaction(t, rate, gain, xp=jnp):
    return {"left": xp.exp(-rate * t), "volts": gain * (1 - xp.exp(-rate * t))}


def measured(*shape):
    noise, exact = np.random.default_rng(0).normal(size=(2, *shape, 30)), reaction(T, 1, 500, np)
    return {"volts": exact["volts"] + 10 * noise[0], "left": exact["left"] + 0.002 * noise[1]}


def test_it_has_the_greatest_likelihood_and_survives_a_file(tmp_path):
    y = measured()
    y["left"][::3] = np.nan

    def deviance(values):
        errors = [reaction(T, *values, np)[name] - y[name] for name in y]
        return sum(np.sum(e == e) * np.log(np.nanmean(e**2)) for e in errors)

    best = optimize.minimize(deviance, [1, 500], method="Nelder-Mead", tol=1e-10).x
    fit = jaxga.fit(reaction, T, y, SPACE)
    assert fit.status == "ok" and np.all(np.abs(fit.values - best) < 0.01 * fit.errors)
    fit.save(tmp_path / "both.npz")
    loaded = jaxga.load(tmp_path / "both.npz", model=reaction)
    low, high = loaded.band([1.0, 2.0], prediction=True)
    for name, width in {"left": 0.008, "volts": 40}.items():
        expected = reaction(np.array([1.0, 2.0]), *fit.values, np)[name]
        np.testing.assert_allclose(loaded.predict([1.0, 2.0])[name], expected)
        np.testing.assert_allclose(high[name] - low[name], width, 0.5)
    assert "rate" in fit.report()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("sigma", [None, {"left": 0.002, "volts": 10}])
def test_errors_match_the_scatter_and_a_missed_output_makes_a_fit_poor(sigma):
    y = measured(2000)
    y["volts"][0] += 300 * np.sin(2 * T)
    fit = jaxga.fit(reaction, T, y, SPACE, sigma=sigma)
    assert (
        fit.success[1:].mean() > 0.995 and fit[0].status == "poor fit" and "volts" in fit[0].message
    )
    deviates = (fit.values[1:] - [1, 500]) / fit.errors[1:]
    np.testing.assert_allclose(deviates.std(axis=0), 1 if sigma else stats.t.std(29), atol=0.06)


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (reaction, {"left": T, "volts": T[1:]}, "the same shape"),
        (reaction, {"left": T, "amps": T}, r"must return \['left', 'amps'\]"),
        (lambda t, rate, gain: t * rate, {"left": T}, "must return"),
    ],
)
def test_outputs_that_do_not_match_are_refused(model, y, message):
    with pytest.raises(ValueError, match=message):
        jaxga.fit(model, T, y, SPACE)
