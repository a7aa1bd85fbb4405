"""The one door through which compiled code calls users' code.

Each call is traced afresh and then replayed. While a program is being made, a `Recording` notes
the calls, so that a later request can check them again without tracing the engine around them.
"""

import contextlib
import contextvars
import functools
import itertools
import operator
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import set_current_trace, take_current_trace

from jaxga._compiler import cache
from jaxga._compiler.fingerprint import TreeText, fingerprint
from jaxga._compiler.jaxprs import inner_jaxprs, is_library_call, shape_of
from jaxga._compiler.trace import Trace, Watcher
from jaxga._core.held import Held, name_of
from jaxga._core.modes import warn_user
from jaxga._kernels.arrays import destination
from jaxga._kernels.powers import quick_log, quick_log1p

_NUMBERS = (jax.Array, np.ndarray, np.generic, bool, int, float, complex)
# JAX keys its caches by this value, so under a new one it traces everything again.
_era = jax.make_user_context(default_value=0)
_eras = itertools.count(1)
_ERAS_REMEMBERED = 64
_QUICK_LOGARITHMS = {jax.lax.log_p: quick_log, jax.lax.log1p_p: quick_log1p}


class Call(NamedTuple):
    """`caller(owner, *arguments)`, with shapes in place of traced arrays.

    `owner` is the user's code, as a `Held` function or a component, and `caller` is a function of
    ours that knows how to call it.
    """

    caller: Callable[..., Any]
    owner: Any
    arguments: tuple[Any, ...]

    @property
    def text(self) -> str:
        return self.caller.__qualname__ + TreeText().of_tree((self.owner, self.arguments))


class TracedCall:
    """A call as it stands now.

    Attributes:
        result: What it returns, with shapes in place of numbers.
        varies: Whether it gave other numbers when it was traced again, as `np.random` does.
    """

    def __init__(self, call: Call) -> None:
        leaves, structure = jax.tree.flatten((call.owner, call.arguments))

        def on_arrays(*arrays: Any) -> list[Any]:
            owner, arguments = jax.tree.unflatten(structure, _filled(leaves, arrays))
            returned, layout = jax.tree.flatten(call.caller(owner, *arguments))
            returned = [jnp.asarray(each) if _is_number(each) else each for each in returned]
            self.result = jax.tree.unflatten(
                layout, [shape_of(a) if _is_number(a) else a for a in returned]
            )
            return list(filter(_is_number, returned))

        # Calls that the user's code makes in turn are part of its own trace.
        with _set(_recording, None), _set(_watcher, None):
            shapes = list(filter(_is_shape, leaves))
            name = f"{_name_of_code(call.owner)} {[each.shape for each in shapes]}"
            self.trace, self.varies = trace_afresh(on_arrays, shapes, name)
        if self.varies:
            warn_user(varying_message(call.owner))


class Traces(dict[str, TracedCall]):
    """The traces of one request. An owner with a `traces` attribute is traced once for each shape.

    Its attribute `as_called` may give it without the settings that the call does not read.
    As the static part of a pytree, it equals another only if both were given the same `seal`.
    """

    seal: Any = None

    def __hash__(self) -> int:  # type: ignore[override]
        return 0

    def __eq__(self, other: object) -> bool:
        is_sealed = self.seal is not None and isinstance(other, Traces)
        return self is other or (is_sealed and self.seal == other.seal)  # type: ignore[attr-defined]

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __reduce__(self) -> tuple[Any, ...]:
        return Traces, ()


def _name_of_code(owner: Any) -> str:
    held = getattr(owner, "function", owner)
    return name_of(held.value if isinstance(held, Held) else held)


def varying_message(owner: Any) -> str:
    name = _name_of_code(owner)
    return (
        f"{name} gives other numbers each time it is traced, as a draw from np.random or a counter "
        "does, and compiled code keeps the first for the whole run. Draw with jax.random from the "
        "key that an operator gets, or from context.key in an objective with context=True; or pass "
        "host=True to call the objective as plain Python"
    )


def traced(call: Call) -> TracedCall:
    traces = getattr(call.owner, "traces", None)
    if not isinstance(traces, Traces):
        return TracedCall(call)
    if (
        text := call._replace(owner=getattr(call.owner, "as_called", call.owner)).text
    ) not in traces:
        traces[text] = TracedCall(call)
    return traces[text]


def call_user(caller: Callable[..., Any], owner: Any, *arguments: Any) -> Any:
    """`caller(owner, *arguments)`, where `owner` holds code of the user's. See `Call`."""
    leaves, structure = jax.tree.flatten((owner, arguments))
    arrays = [leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)]
    recording = _recording.get()
    if recording is None and not arrays:
        return caller(owner, *arguments)
    shapes = (shape_of(leaf) if isinstance(leaf, jax.core.Tracer) else leaf for leaf in leaves)
    call = Call(caller, *jax.tree.unflatten(structure, shapes))
    if recording is None:
        found = traced(call)
        prepared = found.trace.prepare(found.trace.constants)
    else:
        _, found, prepared = recording.note(call)
    outputs = map(jnp.asarray, found.trace.replay(prepared, arrays, _watcher.get()))
    returned, layout = jax.tree.flatten(found.result)
    return jax.tree.unflatten(layout, _filled(returned, outputs))


class Noted(NamedTuple):
    """A call, with a stand-in for each value that `Trace.prepare` will give."""

    call: Call
    traced: TracedCall
    stand_ins: list[Any]


class Recording:
    """The calls of users' code that one function makes.

    How many numbers those calls capture shows only while the function is traced, too late to add
    arguments to it. So it is traced inside another trace, whose values stand in for them: JAX
    lists such values among the jaxpr's constants, where the real ones can later take their place.
    """

    def __init__(self) -> None:
        self.calls: list[Noted] = []
        self._outer: Any = None

    def trace(self, function: Callable[..., Any], *shapes: Any) -> tuple[Any, Any]:
        """The jaxpr of `function(*shapes)`, and the shapes of its result."""
        found = []

        def outer() -> None:
            with take_current_trace() as self._outer:
                pass
            with _set(_recording, self):
                inner = jax.make_jaxpr(lambda *arrays: function(*arrays), return_shape=True)
                found.append(inner(*shapes))

        jax.eval_shape(outer)
        self._outer = None
        return found[0]

    def note(self, call: Call) -> Noted:
        owner: Any = jax.tree.structure(call.owner)
        text = call.text
        for noted in self.calls:
            if owner == jax.tree.structure(noted.call.owner) and noted.call.text == text:
                return noted
        found = traced(call)
        with set_current_trace(self._outer):
            zeros = [jnp.zeros(each.shape, each.dtype) for each in found.trace.known_shapes]
            stand_ins = jax.lax.optimization_barrier(zeros)
        self.calls.append(Noted(call, found, stand_ins))
        return self.calls[-1]


_recording: contextvars.ContextVar[Recording | None] = contextvars.ContextVar("log", default=None)
_watcher: contextvars.ContextVar[Watcher | None] = contextvars.ContextVar("watcher", default=None)


def watching(watcher: Watcher) -> contextlib.AbstractContextManager[None]:
    """Inside, `watcher` sees each operation of users' code; see `Trace.replay`."""
    return _set(_watcher, watcher)


@contextlib.contextmanager
def with_quick_logarithms() -> Iterator[None]:
    """Inside, users' code takes our logarithm on a CPU, where XLA's is one call for each number."""

    def replace(equation: Any, inputs: list[Any], outputs: list[Any]) -> list[Any]:
        quick = _QUICK_LOGARITHMS.get(equation.primitive)
        if quick and outputs[0].dtype == np.float64 and outputs[0].ndim:
            return [quick(*inputs)]
        return outputs

    with _set(_watcher, replace if destination.value.platform == "cpu" else _watcher.get()):
        yield


@contextlib.contextmanager
def _set(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def _is_shape(leaf: Any) -> bool:
    return isinstance(leaf, jax.ShapeDtypeStruct)


def _is_number(leaf: Any) -> bool:
    return (
        isinstance(leaf, _NUMBERS)
        and getattr(getattr(leaf, "dtype", None), "kind", "f") not in "OSU"
    )


def _filled(leaves: list[Any], arrays: Any) -> list[Any]:
    """`leaves` with the next of `arrays` in place of each shape."""
    rest = iter(arrays)
    return [next(rest) if _is_shape(leaf) else leaf for leaf in leaves]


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


def trace_afresh(
    function: Callable[..., Any], shapes: Sequence[Any], name: str = ""
) -> tuple[Trace, bool]:
    """The trace of `function(*shapes)`, and whether a second trace gives other numbers.

    A long function that had this `name` before, and still gives that very trace, is traced once.
    """
    hint = fingerprint("long trace", name)
    if earlier := cache.in_memory.get(hint):
        trace = _past_caches_trace(function, shapes)
        if with_constants(trace) == earlier:
            return trace, False
        cache.in_memory.put(hint, None)
    first, has_users_jit = jaxpr_of(function, shapes)
    trace = Trace(first)
    if has_users_jit:
        again = _past_caches_trace(function, shapes)
        if varies := not _are_same(trace, again):  # or JAX merely remembered an older trace
            varies = not _are_same(trace, Trace(jaxpr_of(function, shapes)[0]))
        trace = again
    else:
        second, _ = jaxpr_of(function, shapes)
        varies = not _are_same(trace, Trace(second))
        # A loop's body is traced only once, with the globals of that time. Such a remembered trace
        # shows in that both of ours contain the very same variables.
        if set(_inner_variables(first.jaxpr)) & set(_inner_variables(second.jaxpr)):
            trace = _past_caches_trace(function, shapes)
    if trace.calls_remembered_code and trace.is_long and not varies:
        cache.in_memory.put(hint, with_constants(trace))
    return trace, varies


def _past_caches_trace(function: Callable[..., Any], shapes: Sequence[Any]) -> Trace:
    trace = Trace(past_jaxpr(function, shapes))
    trace.calls_remembered_code = True
    return trace


def _are_same(one: Trace, other: Trace) -> bool:
    return one.fingerprint.text == other.fingerprint.text and all(
        first.tobytes() == second.tobytes()
        for first, second in zip(one.constants, other.constants, strict=True)
    )


def with_constants(trace: Trace) -> Any:
    """A fingerprint that also tells the captured numbers apart."""
    return fingerprint(trace.fingerprint, trace.constants)


def _inner_variables(jaxpr: Any) -> Iterator[int]:
    for equation in jaxpr.eqns:
        for inner in [] if is_library_call(equation) else inner_jaxprs(equation):
            results = [variable for each in inner.eqns for variable in each.outvars]
            yield from map(id, [*inner.invars, *inner.outvars, *results])
            yield from _inner_variables(inner)
