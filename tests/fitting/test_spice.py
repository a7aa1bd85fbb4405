"""What `to_spice` writes, simulated by ngspice, is the curve that `predict` gives."""

import dataclasses
import shutil

import numpy as np
import pytest

from jaxga import Fit, models
from jaxga.cli import main
from jaxga.fitting.losses import parse_loss
from jaxga.fitting.parameters import parameters_of
from jaxga.fitting.request import Setup
from tests.fitting.test_engineering_models import ARCS, GIGAHERTZ, resonances
from tests.fitting.test_lab_data import CASES, TRUTH


def with_values(model, params):
    """A fit that has these parameters, without the time that finding them takes."""
    space = parameters_of(model, None).space
    fit = Fit.blank(model, Setup(parse_loss("squared")), space, 1)
    return dataclasses.replace(fit[0], values=space.pack(params))


TWO = {"Is1": 1e-13, "n1": 1.05, "Is2": 3e-9, "n2": 2.1, "Rs": 1.5}
LIT = {"Iph": 0.03, "Rsh": 2000}


@pytest.mark.parametrize(
    ("model", "params", "top"),
    [
        (models.Shockley(), TRUTH, 1.2),
        (models.Shockley(temperature=350), {"Is": 1e-35, "n": 1.3, "Rs": 4}, 3.5),
        (models.Shockley(True), TRUTH | {"Rs": 0, "Rsh": 1e5}, 0.9),
        (models.SolarCell(36), TRUTH | LIT, 33),
        (models.DoubleDiode(), TWO, 1.2),
        (models.DoubleSolarCell(), TWO | LIT, 0.9),
        (models.ThermalDiode(temperature=363), TRUTH | {"Eg": 1.15}, 1.2),
        (models.ThermalDiode(temperature=250, xti=2), TRUTH | {"Eg": 0.7}, 1.2),
    ],
)
def test_diodes(simulate, model, params, top):
    text = (fit := with_values(model, params)).to_spice("part")
    device = "X1 a 0 part" if ".subckt" in text else "D1 a 0 part"
    circuit = f"V1 a 0 0\n{device}\n.temp {model.temperature - 273.15}"
    volts, amps = simulate(text, circuit, f"dc V1 {top / 2} {top} {top / 41}", "i(V1)")
    np.testing.assert_allclose(amps if model.is_lit else -amps, fit.predict(volts), 1e-3, 1e-15)


RESPONSE = {
    "constant": 0.3,
    "gain": [-2.0],
    "tau": [1e-3],
    "frequency": [900.0],
    "damping": [0.02],
    "lowpass": [0.4],
    "bandpass": [-0.1],
    "proportional": -1e-5,
    "delay": 2e-4,
}
DRIVES = {
    "gain": ("V1 a 0 AC 1\nX1 a b 0 part", "v(b)", lambda found: found),
    "Z": ("I1 0 a AC 1\nX1 a 0 part", "v(a)", lambda found: found),
    "Y": ("V1 a 0 AC 1\nX1 a 0 part", "i(V1)", lambda found: -found),
    "S": ("V1 s 0 AC 2\nR1 s a 50\nX1 a 0 part", "v(a)", lambda found: found - 1),
}


@pytest.mark.parametrize("quantity", DRIVES)
def test_a_rational_function_with_every_term(simulate, quantity):
    fit = with_values(models.Rational(3, 1, True, True), RESPONSE)
    circuit, vector, meant = DRIVES[quantity]
    hertz, real, imaginary = simulate(
        fit.to_spice("part", quantity), circuit, "ac dec 9 1 1e5", vector
    )
    np.testing.assert_allclose(meant(real + 1j * imaginary), fit.predict(hertz), rtol=1e-6)


def test_a_circuit(simulate):
    fit = with_values(
        models.Circuit("L0-p(R1-p(C2,R2),C1)"),
        {"L0": 1e-6, "R1": 9, "C1": 1e-7, "C2": 1e-3, "R2": 40},
    )
    hertz, real, imaginary = simulate(
        fit.to_spice("part"), DRIVES["Z"][0], "ac dec 5 1 1e7", "v(a)"
    )
    np.testing.assert_allclose(real + 1j * imaginary, fit.predict(hertz), rtol=1e-6)


def test_a_two_port_from_its_file(simulate, tmp_path):
    entries = resonances(3, GIGAHERTZ, 4)[1]  # S11, S21, S12, S22
    table = np.column_stack([GIGAHERTZ, np.ascontiguousarray(entries.T).view(float)])
    np.savetxt(path := tmp_path / "my filter.s2p", table, header="Hz S RI R 75")
    library = tmp_path / "out.lib"
    assert main(["fit", "transfer", str(path), "--shared", "poles", "--spice", str(library)]) == 0
    circuit = "V1 s 0 AC 2\nR1 s a 75\nR2 b 0 75\nX1 a b 0 my_filter"
    found = simulate(library.read_text(), circuit, "ac lin 205 1e8 3e9", "v(a) v(b)")
    np.testing.assert_allclose(
        found[[1, 4]] + 1j * found[[2, 5]] - [[1], [0]], entries[:2], atol=1e-6
    )


def test_names_stay_text_and_no_input_is_overwritten(tmp_path, capsys):
    hostile = "x\n.control\nshell touch y\n.endc"
    assert with_values(models.Shockley(), TRUTH).to_spice(hostile).splitlines()[2].split()[1] == (
        "x_control_shell_touch_y_endc"
    )
    path = shutil.copy(CASES / "stepped_dc.txt", tmp_path / "1 $(a);.txt")
    assert main(["fit", "diode", "--spice", str(path), str(path)]) == 2
    assert "would overwrite" in capsys.readouterr().err
    assert main(["fit", "diode", str(path), "--spice"]) == 0
    cards = [line.split()[1] for line in capsys.readouterr().out.splitlines() if line[0] != "*"]
    assert cards == [f"fitted_1_a_Is_1e_0{digit}" for digit in "987"]


def test_what_spice_cannot_express_is_refused():
    with pytest.raises(ValueError, match="CPE1 needs the measured band"):
        model = models.Circuit("p(R1,CPE1)-W1")
        with_values(model, dict.fromkeys(model.genes(), 1)).to_spice()
    with pytest.raises(ValueError, match="no element for PowerDiode"):
        with_values(models.PowerDiode(), dict.fromkeys("abc", 1)).to_spice()
    with pytest.raises(ValueError, match="apply only to Rational"):
        with_values(ARCS, dict.fromkeys(ARCS.genes(), 1)).to_spice(quantity="S")
