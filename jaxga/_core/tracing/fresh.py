"""Tracing a function as it stands now, past everything that JAX remembers of it."""

import contextlib
import functools
import itertools
import operator
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax

from jaxga._core.tracing.fingerprint import fingerprint
from jaxga._core.tracing.jaxprs import inner_jaxprs, is_library_call
from jaxga._core.tracing.trace import Trace

# JAX keys its caches by this value, so under a new one it traces everything again.
_era = jax.make_user_context(default_value=0)
_eras = itertools.count(1)
_ERAS_REMEMBERED = 64


class _Lookout:
    """An era that is always the same. JAX hashes it to look up the trace of a jitted function, and
    that is the only sign of one with `inline=True`. In a JAX that gives no sign, all is retraced.
    """

    def __hash__(self) -> int:
        frame = sys._getframe(1)
        if frame.f_code.co_name == "_infer_params" and "fun" in (names := frame.f_locals):
            function = getattr(names["fun"], "func", names["fun"])
            is_library = (getattr(function, "__module__", None) or "").startswith(_LIBRARIES)
            _lookups.users += not is_library
        return 0


class _Lookups(threading.local):
    users = 0


_LOOKOUT, _lookups = _Lookout(), _Lookups()
_LIBRARIES = ("jax.", "jaxga.")


def past_caches() -> Any:
    """A context in which JAX reuses no trace. It is slow."""
    if (era := next(_eras)) % _ERAS_REMEMBERED == 0:
        _forget_traces()
    return _era(era)


def _forget_traces() -> None:
    """JAX would keep those of every era for good. `jax.clear_caches` also drops users' programs."""
    with contextlib.suppress(KeyError, AttributeError):  # then only memory is lost
        sys.modules["jax._src.interpreters.partial_eval"].trace_to_jaxpr.cache_clear()


def jaxpr_of(function: Callable[..., Any], shapes: Sequence[Any]) -> tuple[Any, bool]:
    """A closed jaxpr, and whether it may hold what JAX remembers of a user's jitted function."""
    before = _lookups.users
    with _era(_LOOKOUT):
        closed = jax.make_jaxpr(lambda *arrays: function(*arrays))(*shapes)
    return closed, _lookups.users > before or not _is_lookout_heard()


@functools.cache
def _is_lookout_heard() -> bool:
    before = _lookups.users
    with _era(_LOOKOUT):
        jax.eval_shape(jax.jit(operator.neg), 0.0)
    return _lookups.users > before


def past_jaxpr(function: Callable[..., Any], shapes: Sequence[Any]) -> Any:
    with past_caches():
        return jax.make_jaxpr(lambda *arrays: function(*arrays))(*shapes)


def trace_afresh(function: Callable[..., Any], shapes: Sequence[Any]) -> tuple[Trace, bool]:
    """The trace of `function(*shapes)`, and whether a second trace gives other numbers."""
    (first, _), (second, has_users_jit) = jaxpr_of(function, shapes), jaxpr_of(function, shapes)
    trace, again = Trace(first), Trace(second)
    varies = trace.fingerprint.text != again.fingerprint.text or not all(
        one.tobytes() == other.tobytes()
        for one, other in zip(trace.constants, again.constants, strict=True)
    )
    # A loop's body or a jitted helper is traced only once, with the globals of that time. Such a
    # remembered trace shows in that both of ours contain the very same variables, unless inlined.
    if has_users_jit or set(_inner_variables(first.jaxpr)) & set(_inner_variables(second.jaxpr)):
        trace = Trace(past_jaxpr(function, shapes))
        trace.calls_remembered_code = True
    return trace, varies


def with_constants(trace: Trace) -> Any:
    """A fingerprint that also tells the captured numbers apart."""
    return fingerprint(trace.fingerprint, trace.constants)


def _inner_variables(jaxpr: Any) -> Iterator[int]:
    for equation in jaxpr.eqns:
        for inner in [] if is_library_call(equation) else inner_jaxprs(equation):
            results = [variable for each in inner.eqns for variable in each.outvars]
            yield from map(id, [*inner.invars, *inner.outvars, *results])
            yield from _inner_variables(inner)
