"""What the dashboard runs and keeps, whatever happens meanwhile; without a browser."""

import sys
import threading
import time

import numpy as np
import pytest

import jaxga
from jaxga.cli import main
from jaxga.gui.fitting_desk import FittingDesk
from jaxga.gui.session import Session
from tests.cli.test_fit import AMPS, VOLTS
from tests.fitting.test_lab_data import CASES
from tests.fitting.test_readers import rows
from tests.support import ROOT, assert_same

PROBLEM = """
import jaxga, numpy as np, aims
problem = jaxga.Problem(lambda x: ((x - aims.AIM) ** 2).sum(), [(-9.0, 9.0)] * 2)
algorithm = jaxga.GA(np.int64(40))
options = {"generations": np.int64(60), "seed": np.int32(3)}
"""


@pytest.fixture
def session(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "aims.py").write_text("AIM = 1.0")
    (tmp_path / "bowl.py").write_text(PROBLEM)
    (session := Session()).open(str(tmp_path / "bowl.py"))
    return session


def done(session, action=None):
    if action:
        action()
    while session.activity:
        time.sleep(0.01)
    assert not session.errors
    return session.result


def scripted(session):
    exec(session.script(), names := {})
    return names["result"]


def test_what_runs_is_what_is_on_disk(session, tmp_path):
    assert done(session, session.start).x == pytest.approx([1, 1], abs=0.1)
    session.save(project := str(tmp_path / "p.npz"))
    (tmp_path / "aims.py").write_text("AIM = 2.0")
    assert done(session, session.start).x == pytest.approx([2, 2], abs=0.1)
    session.load(project)
    assert "has changed" in session.notice
    assert done(session, session.trim).x == pytest.approx([2, 2])
    (tmp_path / "bowl.py").write_text(PROBLEM.replace("int64(60)", "int64(5)"))
    assert done(session, session.start).nit == session.options["generations"] == 5


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('algorithm = "GA"', "such as jaxga.GA()"),
        ('options = {"runs": "many"}', "must be a number"),
        ("raise SystemExit(3)", "SystemExit"),
    ],
)
def test_a_bad_file_is_refused_and_nothing_runs(session, tmp_path, line, message):
    (tmp_path / "bad.py").write_text(PROBLEM + line)
    session.open(str(tmp_path / "bad.py"))
    assert message in session.errors["file"] and not session.is_open


def test_the_script_repeats_stopped_runs_and_a_commands_checkpoint(session, tmp_path):
    session.options |= {"runs": 40, "generations": 10**8}
    session.start()
    while session.activity != "Running":
        time.sleep(0.01)
    assert_same(done(session, session.stop), scripted(session))

    checkpoint = tmp_path / "run.npz"
    (tmp_path / "bowl.py").write_text(PROBLEM + f"options['checkpoint'] = {str(checkpoint)!r}")
    assert main(["run", str(tmp_path / "bowl.py")]) == 0
    session.open(str(tmp_path / "bowl.py"))
    session.load(str(checkpoint))
    assert "changed" not in session.notice
    done(session, session.carry_on)
    assert_same(done(session, session.trim), scripted(session))
    session.options["seed"] = 4
    assert done(session, session.start).settings["seed"] == 4 and jaxga.load(checkpoint).nit == 60


def test_trim_keeps_to_the_page_and_says_what_it_did(session):
    done(session, session.start)
    session.genes["genes"][0] |= {"low": 3.0, "high": 4.0}
    assert done(session, session.trim).x == pytest.approx([3, 1])
    assert_same(session.result, scripted(session))
    session.open(str(ROOT / "problems/tour.py"))
    session.result = jaxga.solve(session.problem, generations=0)
    done(session, session.trim)
    assert "nothing to trim" in session.notice


def test_trimming_can_be_cancelled():
    cancel, calls = threading.Event(), []

    def bowl(x):
        calls.append(x)
        if len(calls) == 60:
            cancel.set()
        return float(x @ x)

    rough = jaxga.minimize(bowl, [(-1, 1)] * 2, jaxga.GA(40), host=True, generations=0)
    assert jaxga.trimga(rough, cancel=cancel).fun <= rough.fun and len(calls) == 60


def test_a_wild_mean_does_not_set_the_axis():
    wild = jaxga.minimize(
        lambda x: 10.0 ** (100 * x[0] ** 40), [(0, 1)], jaxga.GA(200), generations=0
    )
    assert wild.statistics.mean.max() > 1e20 and jaxga.plots.history(wild).get_ylim()[1] < 1e3


def statuses(desk):
    desk.read()
    return [entry.status for _, entry in desk.entries()]


def test_results_stay_until_their_own_file_or_model_changes():
    desk, content = FittingDesk(), ("V,I\n" + rows(VOLTS, AMPS)).encode()
    desk.add("a.csv", content)
    desk.add("a.csv", content)
    desk.fit()
    desk.add("b.csv", content)
    assert statuses(desk) == ["ok", "ok", "not fitted"]
    desk.correct(2, "current_unit", "mA")
    assert statuses(desk) == ["ok", "not fitted", "not fitted"]
    assert [each.data.y.max() for _, each in desk.entries()] == pytest.approx(
        AMPS.max() * np.array([1, 1e-3, 1])
    )
    desk.choose(loss="squared")
    assert "ok" not in statuses(desk)
    desk.choose(loss="usual", shared="n")
    desk.fit()
    desk.remove(1)
    assert statuses(desk) == ["not fitted"] * 2
    desk.select(2)
    desk.apply_to_all()
    assert desk.files[3].corrections == (("current_unit", "mA"),)


def test_clearing_during_a_fit_is_not_undone(monkeypatch):
    desk = FittingDesk()
    desk.add("a.csv", ("V,I\n" + rows(VOLTS, AMPS)).encode())
    monkeypatch.setattr(
        "jaxga.gui.fitting_desk.fit_entries", lambda *a, **k: desk.remove(*desk.files)
    )
    desk.fit()
    assert statuses(desk) == [] and not desk.is_busy


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("bode-delay.csv", "transfer"),
        ("ivium-like.idf", "transfer"),
        ("two_port.s2p", "transfer"),
        ("ngspice-dc-ascii.raw", "diode"),
        ("anode_names.csv", "diode"),
    ],
)
def test_the_model_follows_the_file(name, kind):
    (desk := FittingDesk()).add(name, (CASES / name).read_bytes())
    assert desk.kind == kind and set(statuses(desk)) == {"not fitted"}
