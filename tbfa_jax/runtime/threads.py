"""Work in other threads: side by side, or so that Ctrl-C need not wait for it.

XLA can be stopped neither while it compiles nor while it runs, and a thread that waits for it sees
no signal. So the main thread waits for another one, which it can leave behind.

Keep BLAS's threads off the cores that XLA needs.

LAPACK wakes them for a matrix of about 50 rows or more, and they then spin for a tenth of a second.
That slows the pass over the data which follows by half.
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
_MOST_THREADS = 16
_POLL_SECONDS = 0.5  # on Windows a signal does not end a wait
_EXIT_SECONDS = 2  # for the process's other exit handlers

_running: set[Future[Any]] = set()


def in_background(function: Callable[..., T], *arguments: Any, gate: Any = None) -> Future[T]:
    """Start it with this thread's settings, once it holds the `gate`, if there is one."""
    x64, device = jax.dtypes.canonicalize_dtype(float) == np.float64, default_device()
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
    """JAX's own exit handler would wait for it, and holds the interpreter while it does."""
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
    with abandoning():
        while not future.done():
            with contextlib.suppress(TimeoutError):
                future.exception(_POLL_SECONDS)
    return future.result()


def interruptibly(function: Callable[..., T], *arguments: Any) -> T:
    if threading.current_thread() is not threading.main_thread():  # only that one gets signals
        return function(*arguments)
    return result_of(in_background(function, *arguments))


def thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def in_threads(function: Callable[[Any], T], items: Iterable[Any], allowed: bool) -> Iterator[T]:
    """`map`, in order, with a thread per CPU core. A small compiled program uses only one."""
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
                future.exception()


_holder = threading.Lock()


@functools.cache
def _libraries() -> list[Any]:
    try:
        import threadpoolctl
    except ImportError:
        return []
    import scipy.linalg  # noqa: F401 (jaxlib calls its LAPACK, which must be loaded by now)

    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Without the `fast` extra this does nothing. The body must wait for its results.

    The limit holds for the whole process, so only the first of several threads sets and lifts it.
    """
    with contextlib.ExitStack() as stack:
        if _holder.acquire(blocking=False):
            stack.callback(_holder.release)
            for library in _libraries():  # threadpoolctl's own `limit` would show in a small fit
                stack.callback(library.set_num_threads, library.get_num_threads())
                library.set_num_threads(1)
        yield
