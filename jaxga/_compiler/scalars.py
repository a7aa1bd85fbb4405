"""Writing out the short arrays in a user's loop as single numbers.

Under `vmap` the state of a small ODE has the shape (rows, 4), which no vector register fits, and
each step shuffles it. Four arrays of shape (rows,) need no shuffling, and go three times as fast.
Here an array is a NumPy array of objects, each of which is one traced number.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal, jaxpr_as_fun

from jaxga._compiler.jaxprs import (
    ELEMENTWISE,
    bind,
    call_in_place_of,
    called_jaxpr,
    inner_jaxprs,
    is_key,
    is_loop,
    rewritten,
    scan_counts,
    shape_of,
    size_of,
    terms_of_product,
)

# Beyond these XLA computes shared terms again for each number of the state, and compiles for long.
_LONGEST_STATE, _MOST_OPERATIONS = 12, 600

_Rule = Callable[..., Any]


def with_scalar_loops(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function of pytrees of arrays, with each loop that suits written out."""

    def written_out(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        outputs = jaxpr_as_fun(rewritten(closed, _replacement))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return written_out


def suits(loop: Any) -> bool:
    """Whether a loop has arrays, all of them short, and only operations that we can write out."""
    if loop.effects or (loop.primitive.name == "scan" and not scan_counts(loop)):
        return False
    carried = loop.outvars[: scan_counts(loop)[1]] if "length" in loop.params else loop.outvars
    numbers = sum(map(size_of, carried))
    is_short = len(carried) < numbers <= _LONGEST_STATE + len(carried) - 1
    return is_short and sum(map(_operations, inner_jaxprs(loop))) <= _MOST_OPERATIONS


def _replacement(equation: Any) -> list[Any] | None:
    if not (is_loop(equation) and suits(equation)):
        return None
    loop = _scan if equation.primitive.name == "scan" else _while
    return [call_in_place_of(equation, lambda *inputs: loop(equation, inputs))]


def _operations(jaxpr: Any) -> float:
    """On single numbers, once it is written out; infinite if it cannot be."""
    total, fixed = 0.0, set[int]()
    for equation in jaxpr.eqns:
        name, size = equation.primitive.name, sum(map(size_of, equation.outvars))
        if any(is_key(each.aval) or not size_of(each) for each in equation.invars) or not size:
            return math.inf
        is_fixed = [isinstance(each, Literal) or id(each) in fixed for each in equation.invars]
        if name in MOVES and all(is_fixed):
            fixed.update(map(id, equation.outvars))
        if (called := called_jaxpr(equation)) is not None:
            total += _operations(called.jaxpr)
        elif name in ELEMENTWISE or name == "dot_general":
            total += size * max(2 * terms_of_product(equation), 1)
        elif name in _REDUCTIONS:
            total += size_of(equation.invars[0])
        elif name in _SCATTERS and is_fixed[1]:
            total += size_of(equation.invars[2])
        elif name not in MOVES and not (name in _INDEXED and all(is_fixed[_INDEXED[name] :])):
            return math.inf
    return total


def _scan(equation: Any, inputs: Sequence[Any]) -> list[Any]:
    params, (shared, carried) = equation.params, scan_counts(equation)
    constants, first = _split(inputs[:shared]), _split(inputs[shared : shared + carried])

    def turn(numbers: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = _run(params["jaxpr"], [*constants, *_regrouped(numbers, first), *_split(slices)])
        return _flat(outputs[:carried]), _flat(outputs[carried:])

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    last, columns = lax.scan(turn, _flat(first), list(inputs[shared + carried :]), **options)
    steps = [np.empty(each.aval.shape[1:], object) for each in equation.outvars[carried:]]
    return [*map(_joined, _regrouped(last, first)), *map(_joined, _regrouped(columns, steps))]


def _while(equation: Any, inputs: Sequence[Any]) -> list[Any]:
    params, parts = equation.params, _split(inputs)
    middle, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def goes_on(numbers: list[Any]) -> Any:
        return _flat(_run(params["cond_jaxpr"], parts[:middle] + _regrouped(numbers, parts[end:])))

    def turn(numbers: list[Any]) -> list[Any]:
        state = _regrouped(numbers, parts[end:])
        return _flat(_run(params["body_jaxpr"], parts[middle:end] + state))

    last = lax.while_loop(lambda numbers: goes_on(numbers)[0], turn, _flat(parts[end:]))
    return list(map(_joined, _regrouped(last, parts[end:])))


def _run(closed: Any, arguments: list[np.ndarray]) -> list[np.ndarray]:
    jaxpr = closed.jaxpr
    given = [*_split(closed.consts), *arguments]
    values = dict(zip(map(id, [*jaxpr.constvars, *jaxpr.invars]), given, strict=True))

    def read(atom: Any) -> np.ndarray:
        if isinstance(atom, Literal):
            return _split([np.asarray(atom.val, shape_of(atom).dtype)])[0]
        return values[id(atom)]

    for equation in jaxpr.eqns:
        outputs = _apply(equation, list(map(read, equation.invars)))
        values.update(zip(map(id, equation.outvars), outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(equation: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
    name, params = equation.primitive.name, equation.params
    if (called := called_jaxpr(equation)) is not None:
        return _run(called, inputs)
    shapes = [each.aval.shape for each in equation.outvars]
    if name in ELEMENTWISE:
        operands = zip(*(np.broadcast_to(each, shapes[0]).flat for each in inputs), strict=True)
        return [_objects([bind(equation, each)[0] for each in operands], shapes[0])]
    if name in _REDUCTIONS:
        axes = params["axes"]
        rows = np.moveaxis(inputs[0], axes, range(-len(axes), 0)).reshape(math.prod(shapes[0]), -1)
        return [_objects([functools.reduce(_REDUCTIONS[name], row) for row in rows], shapes[0])]
    if name == "dot_general":
        return [_product(equation, *inputs)]
    if name in _SCATTERS:
        return [_scattered(equation, *inputs)]
    if name in _INDEXED:
        return [_looked_up(equation, inputs)]
    moved = MOVES[name](params, *inputs)
    parts = moved if equation.primitive.multiple_results else [moved]
    return [np.reshape(each, shape) for each, shape in zip(parts, shapes, strict=True)]


def _product(equation: Any, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    (summed, batched), kind = equation.params["dimension_numbers"], equation.outvars[0].aval

    def as_rows(array: np.ndarray, side: int) -> np.ndarray:
        own = [axis for axis in range(array.ndim) if axis not in (*summed[side], *batched[side])]
        blocks = math.prod(array.shape[axis] for axis in batched[side])
        ordered = array.transpose(*batched[side], *own, *summed[side])
        return ordered.reshape(blocks, -1, terms_of_product(equation))

    def dot(row: np.ndarray, column: np.ndarray) -> Any:
        pairs = zip(row, column, strict=True)
        return functools.reduce(
            jnp.add, (jnp.asarray(a, kind.dtype) * jnp.asarray(b, kind.dtype) for a, b in pairs)
        )

    blocks = zip(as_rows(left, 0), as_rows(right, 1), strict=True)
    return _objects(
        [dot(a, b) for rows, others in blocks for a in rows for b in others], kind.shape
    )


def _looked_up(equation: Any, inputs: list[np.ndarray]) -> np.ndarray:
    """JAX itself says where each entry goes, as it applies the operation to their numbers."""
    count = _INDEXED[equation.primitive.name]
    entries = _flat(inputs[:count])
    labels = _regrouped(list(range(len(entries))), inputs[:count])
    with jax.ensure_compile_time_eval():
        arrays = [np.array(each.tolist()) for each in (*labels, *inputs[count:])]
        (places,) = bind(equation, arrays)
    return _objects([entries[place] for place in np.ravel(places)], places.shape)


def _scattered(equation: Any, table: np.ndarray, indices: np.ndarray, new: np.ndarray) -> Any:
    params, combine = equation.params, _SCATTERS[equation.primitive.name]
    entries, marks = list(table.flat), np.eye(new.size, dtype=int).reshape(-1, *new.shape)
    for value, mark in zip(new.flat, marks, strict=True):
        with jax.ensure_compile_time_eval():
            where = np.zeros(table.shape, int), np.array(indices.tolist()), mark
            hit = lax.scatter_add(*where, params["dimension_numbers"], mode=params["mode"])
        for place in np.flatnonzero(hit):
            entries[place] = combine(entries[place], value)
    return _objects(entries, table.shape)


def _split(arrays: Sequence[Any]) -> list[np.ndarray]:
    def numbers(array: Any) -> list[Any]:
        if isinstance(array, np.ndarray | np.generic):
            return list(np.ravel(array))
        return list(jnp.unstack(jnp.ravel(array))) if jnp.ndim(array) else [array]

    return [_objects(numbers(each), jnp.shape(each)) for each in arrays]


def _joined(numbers: np.ndarray) -> Any:
    """The numbers may have a leading axis, that of a loop's steps."""
    stacked = jnp.stack(list(numbers.flat), axis=-1)
    return stacked.reshape((*stacked.shape[:-1], *numbers.shape))


def _flat(arrays: Sequence[np.ndarray]) -> list[Any]:
    return [number for each in arrays for number in each.flat]


def _regrouped(numbers: Sequence[Any], like: Sequence[np.ndarray]) -> list[np.ndarray]:
    rest = iter(numbers)
    return [_objects([next(rest) for _ in range(each.size)], each.shape) for each in like]


def _objects(numbers: Sequence[Any], shape: Sequence[int]) -> np.ndarray:
    return np.fromiter(numbers, object, len(numbers)).reshape(shape)


def _broadcast(params: dict[str, Any], array: np.ndarray) -> np.ndarray:
    lengths = dict(zip(params["broadcast_dimensions"], array.shape, strict=True))
    spread = array.reshape([lengths.get(axis, 1) for axis in range(len(params["shape"]))])
    return np.broadcast_to(spread, params["shape"])


def _slice(params: dict[str, Any], array: np.ndarray) -> np.ndarray:
    strides = params["strides"] or [1] * array.ndim
    return array[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


_REDUCTIONS: dict[str, _Rule] = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
MOVES: dict[str, _Rule] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda p, *arrays: np.concatenate(arrays, p["dimension"]),
    "reshape": lambda p, a: a if p["dimensions"] is None else a.transpose(p["dimensions"]),
    "rev": lambda p, a: np.flip(a, p["dimensions"]),
    "slice": _slice,
    "split": lambda p, a: np.split(a, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "squeeze": lambda p, a: a,
    "stack": lambda p, *arrays: np.stack(arrays, p["axis"]),
    "tile": lambda p, a: np.tile(a, p["reps"]),
    "transpose": lambda p, a: a.transpose(p["permutation"]),
    "unstack": lambda p, a: np.split(a, a.shape[p["axis"]], p["axis"]),
}
# How many of their inputs are entries; the others are indices, which must be fixed.
_INDEXED = {"dynamic_slice": 1, "dynamic_update_slice": 2, "pad": 2}
_SCATTERS: dict[str, _Rule] = {"scatter": lambda old, new: new, "scatter-add": lax.add}
