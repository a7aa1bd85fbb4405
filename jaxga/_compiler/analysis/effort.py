"""What a trace says about the work in a user's function."""

import collections
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxga._compiler.jaxprs import (
    calls_back,
    equations,
    has_matrices,
    inner_jaxprs,
    is_library_call,
    is_loop,
    matrix_work,
    size_of,
    terms_of_product,
)
from jaxga._kernels.arrays import LANES

_SLOW = {"div", "sqrt", "rsqrt", "pow", "exp", "exp2", "expm1", "log", "log1p", "logistic", "erf"}
_SLOW |= {"sin", "cos", "tan", "tanh", "sinh", "cosh", "atan2"}
# Work is counted in additions, of which about 5,000 take a microsecond.
_DEAR = 2500
# What it takes to start an operation, given that most are fused; a call of LAPACK; and an FFT.
_TO_START, _TO_CALL, _TO_PLAN = 60, 2500, 15
# The changed rows in a usual generation of an algorithm with spare ones.
_USUAL_ROWS = 16
_USUAL_TURNS = 10
_SMALL_PRODUCT = 1024
# Outside a program JAX compiles each kind of operation by itself, which takes some 15 ms.
_MOST_KINDS_OF_OPERATION, _MOST_OPERATIONS = 30, 300


class Work(NamedTuple):
    """Of one call under `vmap`, roughly.

    Attributes:
        each: For each row.
        once: For the whole block of rows.
        narrow: The part of `each` that is in loops over arrays too short to fill a vector.
    """

    each: float
    once: float
    narrow: float


def users_loops(jaxpr: Any) -> Iterator[Any]:
    """The outermost ones. Those in JAX's functions, such as `jnp.searchsorted`, do not count."""
    for equation in jaxpr.eqns:
        if is_loop(equation):
            yield equation
        elif not is_library_call(equation):
            for inner in inner_jaxprs(equation):
                yield from users_loops(inner)


def rows_at_once(jaxpr: Any, has_spare_rows: bool) -> int:
    """How many changed rows a CPU had best evaluate together; 0 for all, changed or not."""
    work = work_of(jaxpr)
    if work.each < _DEAR:
        return 0
    if work.narrow > work.each / 2:  # two vectors hide each other's latency, and fit the registers
        return 2 * LANES
    if not has_spare_rows:
        return 0
    # The last block is half empty on average, which weighs against starting more of them.
    best = math.sqrt(2 * _USUAL_ROWS * work.once / work.each)
    return min(2 ** round(math.log2(max(best, 2))), _USUAL_ROWS)


def work_of(jaxpr: Any, is_in_loop: bool = False) -> Work:
    each = once = narrow = 0.0
    for equation in jaxpr.eqns:
        turns = equation.params.get("length", _USUAL_TURNS) if is_loop(equation) else 1
        bodies = inner_jaxprs(equation)
        if equation.primitive.name == "custom_linear_solve":  # the others serve its derivatives
            bodies = [equation.params["jaxprs"].solve]
        is_inside = is_in_loop or (is_loop(equation) and not any(map(_calls_library, bodies)))
        parts = [work_of(body, is_inside) for body in bodies]
        for part in parts or [_work_of_one(equation, is_in_loop)]:
            each, once = each + turns * part.each, once + turns * part.once
            narrow += turns * part.narrow
    return Work(each, once, narrow)


def is_small_product(equation: Any) -> bool:
    """Whether it is a matrix product that XLA can write out as a sum."""
    if equation.primitive.name != "dot_general" or equation.outvars[0].aval.dtype.kind != "f":
        return False
    return size_of(equation.outvars[0]) * terms_of_product(equation) <= _SMALL_PRODUCT


def _calls_library(jaxpr: Any) -> bool:
    """A loop that does cannot be one kernel, so each of its operations is started in each turn."""
    return any(
        each.primitive.name in ("fft", "sort")
        or matrix_work(each)[1]
        or (terms_of_product(each) and not is_small_product(each))
        for each in equations(jaxpr)
    )


def _work_of_one(equation: Any, is_in_loop: bool) -> Work:
    size, name = max(map(size_of, equation.outvars), default=0), equation.primitive.name
    batch, multiplications = matrix_work(equation)
    if multiplications:
        return Work(math.prod(batch) * (_TO_CALL + multiplications), _TO_CALL, 0)
    if name == "fft":
        length = math.prod(equation.params["fft_lengths"])
        return Work(2 * size * math.log2(length + 1), _TO_CALL + _TO_PLAN * length, 0)
    if name == "sort":
        return Work(30 * size * math.log2(size + 1), _TO_CALL, 0)
    each = size * max(terms_of_product(equation) / 2, 8 if _is_slow(equation) else 1)
    return Work(each, _TO_START * (not is_in_loop), each * (is_in_loop and size < 4 * LANES))


def ends_of_steps(jaxpr: Any) -> set[int]:
    """The ids of the variables at which XLA is likely to end one kernel and begin the next.

    It fuses a slow result that is used twice, but seldom a second one that rests on the first, as
    in a few turns of Newton's method.
    """
    uses = collections.Counter(
        atom for equation in jaxpr.eqns for atom in set(map(id, equation.invars))
    )
    ends, slow, shared = set[int](), set[int](), set[int]()
    for equation in jaxpr.eqns:
        inputs = set(map(id, equation.invars))
        is_slow = _is_slow(equation) or not slow.isdisjoint(inputs)
        follows_shared = not shared.isdisjoint(inputs)
        for output in map(id, equation.outvars if is_slow else ()):
            if uses[output] > 1 and follows_shared:
                ends.add(output)
                continue
            slow.add(output)
            if uses[output] > 1 or follows_shared:
                shared.add(output)
        if not is_library_call(equation):
            ends.update(*map(ends_of_steps, inner_jaxprs(equation)))
    return ends


def _is_slow(equation: Any) -> bool:
    inside = (each for inner in inner_jaxprs(equation) for each in equations(inner))
    return any(each.primitive.name in _SLOW for each in (equation, *inside))


def is_short(jaxpr: Any) -> bool:
    """Whether to call the function as plain Python, operation by operation."""
    kinds = {(each.primitive, *(v.aval.str_short() for v in each.invars)) for each in jaxpr.eqns}
    has_bodies = any(inner_jaxprs(each) and not is_library_call(each) for each in jaxpr.eqns)
    is_small = len(kinds) <= _MOST_KINDS_OF_OPERATION and len(jaxpr.eqns) <= _MOST_OPERATIONS
    calls_library = has_matrices(jaxpr)  # only a program keeps LAPACK from hanging
    return (
        is_small
        and not calls_library
        and not has_bodies
        and not (jaxpr.effects or calls_back(jaxpr))
    )
