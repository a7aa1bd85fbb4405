"""The custom selection and death functions of `sl_cah` and `dt_cah`, as operators."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import operators as ops


class Handle:
    """Calls `f(region, size, age, mfit, fit)`, or the same with a key first, and checks its list.

    A function that takes a key and draws only from it is compiled. Any other is called as plain
    Python in each generation, so it may draw with NumPy; its key is then a seed.

    Attributes:
        share: For a death handle, the share of the members that it must name.
        fault: What went wrong in a call, which compiled code can only report as its own failure.
    """

    def __init__(self, name: str, function: Any, share: float | None = None) -> None:
        if not callable(function):
            raise ValueError(f"GAP.{name} must be a function f(region, size, age, mfit, fit)")
        self.name, self.function, self.share = name, function, share
        self.takes_key = accepts(function, 6)
        self.fault: Exception | None = None
        self.__name__ = "custom"
        # Made once, so that every trace holds the very same callbacks.
        self._on_host, self._checked = self._call_on_host, self._require_members

    def __call__(self, key: Array, fitness: Array, wanted: Any, context: ops.Context) -> Array:
        members, rows = context.population, wanted if isinstance(wanted, int) else len(wanted)
        size = rows if self.share is None else round(self.share * rows)
        facts = members.age, -members.objectives.T, fitness
        if self.takes_key and _is_compilable(self._listed, key, context.region + 1, size, *facts):
            listed = self._listed(key, context.region + 1, size, *facts)
            jax.debug.callback(self._checked, listed, len(fitness))
        else:
            seed = jax.random.bits(key, dtype=jnp.uint32)
            like = jax.ShapeDtypeStruct((size,), jnp.int32)
            # Floats travel as pairs of words, since a callback may not be in 64-bit mode.
            words = [jax.lax.bitcast_convert_type(a.astype(float), jnp.uint32) for a in facts[1:]]
            arguments = seed, context.region + 1, size, members.age, *words
            listed = jax.pure_callback(self._on_host, like, *arguments, vmap_method="sequential")
        return jnp.pad(listed, (0, rows - size), constant_values=len(fitness))

    def _listed(self, key: Any, region: Any, size: int, *facts: Any) -> Any:
        returned = self.function(*[key] * self.takes_key, region, size, *facts)
        listed = (jnp if isinstance(key, jax.Array) else np).ravel(
            returned if hasattr(returned, "shape") else np.asarray(returned)
        )
        is_whole = listed.dtype.kind in "iu" or (
            isinstance(listed, np.ndarray) and listed.dtype.kind == "f" and np.all(listed % 1 == 0)
        )
        if len(listed) < size or not is_whole:
            raise ValueError(
                f"GAP.{self.name} must return {size} integer indices, "
                f"got {len(listed)} of type {listed.dtype}"
            )
        return listed[:size].astype(np.int32)

    def _call_on_host(self, seed: Any, region: Any, size: Any, age: Any, *words: Any) -> np.ndarray:
        mfit, fit = (np.array(each).view(np.float64)[..., 0] for each in words)
        try:
            listed = self._listed(int(seed), int(region), int(size), np.array(age), mfit, fit)
        except Exception as error:
            self.fault = error
            raise
        self._require_members(listed, len(fit))
        return np.asarray(listed)

    def _require_members(self, listed: Any, members: Any) -> None:
        listed, members = np.asarray(listed), int(members)
        if len(stray := listed[(listed < 0) | (listed >= members)]):
            self.fault = ValueError(
                f"GAP.{self.name} returned the index {stray[0]}, but the members of a region are "
                f"numbered from 0 to {members - 1}"
            )
            raise self.fault


def accepts(function: Callable[..., Any], count: int) -> bool:
    """Whether a function can be called with this many arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # it shows no signature
        pass
    return True


def _is_compilable(function: Any, key: Array, region: Array, size: int, *facts: Array) -> bool:
    """Whether it can be traced, and gives the same program and numbers each time."""

    def traced() -> tuple[str, list[bytes]]:
        found = jax.make_jaxpr(lambda k, r, *rest: function(k, r, size, *rest))(key, region, *facts)
        return str(found), [np.asarray(each).tobytes() for each in found.consts]

    try:
        return traced() == traced() == traced()
    except Exception:  # plain Python will show any real fault
        return False
