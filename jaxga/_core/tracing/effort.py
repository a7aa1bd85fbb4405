"""What a trace says about the work in a user's function."""

import collections
from typing import Any

from jaxga._core.tracing.jaxprs import (
    equations,
    inner_jaxprs,
    is_library_call,
    size_of,
    terms_of_product,
)

_SLOW = {"div", "sqrt", "rsqrt", "pow", "exp", "exp2", "expm1", "log", "log1p", "logistic", "erf"}
_SLOW |= {"sin", "cos", "tan", "tanh", "sinh", "cosh", "atan2"}
# About a microsecond in all, and enough in each operation to outweigh starting it.
_DEAR_ELEMENTS, _DEAR_ELEMENTS_EACH = 5000, 100


def has_loops(jaxpr: Any) -> bool:
    """Loops inside JAX's own functions, such as `jnp.searchsorted`, do not count."""
    own = (each for each in jaxpr.eqns if not is_library_call(each))
    return any(
        each.primitive.name in ("scan", "while") or any(map(has_loops, inner_jaxprs(each)))
        for each in own
    )


def is_dear(jaxpr: Any) -> bool:
    """Whether a call's time goes into long arrays, so that it pays to leave any row out."""
    elements, operations = _work(jaxpr)
    return elements >= max(_DEAR_ELEMENTS, _DEAR_ELEMENTS_EACH * operations)


def _work(jaxpr: Any) -> tuple[float, int]:
    """Roughly how many numbers are computed, in units of an addition, by how many operations."""
    elements, operations = 0.0, 0
    for equation in jaxpr.eqns:
        turns = equation.params.get("length", 10 if equation.primitive.name == "while" else 1)
        for inner_elements, inner_operations in map(_work, bodies := inner_jaxprs(equation)):
            elements += turns * inner_elements
            operations += turns * inner_operations
        if not bodies:
            each = max(terms_of_product(equation) / 4, 8 if _is_slow(equation) else 1)
            elements += each * sum(map(size_of, equation.outvars))
            operations += 1
    return elements, operations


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
