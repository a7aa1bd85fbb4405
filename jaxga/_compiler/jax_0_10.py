"""What serves JAX 0.10 alone. With any other version each function here changes nothing.

Its older code generator can compile a whole loop into one kernel. XLA calls each fused operation
through its scheduler, which takes a fifth of a small generation and most of a step of a small ODE.
It spares only the tiniest loops that cost, by marking them as one kernel, and we mark larger ones.

To drop that version, delete this file and the lines that name it.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Literal, Var, jaxpr_as_fun

from jaxga._compiler.analysis.effort import is_small_product
from jaxga._compiler.jaxprs import (
    bind,
    call_in_place_of,
    equations,
    inner_jaxprs,
    is_loop,
    rewritten,
    shape_of,
)

Flat = Callable[..., list[Array]]

# One kernel cannot call a library, so it may hold only what is known to need none.
_PLAIN = """
    abs acos add add_any and argmax argmin asin asinh atan atan2 bitcast_convert_type
    broadcast_in_dim ceil clamp complex concatenate cond convert_element_type copy cos cosh
    custom_jvp_call custom_vmap_call div dynamic_slice dynamic_update_slice eq erf erf_inv exp expm1
    floor gather ge gt imag integer_pow iota is_finite jit le log log1p logistic lt max min mul ne
    neg not optimization_barrier or pad pow random_unwrap random_wrap real reduce reduce_and
    reduce_max reduce_min reduce_or reduce_prod reduce_sum reduce_window_sum rem reshape rev round
    rsqrt scan scatter scatter-add scatter-max select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan
    tanh tile transpose unstack while xor
"""
_PLAIN_TYPES = ("bool", "int", "uint", "float32", "float64", "complex128", "key")
# One kernel is compiled on one core, in a time that grows faster than its length.
_MOST_EQUATIONS = 2500
# The classes of a jaxpr differ between versions, and other versions lose only the time.
_TESTED_WITH = "0.10.2"
# A longer function is lowered once, however often it is called.
_MOST_EQUATIONS_OF_CALL = 60
# XLA's older code generator compiles in half the time. Its code is about as fast, except that it
# uses no vectors where a result overwrites an operand, as the variables of a loop do, and can then
# be five times slower.
OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False}
# At its highest level it writes out short loops, and then computes their exponentials one by one.
_NO_UNROLLING = {"xla_backend_optimization_level": 2}


def code_options(listed: dict[str, Any], loops: Sequence[Any], unrolls: bool) -> dict[str, Any]:
    """A user's loop that cannot be one kernel needs the newer generator."""
    if not OLDER_GENERATOR.items() <= listed.items():
        return listed
    if not all(map(can_join, loops)):
        return {}
    return listed if unrolls else listed | _NO_UNROLLING


def in_kernels(
    jaxpr: Any,
    constants: Sequence[Any],
    options: dict[str, Any],
    loops: Any,
    *,
    whole: bool,
    around: Flat = operator.call,
) -> Flat:
    """A jaxpr's function, as one kernel if `whole` and it can be, or with one for each loop.

    It is called as `around(function, *arguments)`, which may loop over rows inside that kernel.
    """
    # One kernel needs that generator, and a program so small that it goes without a library.
    is_small = options.get("xla_cpu_experimental_ynn_fusion_type") == ""
    if is_small and OLDER_GENERATOR.items() <= options.items():
        if whole and suits(jaxpr):
            return as_one_kernel(jaxpr, constants, around)
        jaxpr = with_loops_joined(jaxpr) if loops else jaxpr
    return functools.partial(around, jaxpr_as_fun(ClosedJaxpr(jaxpr, constants)))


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


def as_one_kernel(jaxpr: Any, constants: Sequence[Any], around: Flat = operator.call) -> Flat:
    """The function that a jaxpr with these constants stands for."""
    inner, count = rewritten(jaxpr, _call_for_barrier), len(constants)

    def function(*arrays: Array) -> list[Array]:
        return around(jaxpr_as_fun(ClosedJaxpr(inner, arrays[:count])), *arrays[count:])

    def call(*arguments: Array) -> list[Array]:
        # XLA would move a constant that it can see into the kernel, which then ignores that input.
        return _in_kernel(function, *map(jax.lax.optimization_barrier, constants), *arguments)

    return call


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


def flattened(jaxpr: Any) -> Any:
    """Without its small calls and its unused results, which is a seventh quicker to compile.

    Nearly every function of `jax.numpy` is traced as a call, which JAX lowers as a function of its
    own. And JAX keeps whatever a `while` loop computes, even if nothing uses it.
    """
    if jax.__version__ != _TESTED_WITH:
        return jaxpr
    equations: list[Any] = []
    results = _write_out(jaxpr, [*jaxpr.constvars, *jaxpr.invars], equations)
    kept = [_with_flat_bodies(each) for each in _needed_for(results, equations)]
    return jaxpr.replace(eqns=kept, outvars=results)


def _write_out(jaxpr: Any, inputs: Sequence[Any], equations: list[Any]) -> list[Any]:
    """Append copies of the equations, with variables of their own, and return the results."""
    names = dict(zip(map(id, [*jaxpr.constvars, *jaxpr.invars]), inputs, strict=True))

    def renamed(atoms: Sequence[Any]) -> list[Any]:
        return [each if isinstance(each, Literal) else names[id(each)] for each in atoms]

    for equation in jaxpr.eqns:
        if _is_small_call(equation):
            called = equation.params["jaxpr"].jaxpr
            outputs = _write_out(called, renamed(equation.invars), equations)
        else:
            outputs = [Var(each.aval) for each in equation.outvars]
            equations.append(equation.replace(invars=renamed(equation.invars), outvars=outputs))
        names.update(zip(map(id, equation.outvars), outputs, strict=True))
    return renamed(jaxpr.outvars)


def _is_small_call(equation: Any) -> bool:
    if equation.primitive.name != "jit" or equation.effects:
        return False
    called = equation.params["jaxpr"]
    return not called.consts and len(called.eqns) <= _MOST_EQUATIONS_OF_CALL


def _needed_for(results: Sequence[Any], equations: Sequence[Any]) -> list[Any]:
    needed, kept = set(map(id, results)), []
    for equation in reversed(equations):
        if equation.effects or not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            kept.append(equation)
    return kept[::-1]


def _with_flat_bodies(equation: Any) -> Any:
    def flat(part: Any) -> Any:
        if type(part) is tuple:
            return tuple(map(flat, part))
        return part.replace(jaxpr=flattened(part.jaxpr)) if isinstance(part, ClosedJaxpr) else part

    if equation.primitive.name not in ("while", "scan", "cond"):
        return equation
    return equation.replace(params={name: flat(each) for name, each in equation.params.items()})


def is_barrier_fault(error: Exception) -> bool:
    """JAX 0.10 cannot compile a barrier that is kept inside a very small loop."""
    return isinstance(error, jax.errors.JaxRuntimeError) and "opt-barrier" in str(error)
