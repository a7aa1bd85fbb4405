"""Compilation is most of the tests' time, so programs are cached between workers and runs."""

import os
import signal
from pathlib import Path

import jax
import jaxlib
import pytest

ROOT = Path(__file__).parent
CACHE = str(ROOT / ".jax_cache")
# The algorithms, the fits, the compiler's options, exact replay and the manual are tested with the
# very code that users get.
QUICKLY_COMPILED = (
    "jaxga/",
    *(f"tests/{name}/" for name in ("cli", "goset", "gui", "operators", "stored")),
    *(f"tests/engine/test_{name}." for name in ("host", "polish", "stopping", "bad_input")),
    *(f"tests/engine/test_{name}." for name in ("accelerators", "cluster", "identity", "resuming")),
)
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


@pytest.fixture(autouse=True, scope="module")
def quick_compilation(request):
    """Tests of wiring run only briefly, so their machine code is not worth optimising."""
    is_quick = request.path.relative_to(ROOT).as_posix().startswith(QUICKLY_COMPILED)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(int(is_quick)))
        jax.config.update("jax_disable_most_optimizations", is_quick)
        yield
