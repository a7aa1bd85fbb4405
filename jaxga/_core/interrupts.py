"""Never waiting for good: for a call that Ctrl-C cannot reach, or for threads that a fork lost."""

import atexit
import contextlib
import functools
import logging
import os
import queue
import signal
import sys
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

Value = TypeVar("Value")
# How long Ctrl-C waits for the calls under way, whose results would otherwise be lost.
GRACE_SECONDS = 2.0

_abandoned: list[Future[Any]] = []
_idle: list[queue.SimpleQueue[Any]] = []  # the inboxes of threads that wait for work
_is_forked_from_jax = False


def in_background(work: Callable[..., Value], *arguments: Any) -> Future[Value]:
    """In a thread that Python will not wait for at its exit, as it would for a pool's."""
    future: Future[Value] = Future()
    try:
        inbox = _idle.pop()
    except IndexError:
        inbox = queue.SimpleQueue()
        threading.Thread(target=_serve, args=(inbox,), name="jaxga", daemon=True).start()
    inbox.put((future, functools.partial(work, *arguments)))
    return future


def _serve(inbox: queue.SimpleQueue[Any]) -> None:
    while True:
        future, work = inbox.get()
        try:
            finish = functools.partial(future.set_result, work())
        except BaseException as error:
            finish = functools.partial(future.set_exception, error)
        _idle.append(inbox)
        finish()
        del future, work, finish  # or an idle thread would keep the runs' arrays alive


def interruptibly(work: Callable[[], Value]) -> Value:
    """Python hears Ctrl-C only in its main thread, and not while that runs compiled code."""
    if threading.current_thread() is not threading.main_thread():
        return work()
    future = in_background(work)
    try:
        while not wait([future], 0.1).done:
            pass
    finally:
        abandon([future])
    return future.result()


def abandon(futures: Iterable[Future[Any]]) -> bool:
    """Leave these calls to themselves. Returns whether any is still under way."""
    unfinished = [each for each in futures if not each.done()]
    if unfinished and not _abandoned:
        atexit.register(_leave_at_once)
    _abandoned.extend(unfinished)
    return bool(unfinished)


def _leave_at_once() -> None:
    """Compiled code cannot be stopped, and JAX would wait for it as the process ends."""
    if wait(_abandoned, GRACE_SECONDS).not_done:
        atexit.unregister(_leave_at_once)
        atexit._run_exitfuncs()
        logging.shutdown()
        for stream in sys.stdout, sys.stderr:
            with contextlib.suppress(Exception):
                stream.flush()
        os._exit(128 + signal.SIGINT)


def refuse_forked_process() -> None:
    if _is_forked_from_jax:
        raise RuntimeError(
            "this process was forked from one that had used JAX, whose threads do not survive a "
            'fork, so compiled code would hang. Start the processes by "spawn", as in '
            'multiprocessing.get_context("spawn").Pool(); or pass runs=, which uses every core'
        )


def _note_fork() -> None:
    global _is_forked_from_jax
    _idle.clear()
    _is_forked_from_jax = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", True))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
