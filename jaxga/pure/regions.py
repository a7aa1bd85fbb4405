"""Lifting an algorithm, which sees one region, over all of them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxga._kernels import random
from jaxga._kernels.arrays import positions


def over_regions(
    function: Callable[..., tuple[Any, Any]], count: int, key: Array, rows: Any, memory: Any
) -> tuple[Any, Any]:
    """Map `function(key, region, rows, memory) -> (rows, memory)`.

    Rows hold the regions one after another. Memory gains a leading axis if there are several.
    """
    if count == 1:
        return function(key, jnp.int32(0), rows, memory)

    def one(region: Array, rows: Any, memory: Any) -> tuple[Any, Any]:
        return function(random.fold_in(key, region), region, rows, memory)

    grouped = jax.tree.map(lambda a: a.reshape(count, -1, *a.shape[1:]), rows)
    grouped, memory = jax.vmap(one)(positions(count), grouped, memory)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), grouped), memory
