"""The dashboard in a real browser, and its guard over real sockets."""

import csv
import http.client
import re
import runpy
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

import jaxga
from jaxga.gui.guard import MOST_UPLOAD_BYTES
from tests.cli.test_fit import AMPS, VOLTS
from tests.fitting.test_lab_data import CASES
from tests.fitting.test_readers import rows
from tests.support import ROOT, assert_same


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def fill(page, label, value):
    page.get_by_label(label, exact=True).fill(str(value))


def figure(page, name):
    return page.locator(f"[data-figure={name}]")


def setting(page, path):
    return page.locator(f"input[data-setting='{path}']")


def open_problem(page, path, gene):
    fill(page, "problem file", path)
    press(page, "Open")
    expect(page.get_by_label("name", exact=True).first).to_have_value(gene)
    expect(page.get_by_role("status")).to_have_text("Ready.")


def plot_of(page, tab):
    image = page.locator("img[alt=plot]").first
    before = image.get_attribute("src")
    page.get_by_role("tab", name=tab, exact=True).click()
    expect(image).not_to_have_attribute("src", before)
    expect(image).to_have_attribute("src", re.compile("^data:image/png"))


def test_the_rosenbrock_tutorial_stopped_changed_continued_saved_and_exported(page, tmp_path):
    status = page.get_by_role("status")
    page.locator("input[data-gene='0.low']").fill("5")
    expect(page.get_by_text("the lower bound is above the upper")).to_be_visible()
    expect(page.get_by_role("button", name="Start")).to_be_disabled()
    page.locator("input[data-gene='0.low']").fill("-1.5")
    page.get_by_label("name", exact=True).first.fill("<b>width</b>")
    setting(page, "selection.size").hover()
    expect(page.get_by_text("more means stronger selection")).to_be_visible()

    fill(page, "generations", 10**8)
    press(page, "Start")
    expect(status).to_have_text("Running…")
    page.reload()
    page.wait_for_function("window.did_handshake")
    expect(status).to_have_text("Running…")
    press(page, "Stop")
    expect(status).to_have_text("Stopped.")
    reached = int(figure(page, "generation").inner_text().replace(",", ""))

    setting(page, "replaced").fill("1.5")
    expect(page.get_by_text("GOSET.replaced must be between 0 and 1")).to_be_visible()
    setting(page, "replaced").fill("0.4")
    fill(page, "generations", reached + 150)
    press(page, "Continue")
    expect(status).to_have_text(f"Completed {reached + 150} generations.")
    press(page, "Trim the best")
    expect(status).to_contain_text("rejoined")
    expect(page.locator("[data-part=best]")).to_have_text(re.compile(r"<b>width</b>\s*1\s*x2\s*1$"))
    for tab in ("Genes", "Histograms", "Replicates", "Result"):
        plot_of(page, tab)

    fill(page, "project file", tmp_path / "p.npz")
    press(page, "Save")
    expect(status).to_contain_text("Saved")
    open_problem(page, ROOT / "problems" / "diode.py", "a")
    press(page, "Load")
    expect(figure(page, "generation")).to_have_text(f"{reached + 150:,}")
    expect(setting(page, "replaced")).to_have_value("0.4")

    page.get_by_role("tab", name="Script").click()
    with page.expect_download() as download:
        press(page, "Download the script")
    assert_same(
        runpy.run_path(str(download.value.path()))["result"], jaxga.load(tmp_path / "p.npz")
    )
    press(page, "Reset to defaults")
    expect(setting(page, "replaced")).to_have_value("0.6")


def test_the_tanaka_tutorial_then_another_algorithm_and_the_timing(page):
    open_problem(page, ROOT / "problems" / "tanaka.py", "x1")
    page.get_by_label("scaling", exact=True).click()
    page.get_by_role("option", name="QuadraticScaling").click()
    expect(setting(page, "scaling.highest")).to_have_value("10")
    setting(page, "population").fill("200")
    press(page, "Start")
    expect(page.get_by_role("status")).to_have_text("Completed 200 generations.")
    expect(page.locator("[data-part=best]")).to_contain_text(
        re.compile(r"1\d\d points on the front")
    )
    plot_of(page, "Pareto")

    page.get_by_label("algorithm", exact=True).click()
    page.get_by_role("option", name="NSGA2").click()
    expect(setting(page, "pool")).to_be_visible()
    press(page, "Continue")
    expect(page.get_by_role("status")).to_contain_text("began from the last members")
    page.get_by_role("tab", name="Timing").click()
    press(page, "Time one generation")
    expect(page.get_by_text("survival", exact=True).last).to_be_visible()
    expect(page.get_by_text("statistics", exact=True)).to_be_visible()


def test_a_failing_objective_loses_nothing_and_routines_and_data_are_used(page, tmp_path):
    script, marks = tmp_path / "fragile.py", tmp_path / "marks"
    script.write_text(
        "import os, jaxga\n"
        "def f(x, data):\n"
        f"    if os.path.exists({str(tmp_path / 'break')!r}): return None\n"
        "    return abs(x['r'] - data['aim'].mean())\n"
        f"def before(problem): open({str(marks)!r}, 'a').write('<')\n"
        f"def after(result): open({str(marks)!r}, 'a').write('>')\n"
        "class Nudge(jaxga.operators.Mutation):\n"
        "    reach: float = 0.125\n"
        "    def __call__(self, key, genes): return genes + self.reach * "
        "jaxga.random.normal(key, genes.shape)\n"
        "problem = jaxga.Problem(f, {'r': (0, 9)}, host=True)\n"
        "algorithm, options = jaxga.GA(20, mutation=Nudge()), {'generations': 30}\n"
    )
    (tmp_path / "aim.csv").write_text("n;aim\n1;2,5\n2;3,5\n")
    fill(page, "data file (optional)", tmp_path / "aim.csv")
    open_problem(page, script, "r")
    expect(setting(page, "mutation.reach")).to_have_value("0.125")
    press(page, "Start")
    expect(page.get_by_role("status")).to_have_text("Completed 30 generations.")
    assert marks.read_text() == "<>" and float(figure(page, "best").inner_text()) < 0.05
    (tmp_path / "break").touch()
    press(page, "Continue")
    expect(page.get_by_role("alert").filter(has_text="got NoneType")).to_be_visible()
    expect(figure(page, "generation")).to_have_text("30")

    fill(page, "problem file", tmp_path / "absent.py")
    press(page, "Open")
    expect(page.get_by_role("alert").filter(has_text="no such file")).to_be_visible()
    press(page, "Recent")
    expect(page.get_by_text("fragile.py —")).to_be_visible()


def test_fitting_a_dropped_file(page):
    page.get_by_role("tab", name="Fit curves").click()
    content = "V,I (mA)\n" + rows(VOLTS, 1e3 * AMPS)
    files = {"<img src=x>.csv": content, "code.py": "import os"}
    page.locator("input[type=file]").set_input_files(
        [{"name": n, "mimeType": "text/plain", "buffer": c.encode()} for n, c in files.items()]
    )
    expect(page.get_by_text('current = column 2 "I (mA)" in mA')).to_be_visible()
    expect(page.get_by_text("code.py: no table")).to_be_visible()
    press(page, "Fit")
    expect(page.locator("img[alt=plot]").last).to_be_visible()
    with page.expect_download() as download:
        press(page, "Download the table")
    table = {
        row["file"]: row for row in csv.DictReader(download.value.path().read_text().splitlines())
    }
    assert float(table["<img src=x>.csv"]["n"]) == pytest.approx(1.8)


def test_many_curves_get_a_summary_and_notes_that_name_fields(page):
    page.get_by_role("tab", name="Fit curves").click()
    press(page, "Clear")
    page.locator("input[type=file]").set_input_files([CASES / "stepped_dc.txt"])
    expect(page.get_by_text("see “voltage unit”").first).to_be_visible()
    page.get_by_label("shared").fill("n, Rs")
    page.get_by_label("voltage range").fill("0.32:")
    expect(page.get_by_text("1 row(s) outside “voltage range”").first).to_be_visible()
    press(page, "Fit")
    expect(page.get_by_text("All curves")).to_be_visible()
    assert page.locator("img[alt=plot]:not([src]):visible").count() == 0
    expect(page.locator("img[alt=plot]:visible")).to_have_count(4)
    with page.expect_download() as download:
        press(page, "Download for SPICE")
    cards = re.findall(r" N=(\S+)", download.value.path().read_text())
    assert len(cards) == 3 and len(set(cards)) == 1 and float(cards[0]) == pytest.approx(1.8, 0.01)


WEBSOCKET = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "A" * 22 + "==",
}
SOCKET_PATH = "_nicegui_ws/socket.io/?EIO=4&transport=websocket"


@pytest.mark.parametrize(
    ("method", "path", "headers", "status"),
    [
        ("GET", "{token}", {}, 200),
        ("GET", "/", {}, 403),
        ("GET", "/guess/", {}, 403),
        ("GET", "{token}", {"Host": "rebound.example"}, 403),
        ("GET", "{token}", {"Origin": "http://127.0.0.1:1"}, 403),
        ("GET", "{token}", {"Host": "localhost:9000", "Origin": "http://localhost:9000"}, 200),
        ("GET", "/", {"Host": "localhost:9000"}, 403),
        ("GET", "{token}", {"Host": "localhost.rebound.example:9000"}, 403),
        ("GET", "{token}" + SOCKET_PATH, WEBSOCKET, 101),
        ("GET", "{token}" + SOCKET_PATH, WEBSOCKET | {"Origin": "null"}, 403),
        ("GET", "/" + SOCKET_PATH, WEBSOCKET, 403),
        ("POST", "/_nicegui/client/0/upload/0", {}, 403),
        ("POST", "{token}_nicegui/client/0/upload/0", {"Origin": "https://other.example"}, 403),
        (
            "POST",
            "{token}_nicegui/client/0/upload/0",
            {"Content-Length": str(MOST_UPLOAD_BYTES + 1)},
            413,
        ),
    ],
)
def test_the_guard(address, method, path, headers, status):
    parts = urlsplit(address)
    assert parts.hostname == "127.0.0.1"
    connection = http.client.HTTPConnection(parts.hostname, parts.port, timeout=60)
    connection.request(method, path.format(token=parts.path), headers=headers)
    assert connection.getresponse().status == status
    connection.close()
