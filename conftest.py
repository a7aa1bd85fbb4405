"""Compilation is most of the tests' time, so programs are cached between workers and runs."""

import os
import signal
from pathlib import Path

import jax
import jaxlib
import pytest

CACHE = str(Path(__file__).parent / ".jax_cache")
os.environ["JAX_COMPILATION_CACHE_DIR"] = CACHE  # for the commands that tests start
os.environ["JAXGA_CACHE_DIR"] = str(Path(CACHE) / "jaxga")
if jaxlib.__version__ == "0.10.2":  # halves the compilation of the tests' own small programs
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_compilation_cache_dir", CACHE)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
# A job started in the background ignores Ctrl-C, which the tests send to end endless runs.
signal.signal(signal.SIGINT, signal.default_int_handler)
collect_ignore = ["jaxga/__main__.py"]


@pytest.fixture
def x64():
    """For tests that call operators or the pure layer themselves."""
    with jax.enable_x64(True):
        yield
