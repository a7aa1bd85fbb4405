"""A pytree as one array for each dtype: each array costs as much to hand over as a small step."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["buffers"], meta_fields=["structure", "layout"]
)
@dataclasses.dataclass(frozen=True)
class Packed:
    """`layout` gives each leaf's buffer, its start and stop there, and its shape."""

    buffers: list[Any]
    structure: Any
    layout: tuple[tuple[int, int, int, tuple[int, ...]], ...]

    def unpack(self) -> Any:
        """The pytree, with any leading axes of the buffers on each leaf."""
        leading = self.buffers[0].shape[:-1]
        return self.structure.unflatten(
            self.buffers[buffer][..., start:stop].reshape(leading + shape)
            for buffer, start, stop, shape in self.layout
        )


def pack(xp: Any, tree: Any, leading: tuple[int, ...] = ()) -> Packed:
    """`xp` is np or jnp, and every leaf begins with the axes `leading`, which are kept."""
    leaves, structure = jax.tree.flatten(tree)
    layout, groups = _arrange(_kinds(leaves, len(leading)))
    buffers = [
        xp.concatenate([leaves[index].reshape(*leading, -1) for index in group], axis=-1)
        for group in groups
    ]
    return Packed(buffers, structure, layout)


def unpacker(shapes: Any) -> Callable[[list[Any]], Any]:
    """For the buffers that `pack` makes of a pytree with these shapes."""
    leaves, structure = jax.tree.flatten(shapes)
    layout, _ = _arrange(_kinds(leaves))
    return lambda buffers: Packed(buffers, structure, layout).unpack()


def _kinds(leaves: list[Any], leading_axes: int = 0) -> tuple[Any, ...]:
    return tuple((leaf.dtype, leaf.shape[leading_axes:]) for leaf in leaves)


@functools.lru_cache(maxsize=256)
def _arrange(leaves: tuple[tuple[np.dtype[Any], tuple[int, ...]], ...]) -> tuple[Any, Any]:
    dtypes = list(dict.fromkeys(dtype for dtype, _ in leaves))
    groups: list[list[int]] = [[] for _ in dtypes]
    layout, filled = [], [0] * len(dtypes)
    for index, (dtype, shape) in enumerate(leaves):
        buffer, size = dtypes.index(dtype), math.prod(shape)
        layout.append((buffer, filled[buffer], filled[buffer] + size, shape))
        groups[buffer].append(index)
        filled[buffer] += size
    return tuple(layout), groups


@functools.cache
def on_packed(function: Callable[[Any, Any], Any]) -> Callable[[Any, Packed], Packed]:
    """`function(shared, row)` with its row and its result packed."""
    return functools.partial(_on_packed, function)


def _on_packed(function: Callable[[Any, Any], Any], shared: Any, row: Packed) -> Packed:
    return pack(jnp, function(shared, row.unpack()))
