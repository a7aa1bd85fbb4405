"""What a trace says about the work in a user's function."""

import collections
from typing import Any

from jaxga._core.tracing.jaxprs import equations, inner_jaxprs, is_library_call

_DEAR = {"div", "sqrt", "rsqrt", "pow", "exp", "exp2", "expm1", "log", "log1p", "logistic", "erf"}
_DEAR |= {"sin", "cos", "tan", "tanh", "sinh", "cosh", "atan2"}


def has_loops(jaxpr: Any) -> bool:
    """Loops inside JAX's own functions, such as `jnp.searchsorted`, do not count."""
    own = (each for each in jaxpr.eqns if not is_library_call(each))
    return any(
        each.primitive.name in ("scan", "while") or any(map(has_loops, inner_jaxprs(each)))
        for each in own
    )


def ends_of_steps(jaxpr: Any) -> set[int]:
    """The ids of the variables at which XLA is likely to end one kernel and begin the next.

    It fuses a dear result that is used twice, but seldom a second one that rests on the first, as
    in a few turns of Newton's method.
    """
    uses = collections.Counter(
        atom for equation in jaxpr.eqns for atom in set(map(id, equation.invars))
    )
    ends, dear, shared = set[int](), set[int](), set[int]()
    for equation in jaxpr.eqns:
        inputs = set(map(id, equation.invars))
        is_dear = _is_dear(equation) or not dear.isdisjoint(inputs)
        follows_shared = not shared.isdisjoint(inputs)
        for output in map(id, equation.outvars if is_dear else ()):
            if uses[output] > 1 and follows_shared:
                ends.add(output)
                continue
            dear.add(output)
            if uses[output] > 1 or follows_shared:
                shared.add(output)
        if not is_library_call(equation):
            ends.update(*map(ends_of_steps, inner_jaxprs(equation)))
    return ends


def _is_dear(equation: Any) -> bool:
    inside = (each for inner in inner_jaxprs(equation) for each in equations(inner))
    return any(each.primitive.name in _DEAR for each in (equation, *inside))
