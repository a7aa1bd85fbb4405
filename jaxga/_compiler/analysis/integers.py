"""Integer operations that go wrong: marking their results, and doing them in floats instead.

In floats, the operations that need integers, such as indexing or a loop, get them back.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from jaxga._compiler.analysis import ranges
from jaxga._compiler.analysis.ranges import (
    POWER,
    Analysis,
    Fault,
    fault_of,
    name_of,
)
from jaxga._compiler.jaxprs import bind, called_jaxpr, equations, shape_of
from jaxga._compiler.scalars import MOVES
from jaxga._compiler.trace import Trace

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


def length_if_suspect(closed: Any) -> int:
    """How many equations there are; 0 if none is of a kind that can go wrong."""
    every = list(equations(closed.jaxpr))
    return len(every) * any(map(fault_of, every))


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


def altered(chosen: Array, equation: Any, inputs: list[Any], outputs: list[Any]) -> list[Any]:
    """Change the entries of an equation's result that the chosen kind of fault has touched."""
    if equation.primitive.name == "jit" and name_of(equation) in ranges.OPENED:
        inner = Trace(equation.params["jaxpr"])
        watcher = functools.partial(altered, chosen)
        return inner.replay(inner.prepare(inner.constants), inputs, watcher)
    if not (fault := fault_of(equation)):
        return outputs
    find = _is_out_of_bounds if fault == Fault.INDEX else _goes_wrong
    is_touched = find(equation, [jnp.asarray(each) for each in inputs]) & (chosen == fault.value)
    return [jnp.where(is_touched, _another(each, fault), each) for each in outputs]


def _another(result: Array, fault: Fault) -> Array:
    """Finite, so that a mask which multiplies by 0 still hides it."""
    if result.dtype == bool:
        return ~result
    if fault == Fault.INDEX:
        return jnp.where(abs(result) < 1.5, 2, 1).astype(result.dtype)
    # About as far off as the true value, or it would vanish in a sum with a large float.
    return result ^ (np.iinfo(result.dtype).max // 2)


def _goes_wrong(equation: Any, inputs: list[Array]) -> Array:
    name, numbers = name_of(equation), [each.astype(float) for each in inputs]
    if name in ranges.DIVISIONS:
        return inputs[1] == 0
    if name == ranges.POWER:
        return (inputs[0] < 0) | (inputs[0] > ranges.MOST_EXPONENT)
    if name == "shift_left":
        exact = jnp.where(inputs[1] < 0, jnp.inf, jnp.ldexp(numbers[0], inputs[1]))
    else:
        (exact,) = bind(in_any_type(equation), numbers)
    limit = -float(np.iinfo(equation.outvars[0].aval.dtype).min)
    return (exact >= limit) | (exact < -limit)


def _is_out_of_bounds(equation: Any, inputs: list[Array]) -> Array:
    table, *starts = inputs
    if equation.primitive.name == "gather":
        filling = {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": True}
        marking = equation.replace(params=equation.params | filling)
        return bind(marking, [jnp.zeros(table.shape, bool), *starts])[0]
    if equation.primitive.name != "dynamic_slice":
        # A write that is lost touches the entry that it would meet if it were moved inside.
        indices, written = starts
        is_lost = (indices < 0) | (indices > ranges.highest_starts(equation))
        marks = jnp.ones(written.shape)
        if equation.primitive.name == "scatter-add":
            marks = (written != 0).astype(float)
        count = functools.partial(lax.scatter_add, jnp.zeros(table.shape), indices, marks)
        layout = equation.params["dimension_numbers"]
        return is_lost.any() & (count(layout, mode="clip") != count(layout, mode="drop"))
    is_outside = jnp.bool_(False)
    for start, size, length in zip(
        starts, equation.params["slice_sizes"], table.shape, strict=True
    ):
        if size == 1:
            is_outside |= (start < 0) | (start >= length)
    return is_outside
