"""Compiling with the options that make XLA fast on a CPU. Unknown ones are left out."""

import contextlib
import functools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxga.kernels import barriers_hold

_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)
# With wide vectors JAX 0.10 computes wrong arctangents. XLA builds these operations from them.
_MAY_TAKE_ARCTANGENTS = re.compile(r"atan|asin|acos|complex<")
# Fewer independent kernels: XLA would hand them to other threads, at more than they cost.
_SCHEDULER = ("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED")
_SKIPPED_PASSES = "xla_disable_hlo_passes"
_DROPS_BARRIERS, _SPLITS_KERNELS = "cse_barrier_expander", "cpu-parallel-task-assigner"
# Splitting one kernel over the cores pays only for arrays of more elements than this.
_SMALL_ARRAY = 2**17


@contextlib.contextmanager
def tracing(barriers: bool = True) -> Iterator[None]:
    """The setting in which `lower` traces; a trace made in it is not made again."""
    with jax.enable_x64(True), barriers_hold(barriers and _can_keep_barriers()):
        yield


def lower(
    function: Any,
    arguments: Sequence[Any],
    platform: str,
    one_run: Any = None,
    barriers: bool = True,
) -> Callable[[], Any]:
    """Lower a function now; calling the result compiles it, in any thread.

    The options suit the arrays of the jaxpr `one_run`, by default those of the whole function.
    """
    with tracing(barriers):
        traced = jax.jit(function, keep_unused=True).trace(*arguments)
        lowered = traced.lower()
        options = _cpu_options(one_run or traced.jaxpr, lowered) if platform == "cpu" else {}

    def compile_it() -> Any:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            # JAX 0.10 cannot compile a barrier that is kept inside a very small loop.
            if not barriers or "opt-barrier" not in str(error):
                raise
        return lower(function, arguments, platform, one_run, barriers=False)()

    return compile_it


def _cpu_options(jaxpr: Any, lowered: Any) -> dict[str, Any]:
    skipped = [_DROPS_BARRIERS] if barriers_hold.value else []
    if _largest_array(jaxpr) <= _SMALL_ARRAY:
        skipped.append(_SPLITS_KERNELS)
    wanted: list[tuple[str, Any]] = [_SCHEDULER]
    if skipped:
        wanted.append((_SKIPPED_PASSES, ",".join(skipped)))
    if not _MAY_TAKE_ARCTANGENTS.search(lowered.as_text()):
        wanted.append(_WIDE_VECTORS)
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
