import csv
import json

import numpy as np
import pytest

from jaxga.cli import main
from tests.fitting.test_models import THERMAL, manual_data
from tests.fitting.test_readers import rows

AMPS = np.geomspace(1e-5, 0.1, 20)
VOLTS = 1.8 * THERMAL * np.log1p(AMPS / 2e-9) + 0.6 * AMPS


def test_a_batch_with_bad_files_and_hostile_names(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    titles = "V,I,V,I\nV,mA,V,mA\n,=SUM(A1),,../../$\\bad{$\x1b[2J\n"
    files = {
        "@one.csv": "V,I\n0.1,-1e-9\n" + rows(VOLTS, AMPS),
        "two.csv": titles + rows(VOLTS, 1e3 * AMPS, VOLTS, 1e3 * AMPS),
        "empty.csv": "",
        "nan.csv": "V,I\n" + "NaN,NaN\n" * 9,
    }
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    assert main(["fit", "diode", *files, "absent.csv", "--json", "--out", "out"]) == 1
    shown = capsys.readouterr()
    curves = json.loads(shown.out)
    assert [(c["file"], c["points"], c["success"]) for c in curves] == [
        ("@one.csv", 21, True),
        ("two.csv", 20, True),
        ("two.csv", 20, True),
        ("empty.csv", 0, False),
        ("nan.csv", 0, False),
        ("absent.csv", 0, False),
    ]
    assert curves[0]["unusable"] == 1
    assert all(
        c["params"] == pytest.approx({"Is": 2e-9, "n": 1.8, "Rs": 0.6}, rel=1e-6)
        for c in curves[:3]
    )
    assert all(name in shown.err for name in ("empty.csv", "nan.csv", "absent.csv"))
    written = sorted(
        str(path.relative_to(tmp_path / "out")) for path in (tmp_path / "out").rglob("*")
    )
    assert written == [
        "fit-001.png",
        "fit-002.png",
        "fit-003.png",
        "fits.csv",
        "fits.json",
        "report.html",
    ]
    table = list(csv.DictReader((tmp_path / "out" / "fits.csv").read_text().splitlines()))
    assert (table[0]["file"], table[1]["curve"]) == ("'@one.csv", "'=SUM(A1)")

    assert main(["fit", "diode", "two.csv"]) == 0
    text = capsys.readouterr().out
    assert 'current = column 4 "I mA" in mA' in text and "\x1b" not in text


@pytest.mark.slow
@pytest.mark.optimised
def test_the_manuals_table_gets_the_conjugate_hint(tmp_path, capsys):
    data, path = manual_data("admittance"), tmp_path / "table.csv"
    path.write_text("f,Re,Im\n" + rows(data["HERTZ"], data["SIEMENS"].real, -data["SIEMENS"].imag))
    command = ["fit", "transfer", str(path), "--order", "6", "--model", "sum", "--json"]
    main([*command, "--effort", "0.05"])
    assert "--conjugate" in json.loads(capsys.readouterr().out)[0]["notes"][-1]
    assert main([*command, "--conjugate", "--out", str(tmp_path)]) == 0
    (curve,) = json.loads(capsys.readouterr().out)
    assert np.sqrt(curve["rss"]) / 60 <= 0.001897 and "far better" not in str(curve["notes"])
    assert (tmp_path / "fit-001.png").exists()


def test_a_reused_folder_keeps_nothing_of_the_earlier_fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "gnd.csv").write_text("V,I\n" + rows(VOLTS, AMPS))
    assert main(["fit", "diode", "gnd.csv", "gnd.csv", "--out", "out", "--spice"]) == 0
    assert ".model fitted_gnd " in (tmp_path / "out/fits.lib").read_text()  # ngspice's ground
    (tmp_path / "out/mine.png").touch()
    assert main(["fit", "diode", "gnd.csv", "--out", "out"]) == 0
    left = {path.name for path in (tmp_path / "out").iterdir()}
    assert left == {"fit-001.png", "fits.csv", "fits.json", "report.html", "mine.png"}


def test_a_model_of_plain_curves_is_offered_with_its_settings(tmp_path, capsys):
    x = np.linspace(400, 700, 31)
    rows = np.c_[x, 5 - 2 / (1 + ((x - 532) / 20) ** 2)]
    np.savetxt(path := tmp_path / "dip.csv", rows, "%.12g", ",", header="nm,counts", comments="")
    assert main(["fit", "curve", str(path), "--baseline", "--json", "--out", str(tmp_path)]) == 0
    (curve,) = json.loads(capsys.readouterr().out)
    assert curve["params"] == pytest.approx(
        {"height": -2, "center": 532, "fwhm": 40, "baseline": 5}
    )
    assert (tmp_path / "fit-001.png").exists()
