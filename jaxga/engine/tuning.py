"""Options for XLA's CPU compiler. They change speed only, and unknown ones are left out."""

import functools
import math
from typing import Any

import jax

_ALWAYS = (
    ("xla_cpu_prefer_vector_width", 512),
    # Fewer independent kernels: XLA would hand them to other threads, at more than they cost.
    ("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"),
)
_UNSPLIT_KERNELS = ("xla_disable_hlo_passes", "cpu-parallel-task-assigner")
# Splitting one kernel over the cores pays only for arrays of more elements than this.
_SMALL_ARRAY = 2**17


def compiler_options(platform: str, jaxpr: Any) -> dict[str, Any]:
    if platform != "cpu":
        return {}
    wanted = (*_ALWAYS, _UNSPLIT_KERNELS) if _largest_array(jaxpr) <= _SMALL_ARRAY else _ALWAYS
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
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
