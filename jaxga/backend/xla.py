"""The compiler options that make XLA fast on a CPU."""

import contextlib
import functools
import gc
import math
from collections.abc import Iterator
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxga._core.tracing.jaxprs import equations
from jaxga._kernels.arrays import Target, target

# XLA's older code generator compiles in half the time, and its code is about as fast.
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False}
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
# Options that can change what a program computes, by jaxlib version. With wide vectors the newer
# generator of 0.10 gets arctangents wrong, so a version and its options are listed only once
# tests/backend/test_xla_options.py has passed with them. Other versions get XLA's own choices.
CODE_OPTIONS: dict[str, dict[str, Any]] = {
    "0.10.2": _OLDER_GENERATOR | _WIDE_VECTORS,
    "0.12.1": _WIDE_VECTORS,
}
_USUAL_OPTIONS = {
    # Fewer independent kernels: XLA would hand them to other threads, at more than they cost.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    # Each piece that is compiled apart has a fixed cost, and XLA's 32 are too many.
    "xla_cpu_parallel_codegen_split_count": 2,
}
_SKIPPED_PASSES = "xla_disable_hlo_passes"
_DROPS_BARRIERS, _SPLITS_KERNELS = "cse_barrier_expander", "cpu-parallel-task-assigner"
# Splitting one kernel over the cores pays only for arrays of more elements than this.
_SMALL_ARRAY = 2**17


@contextlib.contextmanager
def tracing(platform: str, barriers: bool = True) -> Iterator[None]:
    """The setting in which a program for `platform` is traced and lowered."""
    keeps_barriers = barriers and platform == "cpu" and _can_keep_barriers()
    with jax.enable_x64(True), target(Target(platform, keeps_barriers)), _without_collection():
        yield


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes so many lasting objects that Python's search for cycles takes a fifth of it."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def compiler_options(jaxpr: Any) -> dict[str, Any]:
    """For a program that was traced in the present `tracing`; `jaxpr` is that of one run."""
    if target.value.platform != "cpu":
        return {}
    skipped = [_DROPS_BARRIERS] * target.value.keeps_barriers
    skipped += [_SPLITS_KERNELS] * (_largest_array(jaxpr) <= _SMALL_ARRAY)
    wanted = _USUAL_OPTIONS | ({_SKIPPED_PASSES: ",".join(skipped)} if skipped else {})
    if jaxlib.__version__ in CODE_OPTIONS:
        return wanted | CODE_OPTIONS[jaxlib.__version__]
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


def is_barrier_fault(error: Exception) -> bool:
    """JAX 0.10 cannot compile a barrier that is kept inside a very small loop."""
    return isinstance(error, jax.errors.JaxRuntimeError) and "opt-barrier" in str(error)


def _largest_array(jaxpr: Any) -> int:
    outputs = (output.aval for equation in equations(jaxpr) for output in equation.outvars)
    return max((math.prod(getattr(each, "shape", ())) for each in outputs), default=0)


@functools.cache
def _can_keep_barriers() -> bool:
    if jaxlib.__version__ in CODE_OPTIONS:
        return True
    try:
        cpu = jax.local_devices(backend="cpu")[0]
        probe = jax.jit(lambda x: jax.lax.optimization_barrier(-x)).lower(
            jax.device_put(np.int32(0), cpu)
        )
        return "opt-barrier" in (probe.compile({_SKIPPED_PASSES: _DROPS_BARRIERS}).as_text() or "")
    except jax.errors.JaxRuntimeError:
        return False


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
