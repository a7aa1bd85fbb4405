"""Compiling a function of one run into a program over a tile of runs, once."""

import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga.engine.tuning import lower, tracing
from jaxga.kernels import read, write


def shapes_of(tree: Any) -> Any:
    def shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
        array = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
        return jax.ShapeDtypeStruct(array.shape, array.dtype)

    return jax.tree.map(shape_of, tree)


def bytes_of(tree: Any) -> int:
    return sum(
        int(np.prod(leaf.shape, dtype=float)) * leaf.dtype.itemsize
        for leaf in jax.tree.leaves(tree)
    )


class Program:
    """`function(shared, row)` over tiles of up to `capacity` rows.

    With `side_by_side` the rows are vmapped. Otherwise they run one after another through the same
    code, so a row's bits do not depend on its neighbours, and an empty place costs nothing.
    """

    def __init__(
        self, function: Callable[..., Any], shared: Any, row: Any, capacity: int, side_by_side: bool
    ) -> None:
        self.capacity, self._side_by_side = capacity, side_by_side
        self._function = _traced_once(function)
        tile = jax.tree.map(lambda a: jax.ShapeDtypeStruct((capacity, *a.shape), a.dtype), row)
        self._inputs, self._structure = jax.tree.flatten((shared, tile))
        self._outputs = result_shapes(function, shared, row)
        self._output_structure = jax.tree.structure(self._outputs)
        with tracing():
            self._traced = self._function.trace(shared, row).jaxpr
        self._compiled: dict[Any, Future[Any]] = {}
        self._working_bytes: int | None = None
        self._lock = threading.Lock()

    def compile(self, device: Any) -> Future[Any]:
        """Lower now and compile in the background, so that two programs can compile at once."""
        with self._lock:
            if device not in self._compiled:
                sharding = _on_one(device)
                inputs = [jax.ShapeDtypeStruct((), np.int32), *self._inputs]
                placed = [jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding) for a in inputs]
                compile_it = lower(self.over_tile, placed, device.platform, self._traced)
                compiler = ThreadPoolExecutor(1)
                self._compiled[device] = compiler.submit(compile_it)
                compiler.shutdown(wait=False)
            return self._compiled[device]

    def over_tile(self, count: Array, *leaves: Array) -> list[Array]:
        shared, tile = jax.tree.unflatten(self._structure, leaves)
        if self._side_by_side:
            return jax.tree.leaves(jax.vmap(self._function, (None, 0))(shared, tile))

        def run_row(index: Array, outputs: Any) -> Any:
            output = self._function(shared, jax.tree.map(lambda rows: read(rows, index), tile))
            return jax.tree.map(lambda rows, row: write(rows, index, row), outputs, output)

        empty = jax.tree.map(lambda a: jnp.zeros((self.capacity, *a.shape), a.dtype), self._outputs)
        return jax.tree.leaves(lax.fori_loop(jnp.int32(0), count, run_row, empty))

    def __call__(self, device: Any, shared: Sequence[Any], tile: Any) -> Any:
        """NumPy outputs for the rows of `tile`; `shared` holds leaves, best already on `device`."""
        rows = jax.tree.leaves(tile)
        count = len(rows[0])
        with jax.enable_x64(True):
            outputs = self.compile(device).result()(np.int32(count), *shared, *map(self._pad, rows))
            arrays = [np.asarray(output)[:count] for output in outputs]
        return jax.tree.unflatten(self._output_structure, arrays)

    def _pad(self, rows: np.ndarray) -> np.ndarray:
        if len(rows) == self.capacity:
            return rows
        padded = np.empty((self.capacity, *rows.shape[1:]), rows.dtype)
        padded[: len(rows)] = rows
        if self._side_by_side:  # the spare lanes do run, so they need legal input
            padded[len(rows) :] = rows[0]
        return padded

    def working_bytes(self, device: Any) -> int:
        """Memory for one call, by the compiler's account."""
        if self._working_bytes is None:
            usage = self.compile(device).result().memory_analysis()
            self._working_bytes = (
                usage.temp_size_in_bytes + usage.output_size_in_bytes if usage else 0
            )
        return self._working_bytes


def _on_one(device: Any) -> Any:
    make = getattr(jax.sharding, "make_single_device_sharding", None)  # older JAX has a class
    return (make or jax.sharding.SingleDeviceSharding)(device)


def program(
    function: Callable[..., Any], shared: Any, row: Any, capacity: int, wide: bool
) -> Program:
    """The program for arguments of these shapes; the same one as last time, if there was one."""
    leaves, structure = jax.tree.flatten(shapes_of((shared, row)))
    return _cached_program(function, structure, tuple(leaves), capacity, wide)


@functools.lru_cache(maxsize=64)
def _cached_program(
    function: Any, structure: Any, leaves: Any, capacity: int, wide: bool
) -> Program:
    shared, row = jax.tree.unflatten(structure, leaves)
    return Program(function, shared, row, capacity, wide)


def result_shapes(function: Callable[..., Any], shared: Any, row: Any) -> Any:
    with tracing():
        return shapes_of(_traced_once(function).eval_shape(*shapes_of((shared, row))))


@functools.cache
def _traced_once(function: Callable[..., Any]) -> Any:
    return jax.jit(function)
