"""Keeping LAPACK and the FFT on the thread that reaches them.

A program runs on XLA's own pool of threads. Given a batch of matrices, LAPACK's wrapper hands parts
of it to that same pool and blocks until they are done, and so does a long FFT. Once every thread
of the pool is blocked like that, nobody is left to do the parts. So we give those libraries nothing
to share out, and the cores are kept busy by the runs.
"""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import threadpoolctl
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from jaxga._compiler.jaxprs import bind, call_in_place_of, matrix_work, rewritten

# With this compiler option an FFT stays on the thread that reaches it.
WHOLE_TRANSFORMS = {"xla_cpu_multi_thread_eigen": False}
# jaxlib shares out a batch of 200,000 multiplications or more.
_MOST_WORK = 150_000
# These versions share out a batch without ever hanging.
_SHARE_SAFELY = ("0.12.1",)
# Written-out swaps never finish compiling in 0.11.0 to 0.12.0, so only known versions get them.
_MOST_SWAPS_WRITTEN_OUT = 64 if jaxlib.__version__ in ("0.10.2", "0.12.1") else 0


def with_small_batches(function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    """The same function of arrays, with a loop in place of each large batch of matrices."""

    def guarded(*arrays: Array) -> list[Array]:
        return jaxpr_as_fun(rewritten(jax.make_jaxpr(function)(*arrays), _replacement))(*arrays)

    return guarded


def _replacement(equation: Any) -> list[Any] | None:
    batch, work = matrix_work(equation)
    parts = math.ceil(math.prod(batch) / max(_MOST_WORK // max(work, 1), 1))
    parts = 1 if jaxlib.__version__ in _SHARE_SAFELY else parts
    order = equation.outvars[2].aval if equation.primitive.name == "lu" else None
    if order is None or order.shape[-1] > _MOST_SWAPS_WRITTEN_OUT:
        whole = functools.partial(_in_parts, functools.partial(bind, equation), batch, parts)
        return [call_in_place_of(equation, whole)] if parts > 1 else None

    def factorise(matrices: Array) -> list[Array]:
        factors, pivots = _in_parts(lambda part: bind(equation, part)[:2], batch, parts, matrices)
        return [factors, pivots, _order_of_rows(pivots, order)]

    return [call_in_place_of(equation, factorise)]


def _in_parts(
    call: Callable[[Any], list[Array]], batch: Sequence[int], parts: int, *inputs: Array
) -> list[Array]:
    if parts <= 1:
        return call(inputs)
    count = math.prod(batch)
    size = math.ceil(count / parts)

    def split(array: Array) -> Array:
        rows = array.reshape(count, *array.shape[len(batch) :])
        if spare := parts * size - count:
            rows = lax.concatenate([rows, rows[:spare]], 0)
        return rows.reshape(parts, size, *rows.shape[1:])

    outputs = lax.map(call, list(map(split, inputs)))
    flat = (each.reshape(parts * size, *each.shape[2:])[:count] for each in outputs)
    return [each.reshape(*batch, *each.shape[1:]) for each in flat]


def _order_of_rows(pivots: Array, like: Any) -> Array:
    """By undoing the swaps. JAX does it in a loop, which for a small batch costs as much as LU."""
    source = lax.broadcasted_iota(like.dtype, like.shape, like.ndim - 1)
    for row in reversed(range(pivots.shape[-1])):
        other = pivots[..., row, None]
        source = jnp.where(source == row, other, jnp.where(source == other, row, source))
    return source


class _OneThread:
    """The limit is the whole process's, so the first caller sets it and the last lifts it."""

    def __init__(self) -> None:
        self._lock, self._callers = threading.Lock(), 0
        self._limit = contextlib.ExitStack()
        # threadpoolctl heeds only one thread at a time, so the same one must set and lift.
        self._keeper = ThreadPoolExecutor(1, "jaxga-blas")

    @functools.cached_property
    def _libraries(self) -> Any:
        return threadpoolctl.ThreadpoolController().select(user_api="blas")

    def _set(self) -> None:
        self._limit.enter_context(self._libraries.limit(limits=1))

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._callers:
                self._keeper.submit(self._set).result()
            self._callers += 1
        try:
            yield
        finally:
            with self._lock:
                self._callers -= 1
                if not self._callers:
                    self._keeper.submit(self._limit.close).result()


# BLAS's own threads fight those of the runs, and its last bits depend on how many there are.
one_blas_thread = _OneThread()
