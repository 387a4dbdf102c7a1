"""Threads: to run jobs side by side, to keep Ctrl-C working, and to hold those of BLAS back.

XLA can be stopped neither while it compiles nor while it runs, and a thread that waits for it sees
no signal. So the main thread waits for another one, which it can leave behind.
"""

import atexit
import collections
import contextlib
import contextvars
import faulthandler
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import Any, TypeVar

import jax
import numpy as np

from tbfa_jax.runtime.unstable import default_device

T = TypeVar("T")
Item = TypeVar("Item")

_MOST_THREADS = 16
_POLL_SECONDS = 0.5  # on Windows a signal does not end a wait
_EXIT_SECONDS = 2  # for the process's other exit handlers

_running: set[Future[Any]] = set()
_blas_limit = threading.Lock()  # held by the thread that has limited BLAS


def in_background(
    function: Callable[..., T], *arguments: object, gate: threading.Semaphore | None = None
) -> Future[T]:
    """Start `function(*arguments)` in a new thread, with this thread's float type and device.

    With a `gate`, the thread waits for its turn there.
    """
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    device = default_device()
    context = contextvars.copy_context()  # so that its warnings go where the caller's go
    future: Future[T] = Future()

    def run() -> None:
        with gate or contextlib.nullcontext(), jax.enable_x64(x64), jax.default_device(device):
            try:
                if future.set_running_or_notify_cancel():
                    future.set_result(context.run(function, *arguments))
            except BaseException as error:
                future.set_exception(error)

    _running.add(future)
    future.add_done_callback(_running.discard)
    threading.Thread(target=run, daemon=True).start()
    return future


def _leave_what_still_runs() -> None:
    """Set a timer that ends the process, if it is about to exit while threads still run.

    JAX's exit handler would wait for them, and holds Python's lock while it does. The timer of
    `faulthandler` needs no such lock.
    """
    if _running:
        sys.stdout.flush()
        sys.stderr.flush()
        nowhere = os.open(os.devnull, os.O_WRONLY)
        faulthandler.dump_traceback_later(_EXIT_SECONDS, file=nowhere, exit=True)


@contextlib.contextmanager
def abandoning() -> Iterator[None]:
    """After Ctrl-C in this context, the process will not wait for what still runs when it ends."""
    try:
        yield
    except KeyboardInterrupt:
        atexit.unregister(_leave_what_still_runs)
        atexit.register(_leave_what_still_runs)
        raise


def result_of(future: Future[T]) -> T:
    """Wait for a thread's result, in a way that Ctrl-C can interrupt."""
    with abandoning():
        while not future.done():
            with contextlib.suppress(TimeoutError):
                future.exception(_POLL_SECONDS)
    return future.result()


def interruptibly(function: Callable[..., T], *arguments: object) -> T:
    """Return `function(*arguments)`. Ctrl-C works meanwhile, even if the function ignores it."""
    if threading.current_thread() is not threading.main_thread():  # only that one gets signals
        return function(*arguments)
    return result_of(in_background(function, *arguments))


def thread_count() -> int:
    """Return how many jobs to run at once: one for each core that the process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def in_threads(function: Callable[[Item], T], items: Iterable[Item], allowed: bool) -> Iterator[T]:
    """Yield the function's result for each item, in order, with a thread per core if `allowed`.

    That pays because a small compiled program uses only one core.
    """
    workers = thread_count()
    if not allowed or workers == 1:
        yield from map(function, items)
        return
    gate = threading.Semaphore(workers)
    pending: collections.deque[Future[T]] = collections.deque()
    try:
        for item in items:
            pending.append(in_background(function, item, gate=gate))
            if len(pending) > 2 * workers:
                yield result_of(pending.popleft())
        while pending:
            yield result_of(pending.popleft())
    finally:
        running = [future for future in pending if not future.cancel()]
        if not isinstance(sys.exception(), KeyboardInterrupt):
            for future in running:
                future.exception()  # waits for it, without raising its error


@functools.cache
def _blas_libraries() -> list[Any]:
    """Return threadpoolctl's controller of each BLAS, or none without that package."""
    try:
        import threadpoolctl
    except ImportError:
        return []
    import scipy.linalg  # noqa: F401 (jaxlib calls its LAPACK, which must be loaded by now)

    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS's threads off the cores that XLA needs. The body must wait for its results.

    LAPACK wakes those threads for a matrix of about 50 rows or more, and they then spin for a tenth
    of a second. That slows the pass over the data which follows by half. Without the `fast` extra
    this does nothing.

    The limit holds for the whole process, so only the first of several threads sets and lifts it.
    """
    with contextlib.ExitStack() as stack:
        if _blas_limit.acquire(blocking=False):
            stack.callback(_blas_limit.release)
            for library in _blas_libraries():  # threadpoolctl's `limit` would slow a small fit
                stack.callback(library.set_num_threads, library.get_num_threads())
                library.set_num_threads(1)
        yield
