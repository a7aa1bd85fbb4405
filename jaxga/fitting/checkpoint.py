"""The checkpoint of a batch of fits: how far each search has come.

A call that resumes goes through the same steps again, and each search takes up where it was. The
finish and the verdict are always made anew, so no reported number comes from the file.
"""

import json
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jaxga._core.held import digest
from jaxga.results import storage

Tree = TypeVar("Tree")
_KIND = "fit-checkpoint"


class FitCheckpoint:
    """Without a path it keeps nothing."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self._identity: dict[str, Any] = {}
        self._arrays: dict[str, np.ndarray] = {}
        if path and path.exists():
            with storage.opened(path, _KIND) as (settings, self._arrays):
                self._identity = settings["identity"]

    def require(self, subject: str, value: Any) -> None:
        """Raise unless the file has the same JSON value, or an array that is close to it."""
        is_array = isinstance(value, np.ndarray)
        value = value if is_array else json.loads(json.dumps(value))
        saved = self._identity.setdefault(
            subject, list(map(repr, value.tolist())) if is_array else value
        )
        if is_array:
            is_same = len(saved) == len(value) and np.allclose(
                list(map(complex, saved)), value, 1e-9, 0, True
            )
        if not (is_same if is_array else saved == value):
            raise ValueError(
                f"{self.path} is the checkpoint of another fit, with a difference in the "
                f"{subject.partition(':')[0]}; it was left as it is, so name another file"
            )

    def kept(self, inputs: Any, blank: Tree) -> Tree:
        """The arrays to do the work on these inputs in: as they were saved, or else `blank`."""
        if self.path is None:
            return blank
        key, (leaves, structure) = digest_of(inputs), jax.tree.flatten(blank)
        for place, leaf in enumerate(leaves):
            saved = self._arrays.setdefault(f"{key}.{place}", leaf)
            leaves[place] = saved if saved.shape == leaf.shape else leaf
        return jax.tree.unflatten(structure, leaves)

    def first_starts(self, count: int, size: int) -> np.ndarray | None:
        """In unit coordinates, the best points of a search of `count` curves by release 0.5.

        Its state had other parts, so they serve as guesses. NaN for a curve that it had not begun.
        """
        for key in (name.removesuffix(".10") for name in self._arrays if name.endswith(".10")):
            if f"{key}.11" not in self._arrays and self._arrays[f"{key}.1"].shape == (count, size):
                has_begun = self._arrays[f"{key}.9"][:, None] > 0
                return np.where(has_begun, self._arrays[f"{key}.1"], np.nan)
        return None

    def write(self, path: Path) -> None:
        storage.write(path, _KIND, {"identity": self._identity}, self._arrays)


def digest_of(tree: Any) -> str:
    return digest(list(map(digest, jax.tree.leaves(tree))))
