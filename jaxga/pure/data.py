"""The user's `data` as a pytree: numbers are traced, everything else is compiled in."""

from typing import Any

import jax
import numpy as np

from jaxga.component import Component, static
from jaxga.snapshot import Snapshot


class Constant(Component):
    """A string or another object that JAX cannot hold."""

    held: Snapshot = static()


def as_tree(data: Any, dtype: Any) -> Any:
    """`data` with its numbers as NumPy arrays, floats at the precision of the run."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer):
            return leaf
        is_table = hasattr(leaf, "columns")  # a data frame is indexed by name
        if isinstance(leaf, int | float | complex | list) or hasattr(leaf, "__array__"):
            array = np.asarray(leaf)
            if array.dtype.kind in "biufc" and not isinstance(leaf, bool) and not is_table:
                precise = {"f": dtype, "c": np.result_type(dtype, np.complex64)}
                return array.astype(precise.get(array.dtype.kind, array.dtype), copy=False)
        return Constant(Snapshot(leaf))

    return jax.tree.map(convert, data, is_leaf=_is_number_list)


def _is_number_list(node: Any) -> bool:
    if not isinstance(node, list) or not node:
        return False
    if all(isinstance(member, int | float | complex | np.number) for member in node):
        return True
    return all(map(_is_number_list, node)) and len({np.shape(member) for member in node}) == 1


def as_given(tree: Any) -> Any:
    """Undo the wrapping of constants."""
    return jax.tree.map(
        lambda leaf: leaf.held.value if isinstance(leaf, Constant) else leaf,
        tree,
        is_leaf=lambda node: isinstance(node, Constant),
    )
