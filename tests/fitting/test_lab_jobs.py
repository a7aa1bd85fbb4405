"""Whole jobs: diodes as measured, spectra, passive networks and control loops."""

import dataclasses
import json

import numpy as np
import pytest
from impedance import validation
from impedance.models.circuits.elements import circuit_elements
from scipy import signal

import jaxga
from jaxga import models
from jaxga.cli import main
from jaxga.fitting.curves import Curve
from jaxga.models import Circuit, Rational, kramers_kronig
from tests.fitting.test_formats import FILES
from tests.fitting.test_spice import with_values

HERTZ = np.geomspace(0.1, 1e4, 41)
S = 2j * np.pi * HERTZ


def noise(size, seed=0, shape=41):
    return np.random.default_rng(seed).normal(0, size, (*np.atleast_1d(shape), 2)) @ [1, 1j]


@pytest.fixture
def command(capsys):
    def run(*words):
        main(["fit", *map(str, words), "--json"])
        return json.loads(capsys.readouterr().out)

    return run


def write(path, header, *columns):
    np.savetxt(path, np.transpose(columns), delimiter=",", header=header, comments="")
    return path


@pytest.mark.slow
def test_a_current_given_as_its_size_and_a_drifting_offset(command, tmp_path):
    size, drifting = command("diode", FILES / "abs-current.csv", FILES / "drifting-offset.csv")
    assert size["params"] == pytest.approx({"Is": 2e-10, "n": 1.3, "Rs": 15, "Rsh": 2e7}, 0.01)
    assert "given as its size" in "".join(size["notes"])
    assert drifting["status"] == "ok" and "offset drifts" in "".join(drifting["notes"])
    lit = jaxga.read_curves(FILES / "jv-summary-above.txt", "diode")[0]
    volts, cell = np.linspace(-0.1, 0.78, 45), jaxga.fit(models.SolarCell(), lit)
    (found,) = command(
        "diode", write(tmp_path / "a.csv", "V (V),I (A)", volts, np.abs(cell.predict(volts)))
    )
    assert found["derived"]["Voc"] == pytest.approx(cell.derived["Voc"], 1e-4)


@pytest.mark.slow
def test_the_next_model_is_tried_unless_one_was_named(command, tmp_path):
    volts, truth = (
        np.linspace(1.2, 2.9, 36),
        {"Is1": 1e-26, "n1": 1.8, "Is2": 1e-12, "n2": 5, "Rs": 8},
    )
    amps = models.DoubleDiode()(volts, truth) * (1 + noise(0.005, shape=36).real)
    (found,) = command("diode", file := write(tmp_path / "led.csv", "V (V),I (A)", volts, amps))
    assert found["success"] and found["params"]["n2"] == pytest.approx(5, 0.01)
    assert sum("prevents that" in note for note in found["notes"]) == 1
    assert not command("diode", file, "--model", "shockley")[0]["success"]


@pytest.mark.slow
def test_temperatures_come_from_names_or_a_list(command, tmp_path):
    files = [FILES / f"schottky_{each}C.csv" for each in (-25, 25, 125)]
    named = command("diode", *files, "--model", "thermal")[0]
    assert named["params"]["XTI"] == pytest.approx(2, abs=0.1)
    assert [named["params"][n] for n in ("Is", "n", "Rs", "Eg")] == pytest.approx(
        [2e-7, 1.05, 0.4, 0.69], 0.005
    )
    copies = [tmp_path / f"{each}.csv" for each in "abc"]
    for copy, file in zip(copies, files, strict=True):
        copy.write_bytes(file.read_bytes())
    listed = command("diode", *copies, "--model", "thermal", "--temperature", "-25C,298.15,125 °C")[
        0
    ]
    assert listed["params"] == pytest.approx(named["params"], 1e-6)
    curves = [jaxga.read_curves(each, "diode")[0] for each in files]
    two = jaxga.fit(models.ThermalDiode(), curves[:2])
    assert "XTI" not in two.names and "do not determine XTI" in two.notes[0][-1]
    assert "XTI" not in jaxga.fit(models.ThermalDiode(xti=3), curves).names


@pytest.mark.parametrize("shunt", [{}, {"Rsh": 1e5}])
def test_the_thermal_card_holds_at_every_temperature(simulate, shunt):
    params = {"Is": 2e-9, "n": 1.2, "Rs": 3, **shunt, "Eg": 0.8, "XTI": 2.2, "TRS": 0.004}
    model = models.ThermalDiode(bool(shunt), fit_xti=True, fit_trs=True)
    part = "X1 a 0 fitted" if shunt else "D1 a 0 fitted"
    for celsius in -40, 27, 125:
        circuit = f"V1 a 0 0\n{part}\n.temp {celsius}\n.options reltol=1e-7 gmin=1e-18 abstol=1e-18"
        volts, amps = simulate(
            with_values(model, params).to_spice(), circuit, "dc V1 0.2 1 0.1", "i(V1)"
        )[:2]
        np.testing.assert_allclose(-amps, model.at(celsius + 273.15)(volts, params), 2e-4)


def test_a_small_arc_is_found():
    (curve,) = jaxga.read_curves(FILES / "eis-tiny-arc.csv", "transfer")
    fit = jaxga.fit(Circuit("R0-p(R1,C1)-p(R2,CPE2)"), curve)
    assert fit.rss == pytest.approx(0.002248, 1e-3)


def test_kramers_kronig(command, tmp_path, monkeypatch):
    monkeypatch.setitem(circuit_elements, "np", np)  # it evaluates the reprs of NumPy's numbers

    def cell(ohms):
        return 10 + 1 / (1 / ohms + 1e-4 * S**0.85)

    ohms = cell(200) * (1 + noise(0.003))
    _, mu, fitted, real, imaginary = validation.linKK(
        HERTZ, ohms, None, 12, "complex", add_cap=True
    )
    found = kramers_kronig(HERTZ, ohms, 12)
    np.testing.assert_allclose(
        [found.fitted, found.residuals], [fitted, real + 1j * imaginary], atol=1e-6
    )
    assert found.mu == pytest.approx(mu)
    drifted = cell(200 * np.linspace(1.6, 1, 41))
    for seed in range(10):
        for valid in (
            cell(200),
            cell(2e4),
            cell(200) + 30 / np.sqrt(S) + 1e-5 * S,
            1 / (1e-6 * S**0.9),
        ):
            assert kramers_kronig(HERTZ, valid * (1 + noise(0.001 * seed, seed))).passed
        assert not kramers_kronig(HERTZ, drifted * (1 + noise(0.003, seed))).passed
    file = write(tmp_path / "a.csv", "f (Hz),Z real,Z imag", HERTZ, drifted.real, drifted.imag)
    assert "Kramers-Kronig" in "".join(
        command("transfer", file, "--circuit", "R0-p(R1,C1)")[0]["notes"]
    )


def test_ladders_are_as_close_as_they_say(simulate, tmp_path):
    model = Circuit("La1-R7-p(R2-Wo3,CPE2)-W4-K5-Zarc6-Ws8-G9")
    values = [1e-6, 0.9, 5, 40, 30, 2, 1e-5, 0.8, 8, 3, 1e-4, 9, 0.01, 0.7, 6, 0.3, 4, 0.02]
    params = dict(zip(model.genes(), values, strict=True))
    netlist = dataclasses.replace(
        with_values(model, params), data=Curve(HERTZ, S, HERTZ)
    ).to_spice()
    assert (
        "\nR7 " in netlist
        and "\nC_CPE2_" in netlist
        and " -" not in netlist.partition(".subckt")[2]
    )
    stated = float(netlist.partition("whole is within ")[2].partition("%")[0]) / 100
    hertz, real, imaginary = simulate(
        netlist, "I1 0 a 0 ac 1\nX1 a 0 fitted", "ac dec 8 0.1 1e4", "v(a)"
    )[:3]
    error = np.abs((real + 1j * imaginary) / model(hertz, params) - 1).max()
    assert stated / 3 < error < 1.1 * stated < 2e-3


def largest_gain(fit, hertz):
    return np.linalg.norm(fit.predict(hertz).T.reshape(len(hertz), 2, 2), 2, axis=(1, 2)).max()


def test_a_noisy_filter_has_its_true_order_and_can_be_made_passive(command):
    found = command("transfer", FILES / "lowpass5.s2p")
    assert {each["model"] for each in found} == {"Rational(order=5, pairs=2)"}
    curves, wide = (
        jaxga.read_curves(FILES / "lowpass5.s2p", "transfer"),
        np.geomspace(1, 1e14, 20_000),
    )
    free, passive = (
        jaxga.fit(Rational(), curves, shared="poles"),
        jaxga.fit(Rational(passive="S"), curves),
    )
    assert free.model.order == passive.model.order == 5 and passive.success.all()
    assert free.passivity_violations() and largest_gain(free, wide) > 1
    assert not passive.passivity_violations() and largest_gain(passive, wide) <= 1
    assert passive.rss.sum() < 1.15 * free.rss.sum()
    assert jaxga.fit(Rational(), curves[1].x, curves[1].y).model.order == 5
    with pytest.raises(ValueError, match='parameter="Z"'):
        jaxga.fit(Rational(passive="Z"), curves)


@pytest.mark.parametrize("quantity", ["Y", "Z"])
def test_a_passive_immittance(quantity):
    tank = 1 / (1e-3 + 1e-5 * S + 1 / (0.1 * S))
    matrix = np.array([tank + 1 / (0.1 + 1e-3 * S), tank, tank, tank]) * (
        1 + noise(0.01, shape=(4, 41))
    )
    fit = jaxga.fit(Rational(3, passive=quantity), HERTZ, matrix)
    values = fit.predict(np.geomspace(1e-6, 1e10, 20_000)).T.reshape(-1, 2, 2)
    assert np.linalg.eigvalsh(values + values.conj().mT).min() > -1e-12
    assert not fit.passivity_violations() and fit.relative_error.max() < 0.03


def test_a_violation_between_any_grids_points_is_found():
    params = {"constant": 0, "frequency": [1e6], "damping": [0.3], "lowpass": [1], "bandpass": [0]}
    peak = 1 / (0.6 * np.sqrt(1 - 0.09))
    for excess, count in (1e-7, 1), (-1e-7, 0):
        fit = with_values(Rational(2, 1), params | {"lowpass": [(1 + excess) / peak]})
        assert len(fit.passivity_violations("S")) == count


def bode(name, **settings):
    return jaxga.fit(
        Rational(**settings), jaxga.read_curves(FILES / f"bode-{name}.csv", "transfer")[0]
    )


def test_a_delay_has_poles_margins_and_a_pade_form():
    fit = bode("delay")
    assert (
        fit.params["delay"] == pytest.approx(0.15, abs=3 * fit.stderr["delay"])
        and fit.stderr["delay"] < 3e-4
    )
    assert fit.poles == pytest.approx([-0.5, -5], 0.01) and len(fit.zeros) == 0
    hertz = np.linspace(0.01, fit.data.x.max(), 100_000)
    np.testing.assert_allclose(
        signal.freqresp(fit.to_scipy(), 2 * np.pi * hertz)[1], fit.predict(hertz), 2e-3
    )
    assert len(fit.to_scipy(pade=2).den) == 5
    s = 2j * np.pi * hertz
    loop = 2 * np.exp(-0.15 * s) / (1 + 2 * s) / (1 + 0.2 * s)
    phase = np.unwrap(np.angle(loop))
    expected = (
        1 / np.abs(loop[np.argmax(phase < -np.pi)]),
        180 + np.degrees(phase[np.argmax(np.abs(loop) < 1)]),
    )
    assert fit.margins[:2] == pytest.approx(expected, 0.01)


def test_integrators_unstable_poles_and_zeros():
    fit = bode("integrator")
    assert fit.poles == pytest.approx([0, -1 / 0.3], 0.01) and fit.status == "ok"
    assert [*fit.params["integral"], fit.params["delay"]] == pytest.approx([5, 0.05], 0.01)
    assert "unstable" in bode("unstable").message
    assert bode("unstable", stable=False).poles == pytest.approx([2, -10], 0.01)
    exact = jaxga.fit(Rational(), HERTZ, (S + 3) * (S**2 + 40 * S + 1e4) / S**2 / (S + 700))
    assert exact.zeros == pytest.approx([-3, -20 + 9600**0.5 * 1j, -20 - 9600**0.5 * 1j], 1e-5)
    assert exact.to_scipy().den == pytest.approx([1, 700, 0, 0], 1e-5)


def test_a_magnitude_alone(command, tmp_path):
    size = np.abs(4 * (1 + S / 30) / (1 + 0.4 * S / 900 + (S / 900) ** 2)) * (1 + noise(0.01).real)
    (found,) = command(
        "transfer", write(tmp_path / "a.csv", "f (Hz),gain", HERTZ, size), "--out", tmp_path
    )
    assert found["status"] == "ok" and "minimum phase" in "".join(found["notes"])
    assert found["params"]["gain"] == pytest.approx(4, 0.01)
    np.testing.assert_allclose(
        found["zeros"] + found["poles"], [[-30, 0], [-180, 882], [-180, -882]], 0.03
    )
