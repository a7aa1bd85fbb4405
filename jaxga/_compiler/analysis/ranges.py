"""Carrying ranges through a trace, to find the integer operations that might go wrong.

A range is a lowest and a highest value for each entry, or None for floats of which nothing is
known. Ranges may be too wide but never too narrow, so an operation that is not listed is safe.
"""

import enum
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jax.extend.core import Literal

from jaxga._compiler.jaxprs import (
    called_jaxpr,
    inner_jaxprs,
    is_bracket_index,
    is_jax_own,
    is_silent_write,
    scan_counts,
    size_of,
)
from jaxga._compiler.scalars import MOVES

_MAY_OVERFLOW = {"add", "sub", "mul", "neg", "square", "integer_pow", "dot_general", "shift_left"}
_MAY_OVERFLOW |= {"reduce_sum", "reduce_prod", "cumsum", "cumprod"}
# jax.numpy raises an integer to a power by shifting through six bits of the exponent.
POWER, MOST_EXPONENT = "shift_right_logical", 63
DIVISIONS = {"div", "rem", "floor_divide", "remainder", "divmod", "fmod"}
# Those of JAX's functions that pass on the caller's faults. The others mean what they do.
OPENED = {"_take", "take_along_axis", "cumsum", "cumprod", "matmul", "dot", "polyval", "_prod"}
OPENED |= {"inner", "outer", "vdot", "_einsum", "diff", "trace", "kron", "cross"}
_EXACT_IN_FLOATS = 2.0**53
_MOST_FLOATS_FOLLOWED = 10_000


class Fault(enum.IntEnum):
    NONE = 0
    ARITHMETIC = 1
    INDEX = 2


class Range(NamedTuple):
    low: Any
    high: Any


def name_of(equation: Any) -> str:
    name = equation.primitive.name
    return equation.params["name"] if name == "jit" else name


def fault_of(equation: Any) -> Fault:
    """The kind that this operation could have, given the wrong numbers."""
    name = name_of(equation)
    dtype = getattr(equation.outvars[0].aval, "dtype", None) if equation.outvars else None
    kind = getattr(dtype, "kind", "")
    if name in DIVISIONS or (name in _MAY_OVERFLOW | {POWER} and not inner_jaxprs(equation)):
        is_ours = all(map(is_jax_own, inner_jaxprs(equation)))
        return Fault.ARITHMETIC if kind == "i" and is_ours else Fault.NONE
    if equation.primitive.name.startswith("scatter"):
        is_silent = is_silent_write(equation)
    elif equation.primitive.name == "dynamic_slice":
        is_silent = is_bracket_index(equation)
    elif equation.primitive.name == "gather":
        # `jnp.take` fills with NaN, a visible failure, but for integers with the lowest.
        is_silent = equation.params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS or (
            kind == "i" and equation.params["fill_value"] == np.iinfo(dtype).min
        )
    else:
        return Fault.NONE
    return Fault.INDEX if is_silent and kind in tuple("biufc") else Fault.NONE


def highest_starts(equation: Any) -> np.ndarray:
    """Of a gather or a scatter, for each entry along the last axis of its indices."""
    layout, shape = equation.params["dimension_numbers"], equation.invars[0].aval.shape
    if equation.primitive.name == "gather":
        sizes = equation.params["slice_sizes"]
        return np.array([shape[axis] - sizes[axis] for axis in layout.start_index_map])
    single = {*layout.inserted_window_dims, *layout.operand_batching_dims}
    windows = (equation.invars[2].aval.shape[axis] for axis in layout.update_window_dims)
    sizes = [1 if axis in single else next(windows) for axis in range(len(shape))]
    return np.array([shape[axis] - sizes[axis] for axis in layout.scatter_dims_to_operand_dims])


class Analysis:
    """Of a closed jaxpr, for inputs within these ranges.

    Attributes:
        suspects: The equations that might go wrong, by their ids.
        huge: The names of the operations that might get integers which floats cannot hold exactly.
    """

    def __init__(self, closed: Any, inputs: Sequence[Range | None]) -> None:
        self.suspects: dict[int, Any] = {}
        self.huge: set[str] = set()
        with np.errstate(all="ignore"):
            self.outputs = self._run(closed, inputs, True)[0]

    def _run(
        self, closed: Any, inputs: Sequence[Range | None], is_noted: bool
    ) -> tuple[list[Any], Callable[[Any], Any]]:
        """The ranges of the results, and a function that gives that of any variable."""
        jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        names, given = [*jaxpr.constvars, *jaxpr.invars], [*map(exactly, consts), *inputs]
        known = {id(name): _typed(name, each) for name, each in zip(names, given, strict=True)}

        def read(atom: Any) -> Any:
            return _typed(atom, exactly(atom.val)) if isinstance(atom, Literal) else known[id(atom)]

        for equation in jaxpr.eqns:
            operands = list(map(read, equation.invars))
            found = self._apply(equation, operands, is_noted)
            if is_noted and fault_of(equation) and _may_fail(equation, operands, found[0]):
                self.suspects[id(equation)] = equation
            if is_noted and called_jaxpr(equation) is None:
                pairs = zip(equation.invars, operands, strict=True)
                if any(_kind(v) == "i" and _size(each) > _EXACT_IN_FLOATS for v, each in pairs):
                    self.huge.add(equation.primitive.name)
            for variable, each in zip(equation.outvars, found, strict=True):
                known[id(variable)] = _typed(variable, each)
        return list(map(read, jaxpr.outvars)), read

    def _apply(self, equation: Any, inputs: list[Any], is_noted: bool) -> list[Any]:
        name, params, unknown = (
            equation.primitive.name,
            equation.params,
            [None] * len(equation.outvars),
        )
        if name_of(equation) in _DIVIDED and fault_of(equation):
            return [_DIVIDED[name_of(equation)](*inputs)]
        if (called := called_jaxpr(equation) or params.get("call_jaxpr")) is not None:
            is_open = not is_jax_own(inner_jaxprs(equation)[0]) or name_of(equation) in OPENED
            return self._run(called, inputs, is_noted and is_open)[0]
        if name == "cond":
            branches = [self._run(each, inputs[1:], is_noted)[0] for each in params["branches"]]
            return [functools.reduce(_hull, each) for each in zip(*branches, strict=True)]
        if name == "while" or (name == "scan" and scan_counts(equation)):
            return self._loop(equation, inputs, is_noted)
        is_followed = all(
            _kind(each) in "biu" or (_kind(each) == "f" and size_of(each) <= _MOST_FLOATS_FOLLOWED)
            for each in equation.outvars
        )
        if not is_followed or not all(map(size_of, [*equation.invars, *equation.outvars])):
            return unknown
        if name in ("argmax", "argmin"):
            return [Range(0, equation.invars[0].aval.shape[params["axes"][0]] - 1)]
        if name == "sort":
            return list(map(_overall, inputs))
        if name in ("max", "min", "clamp"):  # which bound even what is unknown
            inputs = [each or Range(-np.inf, np.inf) for each in inputs]
        if None in inputs or not (name in _RULES or name in MOVES):
            return unknown
        if name in _RULES:
            return [_RULES[name](equation, *inputs)]
        ends = [MOVES[name](params, *each) for each in zip(*inputs, strict=True)]
        pairs = zip(*ends, strict=True) if equation.primitive.multiple_results else [ends]
        return [
            Range(*(np.reshape(end, variable.aval.shape) for end in pair))
            for pair, variable in zip(pairs, equation.outvars, strict=True)
        ]

    def _loop(self, equation: Any, inputs: list[Any], is_noted: bool) -> list[Any]:
        """What grows is first let go, and then bounded again by the number of turns."""
        params = equation.params
        if equation.primitive.name == "scan":
            body, (start, count), skipped = params["jaxpr"], scan_counts(equation), 0
        else:
            body, skipped = params["body_jaxpr"], params["cond_nconsts"]
            start, count = skipped + params["body_nconsts"], len(equation.outvars)
        shared, first = inputs[skipped:start], inputs[start : start + count]
        rows = [
            each and Range(each.low.min(0, initial=np.inf), each.high.max(0, initial=-np.inf))
            for each in inputs[start + count :]
        ]
        carried = body.jaxpr.invars[len(shared) : len(shared) + count]

        def turn(carry: list[Any], is_noted: bool = False) -> tuple[list[Any], Any]:
            return self._run(body, [*shared, *carry, *rows], is_noted)

        carry = first
        while not all(stays := list(map(_holds, carry, turn(carry)[0]))):
            pairs = zip(carry, carried, stays, strict=True)
            carry = [each if is_kept else _typed(name, None) for each, name, is_kept in pairs]
        for _ in range(2):  # a sum of a counter needs the counter's range
            following, read = turn(carry)
            steps = [_step(body.jaxpr, *pair, read) for pair in enumerate(carried)]
            turns = params.get("length") or self._turns(equation, inputs, carry, steps)
            carry = [
                _typed(name, _after(begin, step, turns) or _hull(begin, end))
                for name, begin, step, end in zip(carried, first, steps, following, strict=False)
            ]
        if equation.primitive.name == "while":
            last = list(map(_hull, carry, turn(carry)[0]))
            self._run(params["cond_jaxpr"], [*inputs[:skipped], *last], is_noted)
        outputs = turn(carry, is_noted)[0]
        return [*map(_hull, first, outputs), *outputs[count:]]

    def _turns(self, equation: Any, inputs: list[Any], carry: list[Any], steps: list[Any]) -> float:
        """At most, of a `while` that ends when a counter reaches a limit."""
        if (test := equation.params.get("cond_jaxpr")) is None:
            return math.inf
        skipped, first = equation.params["cond_nconsts"], inputs[-len(carry) :]
        read = self._run(test, [*inputs[:skipped], *carry], False)[1]
        last = _source(test.jaxpr, test.jaxpr.outvars[0])
        for counter, begin, step in zip(test.jaxpr.invars[skipped:], first, steps, strict=True):
            is_counted = last and last.primitive.name == "lt" and last.invars[0] is counter
            if is_counted and _kind(counter) == "i" and step and np.min(step.low) >= 1:
                return max(np.max(read(last.invars[1]).high - begin.low), 1)
        return math.inf


def exactly(value: Any) -> Range | None:
    return between(value, value)


def between(low: Any, high: Any) -> Range | None:
    if getattr(getattr(low, "dtype", None), "kind", "f") not in tuple("biuf"):
        return None
    try:
        return Range(np.asarray(low, float), np.asarray(high, float))
    except TypeError:  # a key, a complex number, or a value that is itself being traced
        return None


def _kind(variable: Any) -> str:
    return getattr(getattr(variable.aval, "dtype", None), "kind", "?")


def _limits(variable: Any) -> Range:
    if _kind(variable) == "b":
        return Range(0.0, 1.0)
    kind = np.iinfo(variable.aval.dtype)
    return Range(float(kind.min), float(kind.max))


def _typed(variable: Any, found: Range | None) -> Any:
    """With the variable's shape. Integers that leave their type's range may land anywhere in it."""
    if _kind(variable) in "biu":
        limits = _limits(variable)
        if found is None or not _holds(limits, found):
            found = limits
    elif found is None or _kind(variable) != "f" or np.isnan(found.low + found.high * 0).any():
        return None
    return Range(*(np.broadcast_to(np.asarray(each, float), variable.aval.shape) for each in found))


def _holds(outer: Range | None, inner: Range | None) -> bool:
    if outer is None or inner is None:
        return outer is None
    return bool(np.all((outer.low <= inner.low) & (inner.high <= outer.high)))


def _hull(one: Range | None, other: Range | None) -> Range | None:
    return one and other and Range(np.minimum(one.low, other.low), np.maximum(one.high, other.high))


def _overall(found: Range | None) -> Any:
    return found and Range(np.min(found.low), np.max(found.high))


def _size(found: Range) -> float:
    return float(np.max(np.maximum(-found.low, found.high), initial=0))


def _source(jaxpr: Any, atom: Any) -> Any:
    return next((each for each in jaxpr.eqns if each.outvars and each.outvars[0] is atom), None)


def _step(body: Any, place: int, carried: Any, read: Callable[[Any], Any]) -> Range | None:
    """What each turn adds to a carried value, if that is all that it does to it."""
    last = _source(body, body.outvars[place])
    if last is None or last.primitive.name not in ("add", "sub"):
        return None
    left, right = last.invars
    if last.primitive.name == "sub":
        step = read(right) if left is carried else None
        return step and Range(-step.high, -step.low)
    return read(right) if left is carried else read(left) if right is carried else None


def _after(first: Range | None, step: Range | None, turns: float) -> Range | None:
    """At the start of any turn."""
    if first is None or step is None or turns == math.inf:
        return None
    down, up = np.minimum(step.low, 0), np.maximum(step.high, 0)
    return Range(first.low + (turns - 1) * down, first.high + (turns - 1) * up)


def _may_fail(equation: Any, inputs: list[Any], result: Range | None) -> bool:
    name, table = name_of(equation), equation.invars[0].aval
    if name in DIVISIONS:
        return bool(np.any((inputs[1].low <= 0) & (inputs[1].high >= 0)))
    if name == POWER:
        return not _holds(Range(0, MOST_EXPONENT), inputs[0])
    if name == "dynamic_slice":
        axes = zip(inputs[1:], equation.params["slice_sizes"], table.shape, strict=True)
        return any(size == 1 and not _holds(Range(0, n - 1), start) for start, size, n in axes)
    if fault_of(equation) == Fault.INDEX:
        return not _holds(Range(0, highest_starts(equation)), inputs[1])
    # As a float, the highest integer is rounded up to one that is too high.
    limits = _limits(equation.outvars[0])
    is_inside = _holds(Range(limits.low, np.nextafter(limits.high + 1, 0)), result)
    return not is_inside and bool(size_of(equation.outvars[0]))


def _corners(function: Callable[..., Any], one: Range, other: Range) -> Range:
    ends = [function(first, second) for first in one for second in other]
    return Range(functools.reduce(np.minimum, ends), functools.reduce(np.maximum, ends))


def _rising(function: Callable[..., Any]) -> Callable[..., Range]:
    """The rule for a function that never falls as any of its inputs rises."""
    return lambda _, *inputs: Range(*(function(*ends) for ends in zip(*inputs, strict=True)))


def _reduced(function: Callable[..., Any]) -> Callable[..., Range]:
    return lambda e, given: Range(*(function(end, axis=tuple(e.params["axes"])) for end in given))


def _power(given: Range, exponent: int) -> Range | None:
    if exponent < 0:
        return None
    base = given if exponent % 2 else _absolute(given)
    return Range(base.low**exponent, base.high**exponent)


def _absolute(given: Range) -> Range:
    return Range(
        np.maximum(np.maximum(given.low, -given.high), 0), np.maximum(-given.low, given.high)
    )


def _converted(equation: Any, given: Range) -> Range | None:
    kind = _kind(equation.outvars[0])
    if kind == "b":
        return _negated(_equal(given, Range(0, 0)))
    return given if kind == "f" else Range(np.trunc(given.low), np.trunc(given.high))


def _below(one: Range, other: Range) -> Range:
    return Range(one.high < other.low, one.low < other.high)


def _equal(one: Range, other: Range) -> Range:
    is_sure = (one.low == other.high) & (one.high == other.low) & (abs(one.low) < _EXACT_IN_FLOATS)
    return Range(is_sure, (one.low <= other.high) & (other.low <= one.high))


def _negated(given: Range) -> Range:
    return Range(1 - given.high, 1 - given.low)


def _selected(_: Any, which: Range, *cases: Range) -> Range:
    low, high = np.array(np.inf), np.array(-np.inf)
    for number, case in enumerate(cases):
        may_be = (which.low <= number) & (number <= which.high)
        low = np.where(may_be, np.minimum(low, case.low), low)
        high = np.where(may_be, np.maximum(high, case.high), high)
    return Range(low, high)


def _bits(equation: Any, one: Range, other: Range) -> Range | None:
    """`and`, `or` and `xor`, of numbers that are not negative."""
    name = equation.primitive.name
    if np.any(one.low < 0) or np.any(other.low < 0):
        return None
    if _kind(equation.outvars[0]) == "b" and name != "xor":
        return _rising(np.minimum if name == "and" else np.maximum)(equation, one, other)
    return Range(0, np.minimum(one.high, other.high) if name == "and" else one.high + other.high)


def _quotient(rounded: Callable[..., Any], one: Range, other: Range) -> Range | None:
    if np.any((other.low <= 0) & (other.high >= 0)):
        return None
    return _corners(lambda a, b: rounded(a / b), one, other)


def _remainder(one: Range, other: Range) -> Range:
    """Python's, which has the sign of the divisor."""
    is_itself = (one.low >= 0) & (one.high < other.low)
    low, high = np.minimum(other.low + 1, 0), np.maximum(other.high - 1, 0)
    return Range(np.where(is_itself, one.low, low), np.where(is_itself, one.high, high))


def _looked_up(equation: Any, table: Range, *starts: Range) -> Range:
    """Any entry of the table; of a list, any within the range of one index."""
    if table.low.ndim == 1 and size_of(equation.outvars[0]) == 1:
        first, last = np.clip(_overall(starts[0]), 0, len(table.low) - 1).astype(int)
        table = Range(*(end[first : last + 1] for end in table))
    may_fill = equation.params.get("mode") == lax.GatherScatterMode.FILL_OR_DROP
    if may_fill and not _holds(Range(0, highest_starts(equation)), starts[0]):
        return Range(-np.inf, np.inf)
    return _overall(table)


def _sum_of_products(equation: Any, one: Range, other: Range) -> Range:
    """By centres and radii, which is exact if either side is."""
    (summed, batched), left = equation.params["dimension_numbers"], list(range(one.low.ndim))
    right = list(range(len(left), len(left) + other.low.ndim))
    for ours, theirs in zip([*summed[0], *batched[0]], [*summed[1], *batched[1]], strict=True):
        right[theirs] = ours
    axes = [*batched[0], *(each for each in left + right if (each in left) != (each in right))]

    def product(first: np.ndarray, second: np.ndarray) -> Any:
        return np.einsum(first, left, second, right, axes)

    (a, da), (b, db) = (((low + high) / 2, (high - low) / 2) for low, high in (one, other))
    centre, radius = product(a, b), product(abs(a) + da, db) + product(da, abs(b))
    return Range(centre - radius, centre + radius)


def _added_at(equation: Any, table: Range, _: Range, added: Range) -> Range:
    down, up = np.minimum(added.low, 0).sum(), np.maximum(added.high, 0).sum()
    return Range(table.low + down, table.high + up)


def _counted(equation: Any) -> Range:
    shape, axis = equation.params["shape"], equation.params["dimension"]
    numbers = np.arange(shape[axis]).reshape(-1, *[1] * (len(shape) - 1 - axis))
    return Range(numbers, numbers)


def _running_sum(equation: Any, given: Range) -> Range:
    axis = equation.params["axis"]
    order = (slice(None),) * axis + (slice(None, None, -1 if equation.params["reverse"] else 1),)
    return Range(*(np.cumsum(end[order], axis)[order] for end in given))


def _product(equation: Any, given: Range) -> Range:
    axes = equation.params.get("axes", (equation.params.get("axis"),))
    most = np.prod(np.maximum(_absolute(given).high, 1), axes, keepdims="axis" in equation.params)
    return Range(-most * np.any(given.low < 0), most)


def _shifted(sign: int) -> Callable[..., Range | None]:
    def rule(_: Any, given: Range, bits: Range) -> Range | None:
        if np.any(bits.low < 0):
            return None
        return _corners(lambda a, b: np.floor(a * 2.0 ** (sign * b)), given, bits)

    return rule


_DIVIDED: dict[str, Callable[..., Range | None]] = {
    "div": functools.partial(_quotient, np.trunc),
    "floor_divide": functools.partial(_quotient, np.floor),
    "rem": lambda one, other: Range(-_size(other) * (one.low < 0), _size(other) * (one.high > 0)),
    "remainder": _remainder,
}
_RULES: dict[str, Callable[..., Range | None]] = {
    "abs": lambda _, given: _absolute(given),
    "add": _rising(np.add),
    "and": _bits,
    "ceil": _rising(np.ceil),
    "clamp": _rising(lambda low, value, high: np.minimum(np.maximum(value, low), high)),
    "convert_element_type": _converted,
    "copy": lambda _, given: given,
    "cumprod": _product,
    "cumsum": _running_sum,
    "div": lambda e, one, other: (
        _quotient(np.positive, one, other) if _kind(e.outvars[0]) == "f" else None
    ),
    "dot_general": _sum_of_products,
    "dynamic_slice": _looked_up,
    "dynamic_update_slice": lambda _, table, new, *starts: _hull(table, _overall(new)),
    "eq": lambda _, one, other: _equal(one, other),
    "floor": _rising(np.floor),
    "gather": _looked_up,
    "ge": lambda _, one, other: _negated(_below(one, other)),
    "gt": lambda _, one, other: _below(other, one),
    "integer_pow": lambda e, given: _power(given, e.params["y"]),
    "iota": _counted,
    "le": lambda _, one, other: _negated(_below(other, one)),
    "lt": lambda _, one, other: _below(one, other),
    "max": _rising(np.maximum),
    "min": _rising(np.minimum),
    "mul": lambda _, one, other: _corners(np.multiply, one, other),
    "ne": lambda _, one, other: _negated(_equal(one, other)),
    "neg": lambda _, given: Range(-given.high, -given.low),
    "or": _bits,
    "pad": lambda _, given, fill: _hull(_overall(given), fill),
    "reduce_max": _reduced(np.max),
    "reduce_min": _reduced(np.min),
    "reduce_prod": _product,
    "reduce_sum": _reduced(np.sum),
    "round": lambda _, given: Range(np.ceil(given.low - 0.5), np.floor(given.high + 0.5)),
    "scatter": lambda _, table, at, new: _hull(table, _overall(new)),
    "scatter-add": _added_at,
    "select_n": _selected,
    "shift_left": _shifted(1),
    "shift_right_arithmetic": _shifted(-1),
    POWER: lambda e, given, bits: None if np.any(given.low < 0) else _shifted(-1)(e, given, bits),
    "sign": _rising(np.sign),
    "square": lambda _, given: _power(given, 2),
    "stop_gradient": lambda _, given: given,
    "sub": lambda _, one, other: Range(one.low - other.high, one.high - other.low),
    "xor": _bits,
}
