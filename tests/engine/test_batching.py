import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga._compiler import cache
from jaxga._compiler.programs import Tile
from jaxga.backend import threads
from jaxga.operators import SBX, PolynomialMutation
from tests.support import (
    EVERY_ALGORITHM,
    SMALL,
    SQUARE,
    assert_same,
    bowl,
    compilations,
    landscape,
    python,
    shape,
)


@pytest.mark.optimised
def test_a_run_depends_on_seed_and_index_only(monkeypatch):
    many = bowl(runs=150)
    assert len(set(many.fun)) > 100
    assert_same(bowl(), many[0])
    assert_same(bowl(runs=7, threads=1), many[:7])
    monkeypatch.setattr("jaxga.engine.compiled.CALL_SECONDS", 0)  # one generation in each call
    assert_same(bowl(runs=7, threads=5), many[:7])
    assert bowl(seed=1).fun not in many.fun


@pytest.mark.slow
@pytest.mark.optimised
def test_a_new_process_with_several_devices_gives_the_same_bits():
    script = (
        "import jax; jax.config.update('jax_num_cpu_devices', 3)\n"
        "from jaxga.backend.threads import thread_devices\n"
        "from tests.support import bowl, shape\n"
        "assert len(set(thread_devices(None))) == 3\n"
        "for data in shape(), shape(scale=0):\n"
        "    print(bowl(data=data, runs=9).population.tobytes().hex())"
    )
    expected = [bowl(data=d, runs=9).population.tobytes().hex() for d in (shape(), shape(scale=0))]
    assert python("-c", script).split() == expected


def test_sweeps_datasets_and_runs_combine_and_match_single_calls():
    datasets = [shape(0.1), shape(edge=np.inf), shape(-0.7)]
    sweep = {"crossover.eta": [2, 20], "mutation.rate": [0.1, 0.2, 0.3, 0.4]}
    options = {"generations": 60, "runs": 5}
    result = jaxga.minimize(
        landscape, SQUARE, jaxga.GA(SMALL), datasets=datasets, sweep=sweep, **options
    )
    assert result.fun.shape == result.shape == (2, 4, 3, 5) and result.x.shape == (2, 4, 3, 5, 2)
    assert result.success[:, :, [0, 2]].all() and not result.success[:, :, 1].any()
    np.testing.assert_allclose(result.x[:, :, 2], -0.7, atol=0.05)
    picked = result[1][2, 0]
    assert picked[4].coordinates == {
        "crossover.eta": 20,
        "mutation.rate": 0.3,
        "dataset": 0,
        "run": 4,
    }
    alone = jaxga.GA(SMALL, crossover=SBX(20, gene_rate=1), mutation=PolynomialMutation(rate=0.3))
    assert_same(picked, bowl(alone, datasets[0], runs=5))
    assert result[..., 0].shape == (2, 4, 3)
    with pytest.raises(IndexError):
        result[0, 0, 0, 0, 0]


def test_another_seed_rate_bound_dataset_or_length_compiles_nothing(monkeypatch):
    with compilations() as first, monkeypatch.context() as without_caches:
        without_caches.setenv("JAXGA_CACHE_DIR", "off")
        without_caches.setattr(cache, "in_memory", type(cache.in_memory)())
        jaxga.minimize(lambda x: x[0], SQUARE, jaxga.GA(4), generations=1)
    bowl(runs=13)  # more than a dozen best points are checked by a small program of their own
    with compilations() as later:
        algorithm = jaxga.GA(SMALL, crossover=SBX(3, rate=0.5))
        bowl(algorithm, shape(0.2), [(0, 9), (3, 3)], seed=5, runs=70, generations=300)
    assert first and not later


def test_vmapped_tiles_as_on_an_accelerator():
    options = {"target": 1e-5, "runs": 6}
    wide, plain = bowl(tile_width=4, **options), bowl(**options)
    assert wide.settings["tile_width"] == 4 and len(set(wide.nit)) > 1
    np.testing.assert_array_equal(wide.nfev, plain.nfev)
    np.testing.assert_allclose(wide.history, plain.history, rtol=1e-6)


def test_float32():
    result = bowl(dtype="float32")
    assert result.x.dtype == result.population.dtype == np.float32
    np.testing.assert_allclose(result.x, 0.5, atol=1e-3)


def test_global_settings_neither_matter_nor_change():
    plain = bowl()
    assert not jax.config.jax_enable_x64 and plain.x.dtype == np.float64
    with jax.enable_x64(True):
        assert_same(bowl(), plain)


def test_jax_keeps_its_call_stacks_after_a_call():
    name = "jax_traceback_in_locations_limit"
    before = jax.config.values[name]
    jax.config.update(name, 7)
    try:
        bowl()
        assert jax.config.values[name] == 7 and gc.isenabled()
    finally:
        jax.config.update(name, before)


def test_threads_cover_every_row_once_and_pass_errors_on():
    pool, seen = threads.TilePool([None] * 3), []
    pool.run(lambda device, rows: seen.extend(rows), np.arange(1000), 1, Tile(16))
    assert sorted(seen) == list(range(1000))
    with pytest.raises(ZeroDivisionError):
        pool.run(lambda device, rows: 1 / 0, np.arange(10), 1, Tile(16))


@pytest.mark.optimised
def test_an_objective_with_a_barrier_in_a_small_loop_compiles():
    def settles_at_two(x):
        def halve(_, total):
            return jax.lax.optimization_barrier(total / 2) + 1

        return jax.lax.fori_loop(0, 60, halve, 0.0) + x[0]

    result = jaxga.minimize(settles_at_two, [(0, 1)], jaxga.GA(4), generations=3)
    assert result.fun == 2 + result.x[0]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.optimised
def test_arctangents_in_an_objective_agree_with_numpy(dtype):
    def bends(x, xp=jnp):
        return xp.arctan(5 * x[..., 0] - 2)

    options = {"generations": 0, "runs": 8, "dtype": dtype}
    result = jaxga.minimize(bends, [(0, 1)], jaxga.GA(256), **options)
    np.testing.assert_allclose(result.population_fun, bends(result.population, np), atol=1e-5)


@pytest.mark.optimised
def test_the_default_repeats_exactly():
    first, second = (bowl(EVERY_ALGORITHM["ADAPTIVE"], runs=300, generations=3) for _ in range(2))
    assert_same(first, second)
