"""Identity of a user's function, for deciding whether its compiled form is still valid.

JAX bakes the globals and closure variables that a function reads into its program. A loop that
changes one of them and calls jaxga again must not get the old program, so the values are noted.
"""

import dis
import functools
import hashlib
import types
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

_DEPTH = 6


class Snapshot:
    """A hashable handle, equal to another while the object and the numbers it reads are."""

    def __init__(self, value: Any) -> None:
        self.value = value
        is_method = isinstance(value, types.MethodType)
        identity = (id(value.__self__), id(value.__func__)) if is_method else id(value)
        self._key: Hashable
        if isinstance(value, str | bool):
            self._key = value
        elif isinstance(value, np.ndarray) and value.dtype == object:
            self._key = tuple(map(Snapshot, value.flat))
        else:
            self._key = (identity, _read(value, _DEPTH, set()))

    def __reduce__(self) -> tuple[Any, ...]:
        return Snapshot, (self.value,)  # identities mean nothing in another process

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._key == other._key

    def __repr__(self) -> str:
        return name_of(self.value)


def name_of(function: Any) -> str:
    """A name for a callable that is the same in every process."""
    if isinstance(function, functools.partial):
        return name_of(function.func)
    return getattr(function, "__name__", type(function).__name__)


def digest(array: Any) -> str:
    """A short hash of an array's type, shape and contents."""
    array = np.asarray(array)
    content = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
    return hashlib.sha256(f"{array.dtype}{array.shape}".encode() + content).hexdigest()[:16]


def _read(value: Any, depth: int, seen: set[int]) -> Hashable:
    if isinstance(value, bool | int | float | complex | str | np.generic):
        return repr(value)
    if depth == 0 or id(value) in seen or isinstance(value, jax.core.Tracer):
        return None
    if isinstance(value, np.ndarray | jax.Array):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        return digest(jax.random.key_data(value) if is_key else value)
    seen.add(id(value))
    parts = (_read(part, depth - 1, seen) for part in _parts(value))
    return tuple(part for part in parts if part not in (None, ())) or None


def _parts(value: Any) -> Iterator[Any]:
    if isinstance(value, types.FunctionType):
        yield from _variables(value)
    elif isinstance(value, types.MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, functools.partial):
        yield from (value.func, value.args, tuple(value.keywords.values()))
    elif isinstance(value, tuple):
        yield from value
    elif not isinstance(value, types.ModuleType | type):
        holder = value if isinstance(value, dict | list) else getattr(value, "__dict__", {})
        members = holder.values() if isinstance(holder, dict) else holder
        # Whole numbers inside mutable objects are usually call counters, not model parameters.
        yield from (member for member in list(members) if not isinstance(member, int))


def _variables(function: types.FunctionType) -> Iterator[Any]:
    if (function.__module__ or "").partition(".")[0] in ("jax", "numpy", "scipy"):
        return
    code = function.__code__
    read, written = _global_and_written_names(code)
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        if name not in written:
            try:
                yield cell.cell_contents
            except ValueError:  # not assigned yet
                continue
    yield from (function.__globals__.get(name) for name in sorted(read - written))
    yield function.__defaults__


@functools.lru_cache(maxsize=1024)
def _global_and_written_names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    steps = list(dis.get_instructions(code))
    read = frozenset(step.argval for step in steps if step.opname == "LOAD_GLOBAL")
    written = frozenset(s.argval for s in steps if s.opname in ("STORE_GLOBAL", "STORE_DEREF"))
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            inner_read, inner_written = _global_and_written_names(inner)
            read, written = read | inner_read, written | inner_written
    return read, written
