"""The user's `data` as a pytree: numbers are traced, everything else is compiled in."""

from typing import Any

import jax
import numpy as np

from jaxga._core.component import Component, static
from jaxga._core.held import Held


class Constant(Component):
    """A string or another object that JAX cannot hold."""

    held: Held = static()


def as_tree(data: Any, dtype: Any) -> Any:
    """`data` with its numbers as NumPy arrays, floats at the precision of the run."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer):
            return leaf
        is_table = hasattr(leaf, "columns")  # a data frame is indexed by name
        if isinstance(leaf, int | float | complex | list) or hasattr(leaf, "__array__"):
            _refuse_hidden_entries(leaf)
            array = np.asarray(leaf)
            if array.dtype.kind in "biufc" and not isinstance(leaf, bool) and not is_table:
                precise = {"f": dtype, "c": np.result_type(dtype, np.complex64)}
                return array.astype(precise.get(array.dtype.kind, array.dtype), copy=False)
        return Constant(Held(leaf))

    return jax.tree.map(convert, data, is_leaf=_is_number_list)


def _refuse_hidden_entries(leaf: Any) -> None:
    """JAX knows no masks. A NaN under one may stay, since it cannot pass for a value."""
    if np.ma.is_masked(leaf) and not np.isnan(leaf.data[leaf.mask].astype(complex)).all():
        raise ValueError(
            "the data hold a masked array, and compiled code would use its hidden entries; pass "
            "array.compressed(), or array.filled(0) together with its mask"
        )


def _is_series(leaf: Any) -> bool:
    return hasattr(leaf, "iloc") and np.ndim(leaf) == 1


def has_own_labels(leaf: Any) -> bool:
    """Whether it is a pandas Series in which `leaf[0]` is not simply the first entry."""
    is_numbered = _is_series(leaf) and leaf.index.dtype.kind in "iuf"
    return is_numbered and not np.array_equal(leaf.index, np.arange(len(leaf)))


def for_plain_call(data: Any, dtype: Any) -> Any:
    """`data` as the objective gets it, safe from changes, except that a Series stays a Series."""

    def convert(leaf: Any) -> Any:
        if _is_series(leaf):
            return leaf.copy()
        converted = as_given(as_tree(leaf, dtype))
        if isinstance(converted, np.ndarray):
            converted = converted.view()
            converted.flags.writeable = False
        return converted

    return jax.tree.map(convert, data, is_leaf=_is_number_list)


def given_leaves(data: Any) -> list[Any]:
    """The parts of `data` that `as_tree` turns into arrays, in the same order."""
    leaves = jax.tree.leaves(data, is_leaf=_is_number_list)
    return [leaf for leaf in leaves if not isinstance(as_tree(leaf, float), Constant)]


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
