"""Compilation is most of the tests' time, so it is shared between workers and runs, and kept short.

Tests with the mark `optimised` run the very machine code that users get. The others run the same
programs without the compiler's optimisations.
"""

import gc
import os
import signal
from pathlib import Path

import jax
import pytest

# Each setting is also put in the environment, for the commands that tests start.
SETTINGS = {
    "jax_traceback_in_locations_limit": 0,
    "jax_disable_most_optimizations": True,
}
for name, value in SETTINGS.items():
    os.environ[name.upper()] = str(value)
    jax.config.update(name, value)
os.environ["JAXGA_CACHE_DIR"] = str(Path(__file__).parent / ".jax_cache")
os.environ["MPLBACKEND"] = "Agg"
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each new process compiles the source again
# JAX's caches hold millions of objects, which Python would search for cycles again and again.
gc.set_threshold(50_000, 20, 100)
# A job started in the background ignores Ctrl-C, which the tests send to end endless runs.
signal.signal(signal.SIGINT, signal.default_int_handler)
collect_ignore = ["jaxga/__main__.py"]


@pytest.fixture
def x64():
    """For tests that call operators or the pure layer themselves."""
    with jax.enable_x64(True):
        yield


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    is_quick = item.get_closest_marker("optimised") is None
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(is_quick)
    jax.config.update("jax_disable_most_optimizations", is_quick)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("slow_after_first") and any(item.callspec.indices.values()):
            item.add_marker("slow")
