"""Compiling a whole loop into one kernel: that of the generations, or one in a user's function.

XLA calls each fused operation through its scheduler, which takes a fifth of a small generation and
most of a step of a small ODE. JAX 0.10 spares only the tiniest loops that cost, by marking them as
one kernel, and this marks larger ones.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxga._core.tracing.effort import is_small_product
from jaxga._core.tracing.jaxprs import (
    bind,
    call_in_place_of,
    equations,
    inner_jaxprs,
    is_loop,
    rewritten,
    shape_of,
)

# One kernel cannot call a library, so it may hold only what is known to need none.
_PLAIN = """
    abs acos add add_any and argmax argmin asin asinh atan atan2 bitcast_convert_type
    broadcast_in_dim ceil clamp concatenate cond convert_element_type copy cos cosh custom_jvp_call
    custom_vmap_call div dynamic_slice dynamic_update_slice eq erf erf_inv exp expm1 floor gather ge
    gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not
    optimization_barrier or pad pow random_unwrap random_wrap reduce reduce_and reduce_max
    reduce_min reduce_or reduce_prod reduce_sum reduce_window_sum rem reshape rev round rsqrt scan
    scatter scatter-add scatter-max select_n shift_left shift_right_arithmetic shift_right_logical
    sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose
    unstack while xor
"""
_PLAIN_TYPES = ("bool", "int", "uint", "float32", "float64", "key")
# One kernel is compiled on one core, in a time that grows faster than its length.
_MOST_EQUATIONS = 2500


def suits(jaxpr: Any) -> bool:
    if not any(each.primitive.name == "while" for each in jaxpr.eqns):
        return False
    every = list(equations(jaxpr))
    return len(every) <= _MOST_EQUATIONS and are_plain(every)


def are_plain(every: Sequence[Any]) -> bool:
    types = {getattr(variable.aval, "dtype", None) for each in every for variable in each.outvars}
    is_known = {each.primitive.name for each in every} <= set(_PLAIN.split())
    return is_known and all(str(each).startswith(_PLAIN_TYPES) for each in types)


def can_join(loop: Any) -> bool:
    every = [each for body in inner_jaxprs(loop) for each in equations(body)]
    others = [each for each in every if not is_small_product(each)]
    return len(every) <= _MOST_EQUATIONS and are_plain(others)


def as_one_kernel(jaxpr: Any, constants: Sequence[Any]) -> Callable[..., list[Array]]:
    """The function that a jaxpr with these constants stands for."""
    inner, count = rewritten(jaxpr, _call_for_barrier), len(constants)

    def function(*arrays: Array) -> list[Array]:
        return jaxpr_as_fun(ClosedJaxpr(inner, arrays[:count]))(*arrays[count:])

    return functools.partial(_in_kernel, function, *constants)


def with_loops_joined(jaxpr: Any) -> Any:
    """Each outermost loop that can be is one kernel. The engine's own have barriers, and stay."""

    def joined(equation: Any) -> list[Any] | None:
        if not is_loop(equation) or not can_join(equation):
            return None
        if any(_is_barrier(each) for body in inner_jaxprs(equation) for each in equations(body)):
            return None
        loop = functools.partial(_in_kernel, lambda *inputs: bind(equation, inputs))
        return [call_in_place_of(equation, loop)]

    return rewritten(jaxpr, joined)


def _in_kernel(function: Callable[..., list[Array]], *arguments: Array) -> list[Array]:
    @jax.jit
    def kernel(*arguments: Array) -> Any:
        # Every input is also returned, as the compiler aborts on one that the kernel ignores.
        return jax.tree.map(jnp.copy, (function(*arguments), arguments))

    # The mark goes to the call by way of a result, and any of them may turn out to be unused.
    marks = {"xla_cpu_small_call": "true", "inlineable": "false"}
    return [set_xla_metadata(each, **marks) for each in kernel(*arguments)[0]]


def _call_for_barrier(equation: Any) -> list[Any] | None:
    """One kernel can hold no barrier, but nothing is fused across a call either."""
    if not _is_barrier(equation):
        return None
    return [
        _idle_call(shape_of(given)).replace(invars=[given], outvars=[held])
        for given, held in zip(equation.invars, equation.outvars, strict=True)
    ]


def _is_barrier(equation: Any) -> bool:
    return equation.primitive is jax.lax.optimization_barrier_p


@functools.lru_cache(maxsize=256)
def _idle_call(shape: jax.ShapeDtypeStruct) -> Any:
    def call(array: Array) -> Array:
        with set_xla_metadata(inlineable="false"):
            return jax.jit(lambda each: jnp.copy(each))(array)

    (equation,) = jax.make_jaxpr(call)(shape).eqns
    return equation
