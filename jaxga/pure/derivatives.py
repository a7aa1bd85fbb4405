"""Exact derivatives of a compiled objective and of its constraints."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxga._core.modes import usual_jax
from jaxga._core.tracing.jaxprs import equations, shape_of
from jaxga.problem.space import Space
from jaxga.pure.objective import Objective

# Forward mode costs one pass for each gene, and reverse mode one for each value returned.
_MOST_GENES_FORWARD = 300
_TRANSFORMS = {"reverse": jax.jacrev, "forward": jax.jacfwd}
_KNOWN: dict[tuple[str, int], str] = {}


def derivative_mode(objective: Objective, space: Space) -> str:
    """How JAX can differentiate the functions: "reverse", "forward", or "" for not at all."""
    trace = objective.trace(space).trace
    if objective.context or any("callback" in each.params for each in equations(trace.jaxpr)):
        return ""
    key = trace.fingerprint.text, space.size
    if key not in _KNOWN:
        modes = ["reverse", "forward"][: 1 + (space.size <= _MOST_GENES_FORWARD)]
        modes = modes[::-1] if objective.constraint_count >= space.size else modes
        _KNOWN[key] = next((mode for mode in modes if _works(mode, objective, space)), "")
    return _KNOWN[key]


def _works(mode: str, objective: Objective, space: Space) -> bool:
    shapes = jax.tree.map(shape_of, (objective, space, space.low))
    try:
        with usual_jax():
            jax.eval_shape(functools.partial(linearised, mode, 0), *shapes)
    except Exception:  # JAX has no one error for an operation without a rule
        return False
    return True


def linearised(
    mode: str, focus: int | None, objective: Objective, space: Space, genes: Array
) -> tuple[Array, Array]:
    """The cost and each constraint at one point, and their slopes along each gene.

    Without a `focus` the cost is left out.
    """

    def numbers(genes: Array) -> tuple[Array, Array]:
        found = objective(space, _decoded(space, genes)[None], None)
        parts: list[Any] = [found.excess[0]] if objective.is_constrained else []
        if focus is not None:
            parts.insert(0, found.fun[0, focus, None] * objective.signs[focus])
        return (jnp.concatenate(parts),) * 2

    slopes, values = _TRANSFORMS[mode](numbers, has_aux=True)(genes.astype(space.dtype))
    return values, slopes.astype(float)


def _decoded(space: Space, genes: Array) -> Array:
    """Just inside the cube: on a bound `decode` gives the bound itself, whose slope is 0."""
    edge = 8 * jnp.finfo(genes.dtype).eps
    return space.decode(genes + jax.lax.stop_gradient(jnp.clip(genes, edge, 1 - edge) - genes))
