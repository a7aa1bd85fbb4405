"""Calling a user's function in the precision that it was written for.

Our programs have float64 on. For most functions that only adds digits, but `jax.random` then draws
other numbers, and a loop that carries float32 may not trace at all. Such a function is traced with
float64 off, as its user calls it.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.extend.core import Jaxpr

from jaxga._compiler.jaxprs import equations, is_key
from jaxga._compiler.trace import Trace

Returned = TypeVar("Returned")


def has_float64() -> bool:
    """Whether the calling thread has it on."""
    return bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]


def in_float32(function: Callable[..., Returned], *arguments: object) -> Returned:
    """`function(*arguments)`, as for a caller who has float64 off."""
    with jax.enable_x64(False):
        narrow = jax.tree.map(_narrow_type, arguments)
    arguments = jax.tree.map(
        lambda each, kind: each.astype(kind) if kind else each, arguments, narrow
    )
    with jax.enable_x64(False):
        return function(*arguments)


def _narrow_type(leaf: object) -> str:
    """Empty for a leaf that stays as it is."""
    if isinstance(leaf, jax.Array) and not is_key(leaf):
        return jax.dtypes.canonicalize_dtype(leaf.dtype).name
    return ""


def needs_float32(trace: Callable[[bool], Trace], own_keys: int = 0) -> bool:
    """`trace(is_float32)` traces the function. Ask in the user's mode.

    Draws from `own_keys`, the keys that we pass for noise, mean the same in either precision.
    """
    if has_float64():
        return False
    try:
        if not _has_fixed_draws(trace(False).jaxpr, own_keys):
            return False
    except Exception:  # if it fails in both, the caller meets the error again
        pass
    try:
        trace(True)
    except Exception:
        return False
    return True


def _has_fixed_draws(jaxpr: Jaxpr, own_keys: int) -> bool:
    every = list(equations(jaxpr))
    names = {each.primitive.name for each in every}
    has_wide_draws = "random_gamma" in names or any(
        each.primitive.name == "random_bits" and each.params["bit_width"] == 64 for each in every
    )
    keys = sum(is_key(each.aval) for each in (*jaxpr.constvars, *jaxpr.invars))
    return has_wide_draws and (keys > own_keys or bool(names & {"random_seed", "random_wrap"}))
