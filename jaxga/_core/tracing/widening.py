"""Doing a function's integer arithmetic in floats, which do not wrap around.

Operations that need integers, such as indexing or a loop, get them back.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from jaxga._core.tracing.jaxprs import bind, called_jaxpr, shape_of
from jaxga._core.tracing.ranges import POWER, Analysis, Fault, fault_of, name_of
from jaxga._core.tracing.scalars import MOVES

_SAME_IN_FLOATS = {"abs", "add", "clamp", "copy", "cumprod", "cumsum", "dot_general", "integer_pow"}
_SAME_IN_FLOATS |= {"max", "min", "mul", "neg", "sign", "square", "sub", "argmax", "argmin"}
_SAME_IN_FLOATS |= {"eq", "ge", "gt", "le", "lt", "ne", "select_n", "convert_element_type", *MOVES}
_SAME_IN_FLOATS |= {"reduce_max", "reduce_min", "reduce_prod", "reduce_sum"}
_OTHERWISE: dict[str, Callable[[Any, Any], Any]] = {
    "shift_left": lambda value, bits: jnp.where(
        bits < 0, jnp.nan, jnp.ldexp(value, bits.astype(int))
    ),
    "floor_divide": lambda one, other: jnp.where(other == 0, jnp.nan, one // other),
    "remainder": jnp.remainder,
}


def would_mend(closed: Any, analysis: Analysis) -> bool:
    """Whether all suspect arithmetic would be done in floats, and nothing else needs its digits."""
    reached = {id(each) for each in _outside_loops(closed.jaxpr) if _is_widened(each)}
    suspects = [each for each in analysis.suspects.values() if fault_of(each) == Fault.ARITHMETIC]
    is_reached = all(id(each) in reached and name_of(each) != POWER for each in suspects)
    return is_reached and analysis.huge <= _SAME_IN_FLOATS | {"shift_left"}


def widened(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function of pytrees of arrays, whose results must be floats."""

    def in_floats(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        outputs = _run(closed, jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return in_floats


def _outside_loops(jaxpr: Any) -> list[Any]:
    found = []
    for equation in jaxpr.eqns:
        called = None if _is_widened(equation) else called_jaxpr(equation)
        found += [equation] if called is None else _outside_loops(called.jaxpr)
    return found


def _is_integer(variable: Any) -> bool:
    return getattr(getattr(variable.aval, "dtype", None), "kind", "") == "i"


def _is_widened(equation: Any) -> bool:
    is_known = equation.primitive.name in _SAME_IN_FLOATS or name_of(equation) in _OTHERWISE
    return is_known and any(map(_is_integer, equation.invars))


def _run(closed: Any, arguments: list[Any]) -> list[Any]:
    jaxpr = closed.jaxpr
    given = [*closed.consts, *arguments]
    values = dict(zip(map(id, [*jaxpr.constvars, *jaxpr.invars]), given, strict=True))

    def read(atom: Any) -> Any:
        return (
            jnp.asarray(atom.val, shape_of(atom).dtype)
            if isinstance(atom, Literal)
            else values[id(atom)]
        )

    for equation in jaxpr.eqns:
        outputs = _apply(equation, list(map(read, equation.invars)))
        values.update(zip(map(id, equation.outvars), outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(equation: Any, inputs: list[Any]) -> list[Any]:
    name, is_widened = name_of(equation), _is_widened(equation)
    if not is_widened and (called := called_jaxpr(equation)) is not None:
        return _run(called, inputs)
    for place, atom in enumerate(equation.invars):
        is_index = (name, place) == ("select_n", 0)
        if _is_integer(atom):
            dtype = float if is_widened and not is_index else atom.aval.dtype
            inputs[place] = jnp.asarray(inputs[place]).astype(dtype)
    if not is_widened:
        return bind(equation, inputs)
    if name in _OTHERWISE:
        return [_OTHERWISE[name](*inputs)]
    if name == "convert_element_type" and _is_integer(equation.outvars[0]):
        return inputs
    return bind(in_any_type(equation), inputs)


def in_any_type(equation: Any) -> Any:
    """Without a say in the type of its result."""
    names = {"preferred_element_type", "out_dtype"} & equation.params.keys()
    return equation.replace(params=equation.params | dict.fromkeys(names))
