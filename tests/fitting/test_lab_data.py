"""Curves as instruments give them: the right answer, or an honest verdict."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

import jaxga
from jaxga import models
from jaxga.cli import main
from jaxga.fitting.curves import Curve
from jaxga.fitting.jobs import order_by_x
from jaxga.fitting.losses import Fitted, Loss
from jaxga.fitting.solver import verdict
from jaxga.fitting.solver.flags import POOR, Flag
from tests.support import ROOT

CASES = ROOT / "tests" / "fixtures" / "curves"
TRUTH = {"Is": 1e-9, "n": 1.8, "Rs": 2.0}
VOLTS = np.linspace(0.3, 1.2, 31)


def public(name):
    folder = os.environ.get("JAXGA_REFERENCE_DATA") or pytest.skip("no reference data")
    return Path(folder) / name


def noisy(values, share=0.005, seed=0):
    return values * (1 + np.random.default_rng(seed).normal(0, share, np.shape(values)))


@pytest.mark.slow
def test_a_small_ripple_among_many_points_does_not_make_a_healthy_diode_poor():
    curves = jaxga.read_curves(public("diode/curvetracer_1N4148.csv"), "diode")
    fit = jaxga.fit(jaxga.models.Shockley(), curves)[0]
    assert fit.status == "ok" and fit.relative_error < 0.1 and ".model" in fit.to_spice()


@pytest.fixture
def command(capsys):
    def run(kind, name, *flags, status=0):
        assert main(["fit", kind, str(CASES / name), "--json", *map(str, flags)]) == status
        return json.loads(capsys.readouterr().out)

    return run


def column(curves, name):
    return np.ravel([curve["params"][name] for curve in curves])


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("compliance.csv", "15 row(s) clipped at the compliance limit of 0.01 A"),
        ("source_sign.txt", "the sign of the current was reversed"),
        ("buffer_units_in_cells.csv", ""),
        ("anode_names.csv", ""),
        ("wrdata_dc.txt", "repeat the sweep"),
    ],
)
def test_one_diode_in_many_forms(command, name, note):
    (curve,) = command("diode", name)
    assert curve["params"] == pytest.approx(TRUTH, rel=0.02) and note in str(curve["notes"])


def test_stacked_diodes_are_named_curves_with_their_own_temperatures(command):
    curves = command("diode", "stepped_dc.txt")
    np.testing.assert_allclose(column(curves, "Is"), [1e-9, 1e-8, 1e-7], rtol=0.02)
    curves = command("diode", "long_temperatures.csv")
    assert [curve["temperature"] for curve in curves] == [280, 300, 320]
    np.testing.assert_allclose(column(curves, "n"), 1.8, rtol=3e-3)
    forced = command("diode", "long_temperatures.csv", "--temp", 300)
    np.testing.assert_allclose(column(forced, "n"), [1.68, 1.8, 1.92], rtol=3e-3)
    (merged,) = command("diode", "long_temperatures.csv", "--no-split")
    assert merged["points"] == 93 and "several curves in one" in merged["notes"][-1]


@pytest.mark.slow
def test_a_noise_floor_is_allowed_for_unless_a_loss_is_named(command, tmp_path):
    (curve,) = command("diode", "noise_floor.csv", "--out", tmp_path)
    assert curve["params"] == pytest.approx({"Is": 1e-15, "n": 2, "Rs": 100}, rel=0.02)
    assert curve["unusable"] == 0 and "noise floor of 2" in curve["notes"][0]
    for flags in (["--loss", "log"], ["--as-measured", "floor"]):
        (plain,) = command("diode", "noise_floor.csv", *flags, status=1)
        assert plain["status"] == "poor fit" and plain["params"]["n"] > 3


@pytest.mark.parametrize("name", ["lit_cell_load_sign.csv", "lit_cell_generator_sign.csv"])
def test_a_lit_cell_gets_the_solar_model_unless_another_is_named(command, name):
    (curve,) = command("diode", name)
    truth = {"Iph": 0.03, "Is": 1e-9, "n": 1.3, "Rs": 1, "Rsh": 2000}
    assert curve["params"] == pytest.approx(truth, rel=0.07)
    (named,) = command("diode", name, "--model", "shockley", status=1)
    assert named["status"] == "poor fit" and "lit cell" in named["message"]


@pytest.mark.slow
def test_what_is_left_as_measured_is_named_as_the_cause(command):
    (curve,) = command("diode", "compliance.csv", "--as-measured", "clipping", status=1)
    assert curve["status"] == "poor fit" and "clipped at 0.01 A" in curve["message"]
    (curve,) = command("diode", "source_sign.txt", "--as-measured", "all", status=1)
    assert "polarity of the current" in curve["message"]


def test_ranges_choose_the_rows(command):
    (curve,) = command(
        "diode", "compliance.csv", "--voltage-range", ":0.76", "--current-range", "1uA:"
    )
    assert curve["points"] == 15 and curve["params"] == pytest.approx(TRUTH, rel=0.03)


def test_every_polarity_gives_the_same_diode_and_predicts_its_own_data():
    volts = np.linspace(-6, 1.2, 31) + np.r_[np.zeros(8), np.linspace(4.3, 0, 23)]
    amps = noisy(models.Shockley()(volts, TRUTH)) - 0.3 * np.exp(-8 * (volts + 6))  # a Zener
    signs = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    fit = jaxga.fit(models.Shockley(), signs[:, :1] * volts, signs[:, 1:] * amps)
    for each, (across, up) in zip(fit, signs, strict=True):
        assert each.params == pytest.approx(TRUTH, rel=0.03) and "breakdown" in str(each.notes)
        assert each.predict(across * volts[-1]) == pytest.approx(up * amps[-1], rel=0.02)
    assert 'as_measured="signs"' in fit[1].notes[0] and "sign" not in str(fit[0].notes)


def test_intervals_cover_the_truth_under_a_floor_and_clean_curves_are_untouched():
    rng, volts = np.random.default_rng(1), np.linspace(-0.3, 1.2, 32)
    clean = noisy(np.tile(models.Shockley()(volts, TRUTH), (400, 1)), 0.01)
    fit = jaxga.fit(models.Shockley(), volts, clean + rng.normal(2e-6, 1e-6, clean.shape))
    low, high = fit.interval()
    assert fit.success.all()
    for name, value in TRUTH.items():
        assert 0.91 <= np.mean((low[name] <= value) & (value <= high[name])) <= 0.99
    clean = noisy(np.tile(models.Shockley()(VOLTS, TRUTH), (400, 1)), 0.03)
    usual, named = (jaxga.fit(models.Shockley(), VOLTS, clean, loss=loss) for loss in (None, "log"))
    np.testing.assert_array_equal(usual.values, named.values)
    assert not any(usual.notes)


def test_a_leak_gets_a_shunt_unless_the_model_is_named(command, tmp_path):
    volts = np.linspace(0.06, 1.2, 31)
    amps = noisy(models.Shockley(True)(volts, {"Is": 1e-14, "n": 1.5, "Rs": 2, "Rsh": 1e6}))
    np.savetxt(path := tmp_path / "leaky.txt", np.c_[volts, amps], header="V I")
    assert command("diode", path)[0]["params"]["n"] == pytest.approx(1.5, rel=0.01)
    assert "shunt" in command("diode", path, "--model", "shockley", status=1)[0]["message"]


def judged(x, y, predicted, kind="plain"):
    order = order_by_x(x[None])[0]
    x, y, predicted = x[order], y[order], predicted[order]
    residuals = np.log(predicted / y) if kind == "log" else predicted - y
    fitted = Fitted(Curve(x, y, np.ones(len(x))), None, predicted, residuals[None])
    case = verdict.Case(
        Loss(kind, "squared").compare(fitted)[0], x, np.float64(0), np.True_, np.True_
    )
    with np.errstate(all="ignore"):
        flags = Flag(int(verdict.review(case, verdict.screen(case).flags)[0]))
    return "poor" if flags & POOR else "pattern" if Flag.PATTERN in flags else "clean"


@pytest.mark.parametrize("seed", range(20))
def test_the_verdict_weighs_the_error_against_scatter_and_size(seed):
    rng = np.random.default_rng(seed)
    x = np.sort(rng.uniform(0, 3, rng.integers(20, 300)))
    y, noise = np.exp(x), rng.normal(size=len(x))
    assert judged(x, y + 30 * noise, y) == "clean"
    assert judged(x, y * (1 + 0.03 * np.sin(4 * x)) + 1e-3 * noise, y, "log") == "pattern"
    assert judged(x, y * (1 + 0.5 * np.sin(4 * x)) + 1e-3 * noise, y, "log") == "poor"
    assert judged(x, 1000 + np.sin(2 * x), np.full(len(x), 1000.0)) == "poor"
    levels = np.round(x)  # replicates come sorted by y
    order = np.lexsort([noise, levels])
    assert judged(levels[order], (levels + 2 * noise)[order], levels[order]) == "clean"


def test_a_users_model_that_misses_the_data_is_a_poor_fit_with_its_best_values():
    x, space = np.linspace(0, 4, 9), {"a": (-9, 9), "b": (-9, 9)}
    fit = jaxga.fit(lambda x, p: p["a"] * x + p["b"], x, (x - 1.5) ** 2, space)
    assert (fit.success, fit.status) == (False, "poor fit") and "% off the data" in fit.message
    np.testing.assert_allclose(fit.values, np.polyfit(x, (x - 1.5) ** 2, 1))
    residuals = fit.predict(x) - (x - 1.5) ** 2
    assert fit.relative_error == pytest.approx(
        np.linalg.norm(residuals) / np.linalg.norm((x - 1.5) ** 2)
    )


@pytest.mark.parametrize(
    "name", ["raw_phasors.par", "derived_columns.txt", "quoted_header.z", "nul_padding.idf"]
)
def test_the_measured_response_is_found_among_other_columns(name):
    (curve,) = jaxga.read_curves(CASES / name, "transfer")
    np.testing.assert_allclose(curve.y, 10 + 100 / (1 + 2j * np.pi * curve.x * 1e-4), rtol=0.02)
    assert len(curve.x) == 16 and "--" not in str(curve.notes)


def test_stacked_responses_and_touchstone_choices(command):
    steps = command("transfer", "stepped_ac.txt", "--order", 1)
    np.testing.assert_allclose(column(steps, "tau"), [1e-4, 2e-4, 4e-4], rtol=0.01)
    cycles = command("transfer", "stacked_cycles.txt")
    np.testing.assert_allclose(column(cycles, "gain"), [100, 150, 200], rtol=0.01)
    (impedance,) = command("transfer", "z_parameters.s1p", "--parameter", "Z")
    assert np.hstack([*impedance["params"].values()]) == pytest.approx([10, 100, 1e-4], rel=0.01)
    (through,) = jaxga.read_curves(CASES / "two_port.s2p", "transfer", entry=21)
    np.testing.assert_allclose(through.y, 1 / (1 + 1j * through.x / 1e9), rtol=1e-4)
    with pytest.raises(ValueError, match="columns= does not apply to a Touchstone file"):
        jaxga.read_curves(CASES / "two_port.s2p", "transfer", columns=[1, 4, 5])
    assert jaxga.read_curves(CASES / "magnitude_only.csv", "transfer")[0].lacks_phase


def test_a_delay_is_fitted_or_named_as_the_cause(command):
    (curve,) = command("transfer", "delay.s1p")
    assert curve["params"] == pytest.approx({"constant": 0.9, "delay": 5e-9})
    (curve,) = command("transfer", "delay.s1p", "--order", 6, "--no-delay", status=1)
    assert curve["status"] == "poor fit" and "delay" in curve["message"]


def touchstone(tmp_path, name, text, **options):
    (path := tmp_path / name).write_text(text)
    return {c.name: c.y for c in jaxga.read_curves(path, "transfer", **options)}


def test_touchstone_by_the_standard(tmp_path):
    assert touchstone(tmp_path, "a.s1p", "# Hz Y RI R 50\n1 1 0\n2 1 0\n")["S11"].tolist() == [0, 0]
    for options in ("# S RI R 50 Hz", "# MHz RI"):
        assert touchstone(tmp_path, "a.s1p", f"{options}\n1 0.5 0.25\n")["S11"] == 0.5 + 0.25j
    head = "[Version] 2.0\n# Hz S RI R 50\n[Number of Ports] 2\n[Two-Port Data Order] 21_12\n"
    for form in ("Lower", "Upper"):
        body = f"[Matrix Format] {form}\n[Begin Information]\n7 7\n[End Information]\n"
        body += "[Network Data]\n1 0.1 0 0.2 0 0.3 0\n[End]\n"
        found = touchstone(tmp_path, "a.ts", head + body)
        assert {n: y[0] for n, y in found.items()} == {
            "S11": 0.1,
            "S21": 0.2,
            "S12": 0.2,
            "S22": 0.3,
        }
    back = "# Hz S RI R 50\n" + "".join(f"{f} 1 0 2 0 3 0 4 0\n" for f in (1, 3, 2, 4))
    assert len(touchstone(tmp_path, "a.s2p", back)["S21"]) == 4


@pytest.mark.parametrize("parameter", "SYZ")
def test_a_real_two_port_reads_as_scikit_rf_reads_it(parameter):
    import skrf

    path = public("frequency/190ghz_tx_measured.S2P")
    matrices = getattr(skrf.Network(str(path)), parameter.lower())
    for curve in jaxga.read_curves(path, "transfer", parameter=parameter):
        np.testing.assert_allclose(curve.y, matrices[:, curve.entry[1], curve.entry[2]], rtol=1e-8)


def test_workbooks_with_stray_formats_and_unsaved_formulas(tmp_path):
    import openpyxl

    sheet = (book := openpyxl.Workbook()).active
    for row in [("V", "I"), *zip(VOLTS.tolist(), (VOLTS**9).tolist(), strict=True)]:
        sheet.append(row)
    sheet.cell(1_048_576, 1).number_format = "0.00"
    book.save(path := tmp_path / "book.xlsx")
    assert len(jaxga.read_curves(path, "diode")[0].x) == 31
    for row in range(2, 33):
        sheet.cell(row, 2, f"=C{row}/1000"), sheet.cell(row, 3, row)
    book.save(path)
    with pytest.raises(ValueError, match="column 2 'I' holds formulas"):
        jaxga.read_curves(path, "diode")


def test_accountants_negative_numbers_and_a_sweep_there_and_back(tmp_path):
    (path := tmp_path / "a.csv").write_text("V,I\n(1.5),2-\n0,0\n1,1\n2,5\n1,1.1\n0,0\n(1.5),2-\n")
    (curve,) = jaxga.read_curves(path, "diode")
    assert (curve.x[0], curve.y[0], len(curve.x)) == (-1.5, -2, 7)
    assert "implausible" in curve.notes[-1] and 'current_unit="mA"' in curve.notes[-1]
