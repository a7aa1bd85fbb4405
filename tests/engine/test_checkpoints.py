import errno
import json
import math
import shutil
import subprocess
import sys

import numpy as np
import pytest

import jaxga
from jaxga import operators as ops
from jaxga.results import storage
from tests.support import EVERY_ALGORITHM, ROOT, SMALL, SQUARE, assert_same, bowl, python, shape

DECAYING = "jaxga.GA(40, mutation=jaxga.operators.NonUniformMutation(horizon=20))"
PREAMBLE = "import os, sys, numpy, jaxga; from tests.support import bowl\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@pytest.mark.slow
def test_seven_generations_then_thirteen_in_a_new_process(path):
    algorithm = jaxga.GA(40, mutation=ops.NonUniformMutation(horizon=20))
    options = {"stall": 4, "stall_tolerance": 1e-6, "runs": 12}
    bowl(algorithm, generations=7, checkpoint=path, **options)
    python(
        "-c",
        f"{PREAMBLE}bowl({DECAYING}, generations=20, checkpoint=sys.argv[1], **{options})",
        path,
    )
    unbroken = bowl(algorithm, generations=20, **options)
    assert_same(jaxga.load(path), unbroken)
    assert "stall" in unbroken.status and unbroken.nit.max() > 7


@pytest.mark.parametrize("algorithm", EVERY_ALGORITHM.values(), ids=EVERY_ALGORITHM.keys())
def test_every_algorithm_resumes_exactly(algorithm, path):
    bowl(
        algorithm,
        runs=2,
        checkpoint=path,
        callback=lambda result: result.nit[0] == 33,
        callback_every=33,
    )
    assert jaxga.load(path).nit.tolist() == [33, 33]
    assert_same(bowl(algorithm, runs=2, checkpoint=path), bowl(algorithm, runs=2))


def test_killed_in_the_middle_of_a_write(path):
    script = PREAMBLE + (
        "save, saves = numpy.savez, []\n"
        "def die_on_the_third(file, **arrays):\n"
        "    save(file, **arrays); saves.append(1)\n"
        "    if len(saves) == 3: file.truncate(500); file.flush(); os._exit(9)\n"
        "numpy.savez = die_on_the_third\n"
        "bowl(generations=900, runs=3, checkpoint=sys.argv[1], checkpoint_seconds=0)"
    )
    assert (
        subprocess.run([sys.executable, "-c", script, path], cwd=ROOT, check=False).returncode == 9
    )
    assert 0 < jaxga.load(path).nit[0] < 900
    assert_same(bowl(generations=900, runs=3, checkpoint=path), bowl(generations=900, runs=3))
    assert [each.name for each in path.parent.iterdir()] == ["run.npz"]


def test_an_interrupted_host_run_resumes_exactly(path):
    state = {"calls": 0, "limit": 29}

    def objective(x):
        state["calls"] += 1
        if state["calls"] == state["limit"]:
            raise KeyboardInterrupt
        return math.hypot(*x)

    def run(**options):
        return jaxga.minimize(objective, SQUARE, jaxga.GA(8), host=True, generations=9, **options)

    assert run(checkpoint=path).interrupted
    assert_same(run(checkpoint=path), run())
    with pytest.raises(ValueError, match="another problem"):
        jaxga.minimize(lambda x: x[0], SQUARE, jaxga.GA(8), host=True, checkpoint=path)


def cut_short(path):
    path.write_bytes(path.read_bytes()[:-100])


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[content.index(jaxga.load(path).population_genes.tobytes())] ^= 1
    path.write_bytes(content)


def from_the_future(path):
    header = json.dumps({"format": storage.FORMAT_VERSION + 1}).encode()
    np.savez(path, jaxga=np.frombuffer(header, np.uint8))


@pytest.mark.parametrize(
    ("spoil", "change", "message"),
    [
        (cut_short, {}, "truncated"),
        (flip_a_byte, {}, "damaged"),
        (lambda path: path.write_bytes(b""), {}, "not a jaxga file"),
        (lambda path: np.savez(path, jaxga=np.array([print], object)), {}, "not a jaxga file"),
        (from_the_future, {}, "newer"),
        (None, {"algorithm": jaxga.NSGA2(SMALL)}, "algorithm was GA and is now NSGA2"),
        (
            None,
            {"algorithm": jaxga.GA(SMALL, mutation=ops.PolynomialMutation(5))},
            "mutation.eta was 20.0",
        ),
        (None, {"algorithm": jaxga.GA(8), "allow_changes": True}, "cannot resume.*initial="),
        (None, {"space": [(-1, 1), (-1, 2)]}, r"genes\[1\].high"),
        (None, {"data": shape(0.4)}, "another problem"),
        (None, {"seed": 3}, "seed was 0"),
        (None, {"runs": 2}, "axes"),
    ],
)
def test_a_file_that_does_not_fit_is_refused_and_left_alone(path, spoil, change, message):
    bowl(generations=3, checkpoint=path)
    if spoil:
        spoil(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        bowl(checkpoint=path, **change)
    assert path.read_bytes() == before


def test_another_objective_on_the_same_data_is_refused(path):
    bowl(generations=3, checkpoint=path)
    with pytest.raises(ValueError, match="other values"):
        jaxga.minimize(lambda x, data: x[0], SQUARE, jaxga.GA(SMALL), data=shape(), checkpoint=path)


def test_continuing_with_changed_settings(path):
    first = bowl(generations=3, checkpoint=path)
    frozen = jaxga.GA(SMALL, crossover=ops.SBX(rate=0), mutation=ops.PolynomialMutation(rate=0))
    later = bowl(frozen, generations=9, checkpoint=path, allow_changes=True)
    assert (later.nit, later.nfev, later.fun) == (9, first.nfev, first.fun)


def test_a_full_disk_keeps_the_last_checkpoint_and_the_result(path, monkeypatch):
    bowl(generations=3, checkpoint=path)

    def no_space(file, **arrays):
        file.write(b"PK")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "savez", no_space)
    with pytest.warns(UserWarning, match="No space left"):
        result = bowl(checkpoint=path)
    assert_same(result, bowl())
    assert jaxga.load(path).nit == 3 and list(path.parent.iterdir()) == [path]
    with pytest.raises(OSError, match="not a writable folder"):
        bowl(checkpoint=path.parent / "missing" / "run.npz")


def test_results_save_load_and_export(path):
    result = bowl(runs=3, seed=None)
    result.save(path)
    loaded = jaxga.load(path)
    assert_same(loaded, result)
    assert repr(loaded) == repr(result)
    assert {"seed", "algorithm", "stopping", "versions", "dtype", "platform", "tile_width"} <= set(
        loaded.settings
    )
    assert_same(bowl(runs=3, seed=loaded.settings["seed"]), result)
    frame = loaded.to_pandas()
    assert frame["run"].tolist() == [0, 1, 2] and frame["x[1]"].tolist() == result.x[:, 1].tolist()


def test_a_sweep_ends_in_an_answer():
    only_crossing = jaxga.GA(SMALL, mutation=ops.PolynomialMutation(rate=0))
    result = bowl(
        only_crossing, sweep={"crossover.rate": [0, 0.9, 0.9]}, runs=20, generations=20, target=1e-4
    )
    comparison = result.compare()
    assert comparison.best == 1 and comparison.p_value[0] < 1e-3 and comparison.p_value[2] == 1
    np.testing.assert_array_equal(comparison.median, np.median(result.fun, axis=1))
    np.testing.assert_array_equal(comparison.success_rate, (result.fun <= 1e-4).mean(axis=1))
    assert "p against best" in repr(result)
    assert [label.get_text() for label in jaxga.plots.sweep(result).get_xticklabels()] == [
        "0",
        "0.9",
        "0.9",
    ]


def fixture_objective(x):
    return (x["a"] - 0.3) ** 2 + x["n"] + x["k"] + x["g"]


def fixture_run(**options):
    space = {
        "a": (0, 1),
        "n": jaxga.Integer(1, 5),
        "k": jaxga.Choice([2.0, 0.5]),
        "g": jaxga.Log(0.1, 10),
    }
    return jaxga.minimize(
        fixture_objective, space, jaxga.GA(8), constraints=lambda x: 0.4 - x["a"], runs=2, **options
    )


def test_a_file_of_format_1_opens_and_resumes(path):
    """These files were written by the first release. Never regenerate them."""
    shutil.copy(ROOT / "tests" / "fixtures" / "result-format-1.npz", path)
    old = jaxga.load(path)
    assert old.history.shape == (2, 6) and old.nit.tolist() == [5, 5] and old.success.all()
    np.testing.assert_allclose(old.fun, fixture_objective(old.x))
    resumed = fixture_run(checkpoint=path, generations=100)
    np.testing.assert_array_equal(resumed.history[:, :6], old.history)
    assert np.all(resumed.fun < old.fun)

    by_hand = jaxga.AskTell.load(ROOT / "tests" / "fixtures" / "asktell-format-1.npz")
    by_hand.tell([-1.0] * len(by_hand.ask()))
    assert (by_hand.result.nit, by_hand.result.fun) == (1, -1)
