import jax
import numpy as np
import pytest
from scipy import optimize, signal

import jaxga
from jaxga import models
from jaxga.io.problem_file import load_problem
from tests.support import ROOT

THERMAL = 1.380649e-23 / 1.602176634e-19 * 300


def manual_data(name):
    return load_problem(ROOT / "problems" / f"{name}.py").names


@pytest.mark.parametrize("series", [0, 1e-9, 10])
@pytest.mark.parametrize("shunt", [None, 1e4])
def test_shockley_satisfies_its_own_equation(series, shunt):
    junction = np.r_[-50, -1e-9, 1e-12, np.linspace(0.01, 0.8, 20)]
    amps = 1e-12 * np.expm1(junction / THERMAL) + junction / (shunt or np.inf)
    params = {"Is": 1e-12, "n": 1, "Rs": series} | ({"Rsh": shunt} if shunt else {})
    np.testing.assert_allclose(
        models.Shockley(bool(shunt))(junction + amps * series, params), amps, rtol=1e-11
    )


def test_shockley_overflows_only_when_the_current_does(x64):
    model, ideal = models.Shockley(), {"Is": 1e-12, "n": 1.0, "Rs": 0.0}
    expected = [np.exp(volts / THERMAL + np.log(1e-12)) for volts in (5, 18.8)]
    np.testing.assert_allclose(model([5, 18.8, 50], ideal), [*expected, np.inf], rtol=1e-11)
    for volts in (5, 50):
        amps = optimize.brentq(
            lambda i, v=volts: THERMAL * np.log1p(i / 1e-12) + 10 * i - v, 0, 9, xtol=1e-15
        )
        assert model(volts, ideal | {"Rs": 10.0}) == pytest.approx(amps, rel=1e-12)
    for params in (ideal, ideal | {"Rs": 10.0}):
        amps = model(0.7, params)
        slope = jax.grad(lambda p: model(0.7, p))(params)["Rs"]
        assert slope == pytest.approx(-amps / (params["Rs"] + THERMAL / (amps + 1e-12)), rel=1e-9)


def test_diodes_of_very_different_sizes_need_no_bounds():
    truths = [(2.7e-9, 1.84, 0.62), (9e-28, 1.77, 3.6), (1e-5, 1.05, 0.01), (1e-14, 1.0, 0.0)]
    amps = np.geomspace(1e-5, 0.1, 20)
    volts = np.array([n * THERMAL * np.log1p(amps / i) + r * amps for i, n, r in truths])
    fit = jaxga.fit(models.Shockley(), volts, np.tile(np.r_[-1, amps[1:]], (4, 1)))
    np.testing.assert_allclose(fit.values[:, :2], np.array(truths)[:, :2], rtol=1e-6)
    np.testing.assert_allclose(fit.params["Rs"], np.array(truths)[:, 2], atol=1e-7)
    assert fit.unusable.tolist() == [1] * 4
    assert jaxga.fit(models.Shockley(), volts[0], amps, {"n": (2, 2)}).params["n"] == 2


def test_solar_module():
    truth = {"Iph": 8.2, "Is": 3e-9, "n": 1.2, "Rs": 0.3, "Rsh": 250.0}
    junction = np.linspace(2.5, 40.3, 40)
    amps = 8.2 - 3e-9 * np.expm1(junction / (60 * 1.2 * THERMAL)) - junction / 250
    assert jaxga.fit(models.SolarCell(60), junction - 0.3 * amps, amps).params == pytest.approx(
        truth, rel=1e-6
    )


def test_the_manuals_diode():
    data = manual_data("diode")
    fit = jaxga.fit(models.PowerDiode(), data["AMPS"], data["VOLTS"])
    assert fit.cost / 36 <= 0.085495 and fit.status == "ok"
    assert fit.params == pytest.approx({"a": 0.009027, "b": 0.50739, "c": 0.13647}, rel=2e-3)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_manuals_admittance():
    data = manual_data("admittance")
    fits = [
        jaxga.fit(models.FirstOrderSum(6), data["HERTZ"], data["SIEMENS"], seed=s) for s in range(3)
    ]
    assert max(np.sqrt(fit.rss) / 60 for fit in fits) <= 0.001897
    assert np.all(np.diff(fits[0].params["tau"]) > 0)
    response = signal.freqresp(fits[0].to_scipy(), 2 * np.pi * data["HERTZ"])[1]
    np.testing.assert_allclose(response, fits[0].predict(data["HERTZ"]), rtol=1e-8)


def test_the_order_and_the_poles_of_a_resonant_system_are_found():
    poles = 2 * np.pi * np.array([-3, -20 + 400j, -20 - 400j, -900 + 7000j, -900 - 7000j])
    system = signal.ZerosPolesGain(
        2 * np.pi * np.array([-30, 2000, -50 + 90j, -50 - 90j, -3e4]), poles, 1e-3
    )
    hertz = np.geomspace(0.1, 1e5, 120)
    noise = np.random.default_rng(0).normal(0, 1e-3, (120, 2)) @ [1, 1j]
    fit = jaxga.fit(
        models.Rational(), hertz, signal.freqresp(system, 2 * np.pi * hertz)[1] * (1 + noise)
    )
    assert fit.model == models.Rational(5, 2) and fit.status == "ok"
    assert np.all(np.diff(fit.params["frequency"]) > 0)
    np.testing.assert_allclose(
        np.sort_complex(fit.to_scipy().poles), np.sort_complex(poles), rtol=3e-3
    )
    assert fit.params["constant"] == pytest.approx(1e-3, rel=0.01)


def test_the_order_of_a_sum_is_found():
    hertz = np.geomspace(1e-2, 1e6, 60)
    noise = np.random.default_rng(0).normal(0, 0.01, (60, 2)) @ [1, 1j]
    arcs = (10 / (1 + 2j * np.pi * hertz * 1e-5) + 1e6 / (1 + 2j * np.pi * hertz)) * (1 + noise)
    np.testing.assert_allclose(
        jaxga.fit(models.FirstOrderSum(), hertz, arcs).params["gain"], [10, 1e6], rtol=0.03
    )
