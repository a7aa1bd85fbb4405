"""Users' nested containers, taken apart and put together again.

Unlike JAX's own functions, these keep a dict in the order it was written, open plain dataclasses,
and give each leaf a path that a file can hold.
"""

import collections
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxga._core.held import Held

# From the root to a leaf: each container's kind, and the key in it.
Path: TypeAlias = tuple[tuple[str, Any], ...]
_NUMBERS = (int, float, complex, np.number, np.bool_)


class Outline(NamedTuple):
    """A tree without its leaves.

    Attributes:
        kind: "dict", "list", "tuple" or "fields"; or "leaf"; or "fixed" for a part that is kept.
        maker: What makes a container of the user's own class, or holds a fixed part.
    """

    kind: str
    keys: tuple[Any, ...] = ()
    children: tuple["Outline", ...] = ()
    maker: Any = None

    def paths(self, start: Path = ()) -> Iterator[Path]:
        if self.kind == "leaf":
            yield start
        for key, child in zip(self.keys, self.children, strict=True):
            yield from child.paths((*start, (self.kind, key)))

    def filled(self, leaves: Iterable[Any]) -> Any:
        rest = iter(leaves)
        if self.kind in ("leaf", "fixed"):
            return next(rest) if self.kind == "leaf" else self.maker and self.maker.value
        parts = [child.filled(rest) for child in self.children]
        if self.maker is None:
            return _container(self.kind, self.keys, parts)
        if not isinstance(self.maker, Held):
            return self.maker.unflatten(parts)
        made = object.__new__(self.maker.value)  # its own checks might not suit arrays
        for key, part in zip(self.keys, parts, strict=True):
            object.__setattr__(made, key, part)
        return made

    def leaves_of(self, tree: Any) -> Iterator[Any]:
        """From a tree with the same keys, whatever the classes of its containers."""
        for path in self.paths():
            part = tree
            for _, key in path:
                found = opened(part)
                if found is None or key not in found[0].keys:
                    raise ValueError(f"it has no part {path_name(path)!r}")
                part = found[1][found[0].keys.index(key)]
            yield part


def opened(node: Any) -> tuple[Outline, list[Any]] | None:
    """A container's own level and its parts; None for anything else."""
    if isinstance(node, Mapping):
        return Outline("dict", tuple(node)), list(node.values())
    if type(node) in (list, tuple):
        return Outline(type(node).__name__, tuple(range(len(node)))), list(node)
    if node is None or isinstance(node, (*_NUMBERS, str, np.ndarray, jax.Array)):
        return None
    pairs, level = jax.tree.flatten_with_path(node, lambda each: each is not node)
    if [path for path, _ in pairs] != [()]:
        names = tuple(getattr(path[0], "name", None) for path, _ in pairs)
        kind, keys = ("fields", names) if all(names) else ("list", tuple(range(len(pairs))))
        return Outline(kind, keys, maker=level), [part for _, part in pairs]
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        keys = tuple(field.name for field in dataclasses.fields(node))
        return Outline("fields", keys, maker=Held(type(node))), [getattr(node, k) for k in keys]
    return None


def outlined(
    tree: Any, is_leaf: Callable[[Any], Any], other: Callable[[Any], Any] | None = None
) -> tuple[Outline, list[Any]]:
    """Whatever is neither a container nor passes `is_leaf` is a leaf too, unless it is None.

    With `other`, the outline instead keeps what that function makes of it.
    """
    leaves: list[Any] = []

    def walk(node: Any) -> Outline:
        if not is_leaf(node):
            if found := opened(node):
                return found[0]._replace(children=tuple(map(walk, found[1])))
            if node is None or other:
                kept = other and other(node)
                return Outline("fixed", maker=None if kept is None else Held(kept))
        leaves.append(node)
        return Outline("leaf")

    return walk(tree), leaves


def by_path(tree: Any) -> dict[Path, Any]:
    """The leaves, where a list of numbers counts as one."""
    outline, leaves = outlined(tree, is_numeric)
    return dict(zip(outline.paths(), leaves, strict=True))


def from_paths(leaves: Mapping[Path, Any]) -> Any:
    """The inverse of `by_path`. A container of the user's own class comes back as a named tuple."""
    if not leaves or () in leaves:
        return leaves.get(())
    groups: dict[Any, dict[Path, Any]] = {}
    for ((_, key), *rest), leaf in leaves.items():
        groups.setdefault(key, {})[tuple(rest)] = leaf
    kind = next(iter(leaves))[0][0]
    is_sequence = kind in ("list", "tuple") and all(isinstance(key, int) for key in groups)
    keys = tuple(range(max(groups) + 1) if is_sequence else groups)
    return _container(kind, keys, [from_paths(groups.get(key, {})) for key in keys])


def path_as_json(path: Path) -> list[list[Any]]:
    return [[kind, key if isinstance(key, int | str) else str(key)] for kind, key in path]


def path_from_json(steps: Iterable[Any]) -> Path:
    return tuple((str(kind), key) for kind, key in steps)


def path_name(path: Path, root: str = "x") -> str:
    """Such as "layers[0].w". The `root` stands in front unless the path begins with a name."""
    text = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for _, key in path)
    return text[1:] if text.startswith(".") else root + text


def is_numeric(node: Any) -> bool:
    """Whether it is a number, an array, or an even nest of plain lists or tuples of numbers."""
    if type(node) in (list, tuple):
        is_plain = all(isinstance(n, _NUMBERS) or type(n) in (list, tuple) for n in node)
        is_even = bool(node) and is_plain and all(map(is_numeric, node))
        return is_even and len(set(map(np.shape, node))) == 1
    is_array = isinstance(node, np.ndarray | jax.Array)
    return isinstance(node, _NUMBERS) or (is_array and getattr(node.dtype, "kind", "O") in "biufc")


def _container(kind: str, keys: tuple[Any, ...], parts: list[Any]) -> Any:
    if kind == "dict":
        return dict(zip(keys, parts, strict=True))
    if kind == "fields":
        return _record_type(keys)(*parts)
    return parts if kind == "list" else tuple(parts)


@functools.cache
def _record_type(keys: tuple[str, ...]) -> Any:
    made: Any = collections.namedtuple("Fields", keys, rename=True)  # type: ignore[misc]
    setattr(made, "__reduce__", lambda self: (_container, ("fields", keys, list(self))))  # noqa: B010
    return made
