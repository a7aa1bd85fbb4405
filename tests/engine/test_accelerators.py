"""The scheduling for accelerators, run for real on CPU devices."""

import json

import jax
import numpy as np
import pytest

import jaxga
from jaxga._compiler.programs import LocalPrograms
from jaxga._core import limits
from jaxga._core.population import Population
from jaxga._kernels.arrays import Destination, destination
from jaxga._kernels.linear import factorise
from jaxga.backend import threads
from jaxga.engine.runner import RunTable
from jaxga.operators import PrunedCrowding
from jaxga.operators.mutation import change_genes
from tests.support import bowl, python

OPTIONS = {"target": 1e-7, "runs": 13, "generations": 600}


def assert_alike(found, expected):
    """Vmapped code may round differently, which these runs are too short to amplify."""
    for name in ("nit", "nfev", "status"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))
    np.testing.assert_allclose(found.history, expected.history, rtol=1e-6)
    np.testing.assert_allclose(found.population, expected.population, rtol=1e-6)


@pytest.mark.parametrize(
    ("rows", "fitting", "width"),
    [(65, 4096, 68), (4096, 4096, 4096), (4096, 3000, 2048), (100, 7, 7), (1, 9, 1)],
)
def test_the_tile_fits_and_has_little_padding(rows, fitting, width):
    tile = threads.side_by_side(rows, 1000 + 10 * fitting, lambda width: 1000 + 10 * width)
    assert tile.width == width and -rows % width <= max(rows / 16, 5)


def test_the_tile_halves_when_the_compiler_runs_out_of_memory():
    def bytes_at(width):
        if width > 300:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: out of memory")
        return width

    assert threads.side_by_side(1024, 10**6, bytes_at).width == 256
    with pytest.raises(MemoryError, match="one run needs"):
        threads.side_by_side(8, 10, lambda width: 11)


@pytest.mark.slow
def test_states_stay_on_every_device_and_are_donated():
    script = """
import json, jax
jax.config.update("jax_num_cpu_devices", 3)
from jaxga._core import limits
from jaxga._compiler.programs import LocalPrograms
from jaxga.engine.runner import RunTable
from tests.support import bowl
limits.is_accelerator, limits.device_bytes = lambda device: True, lambda device: 2**30
launch, write_state, calls, fetched = LocalPrograms.launch, RunTable.write_state, [], []
def watched(self, function, device, row):
    report = launch(self, function, device, row)
    if hasattr(row, "state"):
        calls.append((device.id, row.state.population.genes.is_deleted()))
    return report
LocalPrograms.launch = watched
RunTable.write_state = lambda *given: (fetched.append(len(calls)), write_state(*given))
result = bowl(target=1e-7, runs=13, generations=600)
print(json.dumps([calls, fetched, result.settings["tile_width"], result.nfev.tolist()]))
"""
    calls, fetched, width, nfev = json.loads(python("-c", script))
    assert width == 5 and {device for device, _ in calls} == {0, 1, 2}
    assert all(is_donated for _, is_donated in calls)
    assert fetched == [len(calls)] * 3 and nfev == bowl(**OPTIONS).nfev.tolist()


def test_tiles_checkpoints_and_callbacks(tmp_path):
    expected, seen, path = bowl(**OPTIONS), [], tmp_path / "run.npz"
    assert_alike(bowl(tile_width=4, **OPTIONS), expected)

    def callback(result):
        seen.append(result.population_fun.min(axis=1) == result.fun)
        return result.nit.max() == 6

    bowl(tile_width=4, checkpoint=path, callback=callback, callback_every=3, **OPTIONS)
    assert np.shape(seen) == (3, 13) and np.all(seen) and jaxga.load(path).nit.max() == 6
    assert_alike(bowl(tile_width=4, checkpoint=path, **OPTIONS), expected)


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setattr(limits, "is_accelerator", lambda device: True)
    monkeypatch.setattr(limits, "device_bytes", lambda device: 2**30)


@pytest.mark.slow
@pytest.mark.parametrize("failing_call", [0, 4])
def test_running_out_of_memory_halves_the_tile_and_loses_nothing(
    failing_call, monkeypatch, request
):
    options = OPTIONS | {"runs": 8}
    expected, launch, calls = bowl(**options), LocalPrograms.launch, []

    def failing_once(self, function, device, row):
        report = launch(self, function, device, row)  # which uses up the donated state
        calls.append(function)
        if len(calls) == failing_call + 1:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: out of memory")
        return report

    request.getfixturevalue("accelerator")
    monkeypatch.setattr(LocalPrograms, "launch", failing_once)
    result = bowl(**options)
    assert result.settings["tile_width"] == 4
    assert_alike(result, expected)


@pytest.mark.parametrize(("every", "block"), [(None, 16), (12, 4)])
def test_blocks_of_generations_give_the_same_runs(every, block, monkeypatch, request):
    options, seen, blocks = OPTIONS | {"runs": 8}, [], set()
    expected, prepare = bowl(**options), LocalPrograms.add

    def noting(self, staged, **more):
        blocks.add(getattr(staged.shared, "block", block))
        prepare(self, staged, **more)

    request.getfixturevalue("accelerator")
    monkeypatch.setattr(LocalPrograms, "add", noting)
    if every:
        options |= {"callback": lambda now: seen.append(now.nit.max()), "callback_every": every}
    assert_alike(bowl(**options), expected)
    assert blocks == {block} and np.any(expected.nit % block)
    assert seen == (list(range(0, expected.nit.max() + 1, every)) if every else [])


def test_a_slow_round_trip_does_not_shrink_the_chunks(monkeypatch):
    clock, lengths, write = [0.0], [], RunTable.write_summary

    def half_a_second_away(self, rows, report, **more):
        before = self.generation[rows].max()
        write(self, rows, report, **more)
        lengths.append(self.generation[rows].max() - before)
        clock[0] += 0.5 + 1e-4 * lengths[-1]

    monkeypatch.setattr(RunTable, "write_summary", half_a_second_away)
    monkeypatch.setattr("jaxga.engine.resident.perf_counter", lambda: clock[0])
    bowl(tile_width=4, runs=4, generations=1000, target=-1)
    assert len(lengths) <= 10 and max(lengths) == 256


def test_a_fit_side_by_side_is_the_same_fit(request):
    x = np.linspace(0, 4, 9)
    curves = np.arange(1, 4)[:, None] * x + np.resize([0.1, -0.1], 9)

    def fit():
        return jaxga.fit(lambda x, p: p["a"] * x + p["b"], x, curves, {"a": (-9, 9), "b": (-9, 9)})

    expected = fit()
    request.getfixturevalue("accelerator")
    np.testing.assert_allclose(fit().values, expected.values, atol=1e-9)


def in_form_for(platform, function, *arguments):
    with jax.enable_x64(True), destination(Destination(platform, False)):
        return jax.jit(lambda *given: function(*given))(*arguments)


@pytest.mark.parametrize("objectives", [2, 3])
def test_ranking_without_waiting_equals_moocores(objectives):
    import moocore

    points = np.random.default_rng(0).integers(0, 9, (150, objectives)).astype(float)
    expected = moocore.pareto_rank(points)
    found = in_form_for("cuda", jaxga.pareto.rank, points)
    np.testing.assert_array_equal(found, expected - expected.min())


def test_pruning_in_fixed_rounds_keeps_the_same_points():
    along = np.random.default_rng(0).random((200, 1))
    pool = Population(along, np.c_[along, 1 - along**0.5], None, np.ones(200, np.int32))

    def survivors(pool):
        return PrunedCrowding()(jax.random.key(0), pool.part(0, 100), pool.part(100)).genes

    dense, sequential = (in_form_for(each, survivors, pool) for each in ("cuda", "cpu"))
    np.testing.assert_array_equal(np.sort(dense, axis=0), np.sort(sequential, axis=0))


def test_dense_mutation_hits_each_gene_at_its_rate():
    def mutated(genes):
        return change_genes(jax.random.key(0), genes, 0.1, 16, lambda key, old, at: at + 1.0)

    genes = np.asarray(in_form_for("cuda", mutated, np.zeros((4000, 3))))
    assert np.all((genes == 0) | (genes == [1, 2, 3]))
    assert np.all(np.abs(np.sum(genes > 0, axis=0) - 400) < 4 * np.sqrt(360))


@pytest.mark.parametrize("columns", [7, 12])
def test_gram_schmidt_holds_for_an_ill_conditioned_matrix(columns):
    matrix, right = np.vander(np.linspace(0, 1, 40), columns), np.sin(np.arange(40.0))
    found = in_form_for("cuda", factorise, np.c_[matrix, right].T, np.zeros(columns))
    triangle = np.linalg.qr(matrix)[1]
    np.testing.assert_allclose(abs(found.r[:, :-1]), abs(triangle), rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(found.solution, np.linalg.lstsq(matrix, -right)[0], rtol=1e-6)
    basis = matrix @ np.asarray(found.inverse).T
    np.testing.assert_allclose(basis.T @ basis, np.eye(columns), atol=1e-6)
