"""Saved fits, tables and the report; and `jaxga fit curve`, which writes them."""

import csv
import json
import pickle
import xml.etree.ElementTree as ElementTree
from html.parser import HTMLParser

import numpy as np
import pytest

import jaxga
from jaxga.cli import main
from jaxga.models import Shockley
from tests.fitting.test_models_as_written import COOLING, VALUES, T, cooling

VOLTS = np.linspace(0.35, 0.95, 36)
PLACES = np.array([(x, y) for x in range(-2, 3) for y in range(-2, 3)])
HOSTILE = '=<script>alert("$1$")</script>'


def dies():
    """Rs grows outwards. The fourth is an outlier, the sixth is open, the eighth is reversed."""
    series = np.where(np.arange(25) == 3, 30, 2 + 0.1 * np.sum(PLACES**2, axis=1))
    amps = np.array([Shockley()(VOLTS, {"Is": 1e-10, "n": 1.5, "Rs": each}) for each in series])
    rng = np.random.default_rng(0)
    amps *= rng.normal(1, 0.01, amps.shape)
    amps[5], amps[7] = rng.normal(0, 1e-12, 36), -amps[7]
    return amps


@pytest.fixture(scope="module")
def wafer():
    labels = {"X": PLACES[:, 0], "Y": PLACES[:, 1], HOSTILE: [HOSTILE, "b"] * 12 + ["b"]}
    return jaxga.fit(
        Shockley(), VOLTS, dies(), labels=labels, temperature=np.linspace(299, 301, 25)
    )


def test_a_saved_fit_is_whole(wafer, tmp_path):
    wafer.save(path := tmp_path / "wafer.npz")
    again = jaxga.load(path)
    assert again.to_pandas().equals(wafer.to_pandas()) and again.notes == wafer.notes
    np.testing.assert_array_equal(again.predict(VOLTS), wafer.predict(VOLTS))
    np.testing.assert_array_equal(
        again.interval(method="profile")[0]["n"], wafer.interval(method="profile")[0]["n"]
    )
    assert again[7].to_spice() == wafer[7].to_spice() and again.report() == wafer.report()
    assert all(each.dtype != object for each in np.load(path, allow_pickle=False).values())
    wafer[7].save(path)
    for single in jaxga.load(path), pickle.loads(pickle.dumps(wafer[7])):
        assert repr(single) == repr(wafer[7]) and single.labels["Y"] == 0
        assert single.predict(0.6) == wafer[7].predict(0.6) < 0


def test_a_function_is_not_saved_but_can_be_given_again(tmp_path):
    (fit := jaxga.fit(cooling, T, COOLING, [(0, 50), (0, 99), (1, 99)])).save(
        path := tmp_path / "f"
    )
    assert repr(jaxga.load(path)) == repr(fit) and "not saved" in jaxga.load(path).report()
    with pytest.raises(ValueError, match="cooling is your own code"):
        jaxga.load(path).predict(T)
    np.testing.assert_array_equal(jaxga.load(path, model=cooling).band(T), fit.band(T))
    with pytest.raises(ValueError, match="no longer gives"):
        jaxga.load(path, model=lambda t, a, b, c: 2 * cooling(t, a, b, c)).interval(
            method="profile"
        )


def test_damage_gets_a_clear_error(wafer, tmp_path):
    wafer.save(path := tmp_path / "wafer.npz")
    whole, arrays = path.read_bytes(), dict(np.load(path))
    for content in whole[: len(whole) // 2], whole[:400] + b"?" * 50 + whole[450:]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated, damaged"):
            jaxga.load(path)
    header = json.loads(arrays["jaxga"].tobytes())
    newer = np.frombuffer(json.dumps(header | {"format": 99}).encode(), np.uint8)
    for change, message in ({"rss": np.zeros(3)}, "damaged"), ({"jaxga": newer}, "upgrade jaxga"):
        np.savez(path, **arrays | change)
        with pytest.raises(ValueError, match=message):
            jaxga.load(path)


def test_the_table(wafer, tmp_path):
    wafer.to_csv(tmp_path / "fits.csv")
    rows = list(csv.DictReader((tmp_path / "fits.csv").read_text().splitlines()))
    assert [(int(row["X"]), int(row["Y"])) for row in rows] == list(map(tuple, PLACES))
    assert rows[0][f"'{HOSTILE}"] == f"'{HOSTILE}" and "open" in rows[5]["message"]
    assert float(rows[3]["Rs"]) == wafer.params["Rs"][3] == pytest.approx(30, 0.02)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.cards, self.text = set(), set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links |= {value[0] for name, value in attributes if name in ("href", "src")}
        self.cards += [value for name, value in attributes if name == "id"]

    def handle_data(self, data):
        self.text += data + "|"


def test_the_report(wafer, tmp_path):
    text = wafer.report(tmp_path / "wafer.html", title=HOSTILE)
    page = Page((tmp_path / "wafer.html").read_text("utf-8"))
    assert "script" not in page.tags and page.links == {"#"} and HOSTILE in page.text
    assert "ok|24|96.0%" in page.text and "over X and Y" in page.text
    assert page.cards[0] == "curve-5" and len(page.cards) == 25
    assert (
        "curve 3|X = -2, Y = 1" in page.text.partition("Outliers")[2].partition("distribution")[0]
    )
    for picture in text.split("<svg")[1:]:
        assert ElementTree.fromstring(f"<svg{picture.partition('</svg>')[0]}</svg>").tag == "svg"


def test_the_command_keeps_each_label_as_a_column(tmp_path):
    rows = [
        f"W7,{x},{y},{v},{i}"
        for (x, y), amps in zip(PLACES, dies(), strict=True)
        for v, i in zip(VOLTS, amps, strict=True)
    ]
    (file := tmp_path / "wafer.csv").write_text("\n".join(["wafer,die_x,die_y,V (V),I (A)", *rows]))
    assert main(["fit", "diode", str(file), "--out", str(tmp_path)]) == 1
    found = list(csv.DictReader((tmp_path / "fits.csv").read_text().splitlines()))
    assert [(r["wafer"], int(r["die_x"]), int(r["die_y"])) for r in found] == [
        ("W7", *each) for each in PLACES
    ]
    assert "over die_x and die_y" in (tmp_path / "report.html").read_text("utf-8")
    assert (tmp_path / "fit-025.png").read_bytes().startswith(b"\x89PNG")


def curve_command(capsys, *words):
    status = main(["fit", "curve", *map(str, words), "--json"])
    printed = capsys.readouterr()
    return json.loads(printed.out) if status == 0 else printed.err


def test_the_command_takes_a_formula_a_name_or_a_file(tmp_path, capsys):
    names = [tmp_path / f"run_{each}mA.csv" for each in (5, 10)]
    for name in names:
        np.savetxt(
            name,
            np.c_[T, COOLING],
            delimiter=";",
            header="time (s);T (°C)",
            comments="",
            encoding="utf-8",
        )
    (script := tmp_path / "own.py").write_text(
        "import numpy as np\ninitial = [20, 50, 10]\ndef f(t, room, rise, tau):\n    return room + "
        "rise * np.exp(-t / tau)\n"
    )
    for model, said in (
        ("room + rise*exp(-x/tau)", "widely"),
        ("constant+exponential", ""),
        (script, "plain Python"),
    ):
        first, second = curve_command(capsys, *names, "--model", model, "--out", tmp_path / "out")
        params = first["params"]
        assert [*(params.values() if isinstance(params, dict) else params)] == pytest.approx(
            VALUES, 1e-5
        )
        assert said in "".join(first["notes"]) and second["labels"] == {"mA": 10}
    assert "'gaussian'" in curve_command(capsys, names[0], "--model", "gausian")
    assert "no such file" in curve_command(capsys, names[0], "--model", tmp_path / "none.py")
    (fixed,) = curve_command(
        capsys, names[0], "--model", "room + rise*exp(-x/tau)", "--param", "room=21, tau=1:"
    )
    assert fixed["params"]["room"] == 21 and fixed["stderr"]["room"] == 0


def test_any_table_is_read(tmp_path):
    def read(header, *columns):
        np.savetxt(
            path := tmp_path / "t.csv",
            np.transpose(columns),
            delimiter=",",
            header=header,
            comments="",
        )
        return jaxga.read_curves(path, "curve")

    first, second = read("index,t,a,a err,-b", np.arange(40), T, COOLING, 0 * T + 0.2, 2 * COOLING)
    assert np.allclose(
        [first.x, first.y, first.sigma, second.y], [T, COOLING, 0 * T + 0.2, 2 * COOLING]
    )
    assert second.sigma is None and jaxga.fit(cooling, first).probability > 0.01
    assert [each.x[-1] for each in read("channel,left,right", np.arange(40), COOLING, COOLING)] == [
        39,
        39,
    ]
    assert [each.x[-1] for each in read("x1,y1,x2,y2", T, COOLING, 2 * T, COOLING)] == [50, 100]
    with pytest.raises(ValueError, match="columns"):
        read("", T, COOLING, COOLING)
