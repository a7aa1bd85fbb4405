"""Options for XLA's CPU compiler. They change speed only, and unknown ones are left out."""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxga.kernels import barriers_hold

_ALWAYS = (
    ("xla_cpu_prefer_vector_width", 512),
    # Fewer independent kernels: XLA would hand them to other threads, at more than they cost.
    ("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"),
)
_SKIPPED_PASSES = "xla_disable_hlo_passes"
_DROPS_BARRIERS, _SPLITS_KERNELS = "cse_barrier_expander", "cpu-parallel-task-assigner"
# Splitting one kernel over the cores pays only for arrays of more elements than this.
_SMALL_ARRAY = 2**17


@contextlib.contextmanager
def tracing() -> Iterator[None]:
    """The setting in which to trace whatever will be compiled with `compiler_options`."""
    with jax.enable_x64(True), barriers_hold(_can_keep_barriers()):
        yield


def compiler_options(platform: str, jaxpr: Any) -> dict[str, Any]:
    if platform != "cpu":
        return {}
    skipped = [_DROPS_BARRIERS] if _can_keep_barriers() else []
    if _largest_array(jaxpr) <= _SMALL_ARRAY:
        skipped.append(_SPLITS_KERNELS)
    wanted = (*_ALWAYS, (_SKIPPED_PASSES, ",".join(skipped))) if skipped else _ALWAYS
    return {name: value for name, value in wanted if _is_known(name, value)}


def _largest_array(node: Any) -> int:
    if isinstance(node, tuple | list):
        return max(map(_largest_array, node), default=0)
    largest = 0
    for equation in getattr(node, "eqns", ()):
        sizes = (math.prod(getattr(output.aval, "shape", ())) for output in equation.outvars)
        largest = max(largest, *sizes, _largest_array(list(equation.params.values())))
    return largest


@functools.cache
def _can_keep_barriers() -> bool:
    try:
        probe = jax.jit(lambda x: jax.lax.optimization_barrier(-x)).lower(np.int32(0))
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
