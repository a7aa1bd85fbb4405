"""Proving from two traces that a model works point by point.

The traces are for different numbers of points, so the axis of the points is the one whose length
differs. If every operation carries that axis through whole, no point can affect another; and if all
else is equal, their number does not matter. Whatever is not known to do that counts against it.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import Literal

from jaxga._compiler.jaxprs import ELEMENTWISE, inner_jaxprs, is_key

_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}
_CALLS |= {"cond", "scan", "while"}
# Used along the points, each of these would lose that axis or change its length.
_KEEP_ORDER = {"broadcast_in_dim", "concatenate", "dot_general", "dynamic_slice", "slice", "split"}
_KEEP_ORDER |= {"squeeze", "stack", "transpose", "unstack", "argmax", "argmin", "reshape", "gather"}
_KEEP_ORDER |= {f"reduce_{each}" for each in ("and", "max", "min", "or", "prod", "sum")}
_KEEP_ORDER |= ELEMENTWISE | {"bitcast_convert_type", "eq_to", "le_to", "lt_to"}
_SHAPES = {"shape", "new_sizes", "limit_indices", "slice_sizes"}
_UNEVEN = -1


def is_pointwise(first: Any, second: Any, lengths: tuple[int, int]) -> bool:
    """Of two closed jaxprs, whose results have the points along their only axis, or have none."""
    are_same = len(first.consts) == len(second.consts) and all(
        map(_is_same, first.consts, second.consts)
    )
    return are_same and _Pair(lengths).agree(first.jaxpr, second.jaxpr)


def _is_same(one: Any, other: Any) -> bool:
    if one is other:
        return True
    if hasattr(one, "dtype") and is_key(one):
        return bool(one.shape == other.shape and (one == other).all())
    return np.array_equal(one, other, equal_nan=True)


class _Pair:
    def __init__(self, lengths: tuple[int, int]) -> None:
        self._lengths = lengths

    def agree(self, first: Any, second: Any) -> bool:
        return first is second or (
            len(first.eqns) == len(second.eqns)
            and all(axis is None for axis in self._axes(first.constvars, second.constvars))
            and _have_same_literals(first.outvars, second.outvars)
            and all(map(self._carries_points, first.eqns, second.eqns))
        )

    def _carries_points(self, one: Any, other: Any) -> bool:
        name = one.primitive.name
        if one.primitive is not other.primitive or not _have_same_literals(
            one.invars, other.invars
        ):
            return False
        given, made = self._axes(one.invars, other.invars), self._axes(one.outvars, other.outvars)
        has_points = any(axis is not None for axis in given + made)
        if _UNEVEN in given + made:
            return False
        if bodies := inner_jaxprs(one):
            is_known = name in _CALLS or not has_points
            has_same_turns = one.params.get("length") == other.params.get("length")
            return is_known and has_same_turns and all(map(self.agree, bodies, inner_jaxprs(other)))
        if any(other.params[key] != each for key, each in one.params.items() if key not in _SHAPES):
            return False
        if not has_points:
            return True
        if name not in _KEEP_ORDER or None in made:
            return False
        if name == "gather":  # a lookup for each point, or some columns of each
            return given[0] is None or given[1] is None
        if name == "reshape":
            return one.params["dimensions"] is None and math.prod(
                one.invars[0].aval.shape[: given[0]]
            ) == math.prod(one.outvars[0].aval.shape[: made[0]])
        return True

    def _axes(self, ones: Sequence[Any], others: Sequence[Any]) -> list[int | None]:
        return list(map(self._axis, ones, others))

    def _axis(self, one: Any, other: Any) -> int | None:
        """That of the points; None if the shapes are equal."""
        shapes = getattr(one.aval, "shape", ()), getattr(other.aval, "shape", ())
        if shapes[0] == shapes[1]:
            return None
        pairs = list(zip(*shapes, strict=False))
        differing = [pair for pair in pairs if pair[0] != pair[1]]
        is_even = len(shapes[0]) == len(shapes[1]) and differing == [self._lengths]
        return pairs.index(self._lengths) if is_even else _UNEVEN


def _have_same_literals(ones: Sequence[Any], others: Sequence[Any]) -> bool:
    return len(ones) == len(others) and all(
        isinstance(one, Literal) == isinstance(other, Literal)
        and (not isinstance(one, Literal) or _is_same(one.val, other.val))
        for one, other in zip(ones, others, strict=True)
    )
