import contextlib
import errno
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxga
from jaxga._compiler import cache, disk_cache
from tests.support import SQUARE, assert_same, compilations, python


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(disk_cache.VARIABLE, str(tmp_path / "programs"))
    monkeypatch.setattr(cache, "in_memory", cache._Recent())
    return tmp_path / "programs"


@contextlib.contextmanager
def jax_keeps_programs_in(folder):
    names = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
    usual = [jax.config.values[name] for name in names]

    def use(values):
        for name, value in zip(names, values, strict=True):
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    use((folder and str(folder), 0))
    try:
        yield
    finally:
        use(usual)


def as_in_a_new_process(jax_folder=None):
    """The result, and whether anything was compiled for it."""
    cache.in_memory.clear()
    with compilations() as seen, jax_keeps_programs_in(jax_folder):
        result = jaxga.minimize(lambda x: x[0] * x[1], SQUARE, jaxga.GA(4), generations=3)
    return result, bool(seen)


def test_a_damaged_entry_or_no_cache_costs_a_compilation_and_nothing_else(folder, monkeypatch):
    first, has_compiled = as_in_a_new_process()
    assert has_compiled and folder.stat().st_mode & 0o777 == 0o700
    loaded, has_compiled = as_in_a_new_process()
    assert not has_compiled
    assert_same(loaded, first)

    for index, path in enumerate(sorted(folder.iterdir())):
        assert path.stat().st_mode & 0o777 == 0o600
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 1
        path.write_bytes(content[: 10 if index % 2 else None])
    mended, has_compiled = as_in_a_new_process()
    assert has_compiled and not as_in_a_new_process()[1]
    assert_same(mended, first)

    monkeypatch.setenv(disk_cache.VARIABLE, "off")
    without, has_compiled = as_in_a_new_process()
    assert has_compiled and not os.path.exists("off")
    assert_same(without, first)


@pytest.mark.slow
def test_a_program_from_the_cache_of_jax_is_not_stored_without_its_code(folder, tmp_path):
    first, _ = as_in_a_new_process(tmp_path / "jax")
    shutil.rmtree(folder)
    for _ in range(2):
        assert_same(as_in_a_new_process(tmp_path / "jax")[0], first)


@pytest.mark.slow
def test_two_processes_at_once_then_a_third_that_compiles_nothing(folder):
    script = (
        "import jax.numpy as jnp, jaxga\n"
        "from tests.support import compilations\n"
        "f = lambda x: jnp.linalg.cholesky(jnp.eye(2) + jnp.outer(x, x)).sum()\n"
        "with compilations() as seen:\n"
        "    result = jaxga.minimize(f, [(0, 1)] * 2, jaxga.GA(4), generations=3)\n"
        "print(sum('over_tile' in each['fun_name'] for each in seen), result.fun.hex())"
    )
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    with ThreadPoolExecutor(2) as pool:
        both = list(pool.map(lambda _: python("-c", script, env=environment).split(), range(2)))
    third = python("-c", script, env=environment).split()
    assert max(both)[0] != "0" and third[0] == "0" and third[1] == both[0][1] == both[1][1]


def test_what_others_can_write_is_neither_read_nor_written(folder):
    disk_cache.write("key", b"code")
    assert disk_cache.read("key") == b"code" and disk_cache.read("other") is None
    (entry,) = folder.iterdir()
    entry.chmod(0o666)
    assert disk_cache.read("key") is None
    entry.chmod(0o600)
    folder.chmod(0o777)
    with pytest.warns(UserWarning, match="other users can write to it"):
        disk_cache.write("other", b"code")
    assert disk_cache.read("key") is None and list(folder.iterdir()) == [entry]


def test_an_entry_is_for_one_processor_and_cannot_pass_for_another(folder, monkeypatch):
    disk_cache.write("key", b"code")
    (entry,) = folder.iterdir()
    monkeypatch.setattr(disk_cache, "_surroundings", lambda: "another machine")
    assert disk_cache.read("key") is None
    entry.rename(folder / disk_cache._file_name("key"))
    assert disk_cache.read("key") is None
    monkeypatch.undo()
    assert (
        jax.__version__ in disk_cache._surroundings()
        and np.__version__ in disk_cache._surroundings()
    )


def test_a_full_disk_or_an_impossible_folder(folder, monkeypatch):
    def no_space(*paths):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", no_space)
    disk_cache.write("key", b"code")
    assert disk_cache.read("key") is None and list(folder.iterdir()) == []
    (folder / "file").touch()
    monkeypatch.setenv(disk_cache.VARIABLE, str(folder / "file" / "below"))
    disk_cache.write("key", b"code")
    assert disk_cache.read("key") is None


def test_the_folder_is_bounded_and_keeps_what_was_used_last(folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "MOST_BYTES", 5000)
    for index in range(4):
        disk_cache.write(str(index), bytes(1000))
        os.utime(folder / disk_cache._file_name(str(index)), (index, index))
    (folder / "notes.txt").write_bytes(bytes(9000))
    assert disk_cache.read("0")
    disk_cache.write("4", bytes(1000))
    assert [bool(disk_cache.read(str(index))) for index in range(5)] == [1, 0, 1, 1, 1]
    assert (folder / "notes.txt").exists()


@pytest.mark.slow
def test_patched_code_gets_its_own_program_and_leaves_none_behind(folder):
    script = """
import sys, jaxga
def run():
    result = jaxga.minimize(lambda x: x[0] ** 2, [(-1, 1)], jaxga.DE(8), generations=9)
    return result.population.std()
usual = jaxga.DE.tell
for step in sys.argv[1:]:
    frozen = lambda self, key, memory, offspring, context, stage: (context.population, memory)
    jaxga.DE.tell = frozen if step == "patched" else usual
    print(run())
"""
    (patched,) = python("-c", script, "patched").split()
    clean, later, again = python("-c", script, "clean", "patched", "clean").split()
    assert later == patched and again == clean and float(clean) < float(patched) / 2
