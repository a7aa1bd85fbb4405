"""Computing many single numbers in one kernel.

XLA's CPU backend gives each result a kernel of its own, and calling one costs more than a line of
scalar arithmetic. Results that are entries of one vector share a kernel.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels.arrays import Tree, on_cpu

_Bundle = tuple[Array | None, list[Any]]


def while_loop(goes_on: Callable[[Tree], Array], body: Callable[[Tree], Tree], first: Tree) -> Tree:
    """`lax.while_loop`, with all the single numbers that it carries in one vector."""

    def bundled(first: Tree) -> Tree:
        last = lax.while_loop(
            lambda carry: goes_on(_unbundled(carry, first)),
            lambda carry: _bundled(body(_unbundled(carry, first))),
            _bundled(first),
        )
        return _unbundled(last, first)

    return on_cpu(bundled, lambda first: lax.while_loop(goes_on, body, first), first)


def _bundled(tree: Any) -> _Bundle:
    leaves = list(map(jnp.asarray, jax.tree.leaves(tree)))
    words = [_as_word(leaf.reshape(())) for leaf in leaves if _is_single(leaf)]
    others = [leaf for leaf in leaves if not _is_single(leaf)]
    if not words:
        return None, others
    # XLA would not fuse the arithmetic into a concatenation of so many parts.
    vector = lax.broadcast(words[0], (len(words),))
    for place, word in enumerate(words[1:], 1):
        vector = lax.select(
            np.arange(len(words)) == place, lax.broadcast(word, vector.shape), vector
        )
    return vector, others


def _unbundled(bundle: _Bundle, like: Tree) -> Tree:
    vector, others = bundle
    places, rest = iter(range(0 if vector is None else len(vector))), iter(others)

    def restored(leaf: Array) -> Array:
        if vector is None or not _is_single(leaf):
            return next(rest)
        word = lax.index_in_dim(vector, next(places), keepdims=True)
        return lax.reshape(_from_word(word, leaf.dtype), leaf.shape)

    return jax.tree.map(lambda leaf: restored(jnp.asarray(leaf)), like)


def _is_single(leaf: Array) -> bool:
    return leaf.size == 1 and getattr(leaf.dtype, "kind", "") in ("b", "i", "u", "f")


def _as_word(number: Array) -> Array:
    if number.dtype.kind == "f":
        number = lax.bitcast_convert_type(number, f"int{8 * number.dtype.itemsize}")
    return lax.convert_element_type(number, jnp.int64)


def _from_word(word: Array, dtype: Any) -> Array:
    if dtype.kind != "f":
        return lax.convert_element_type(word, dtype)
    bits = lax.convert_element_type(word, f"int{8 * dtype.itemsize}")
    return lax.bitcast_convert_type(bits, dtype)
