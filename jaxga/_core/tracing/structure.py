"""The structure of a pytree as text, with the users' objects in it left nameless."""

import functools
from typing import Any

import jax
import numpy as np

from jaxga._core.held import Held, digest

_PLAIN = (type(None), bool, int, float, str, np.dtype)
_name = functools.cache(str)  # NumPy takes long to name a type


class Structure:
    """Describes pytrees. What a user's object does is not in the text; only tracing can tell.

    Attributes:
        nodes: The structure of every part that was met, handles included, in a fixed order.
        has_objects: Whether any of the users' objects was met.
    """

    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.has_objects = False

    def of_tree(self, tree: Any) -> str:
        leaves, structure = jax.tree.flatten(tree)
        return self._node(structure) + " ".join(map(self._leaf, leaves))

    def _node(self, structure: Any) -> str:
        described = structure.node_data()
        if described is None:
            return "*"
        self.nodes.append(structure)
        kind, static = described
        name = f"{kind.__module__}.{kind.__qualname__}"
        if not name.startswith(("jaxga.", "builtins.")):
            name, self.has_objects = "?", True
        children = ",".join(map(self._node, structure.children()))
        return f"{name}[{self._static(static)}]({children})"

    def _static(self, value: Any) -> str:
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, tuple | list):
            return f"({','.join(map(self._static, value))})"
        if isinstance(value, jax.tree_util.PyTreeDef):
            return self._node(value)
        self.has_objects = True
        if isinstance(value, Held):
            self.nodes.append(jax.tree.structure(value))
        return "?"

    def _leaf(self, leaf: Any) -> str:
        if isinstance(leaf, jax.ShapeDtypeStruct):
            return f"{_name(leaf.dtype)}{leaf.shape}{'~' * leaf.weak_type}"
        return digest(leaf) if isinstance(leaf, np.ndarray | jax.Array) else self._static(leaf)
