"""Long work on the host: running its parts side by side, and showing its progress."""

import collections
import contextlib
import contextvars
import functools
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from tbfa_jax.runtime.placement import current_path, on_path
from tbfa_jax.runtime.unstable import default_device

T = TypeVar("T")
_MOST_THREADS = 16
_QUIET_SECONDS = 5.0
_HEARTBEAT_SECONDS = 10  # longer than an ordinary first call


class Progress:
    """`show=None` stays silent until the work has proved long."""

    def __init__(self, what: str, total: int | None, show: bool | None, done: int = 0) -> None:
        self.what, self.total, self.show, self.first = what, total, show, done
        self.start = time.monotonic()
        self.due = self.start + (0 if show else _QUIET_SECONDS)
        self.shown = False

    def update(self, done: int, note: str = "") -> None:
        now, last = time.monotonic(), done == self.total
        if self.show is False or not (now >= self.due or (last and self.shown)):
            return
        text = f"{done} {self.what}{note}"
        if self.total is not None:
            left = (now - self.start) * (self.total - done) / max(1, done - self.first)
            text = f"{done}/{self.total} {self.what}{note}" + (
                "" if last else f", {left:.0f} s left"
            )
        redraw = sys.stderr.isatty()  # a log gets whole lines, and fewer of them
        print(
            f"{text:60}" if redraw else text,
            end="\r" if redraw and not last else "\n",
            file=sys.stderr,
        )
        self.due, self.shown = now + (0.2 if redraw else _QUIET_SECONDS), True


def _with_this_threads_settings(function: Callable[..., T]) -> Callable[..., T]:
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    device, path = default_device(), current_path()
    context = contextvars.copy_context()  # so that its warnings go where the caller's go

    def run(*arguments: Any) -> T:
        with jax.enable_x64(x64), jax.default_device(device), on_path(path):
            return context.copy().run(function, *arguments)

    return run


def in_threads(function: Callable[[Any], T], items: Iterable[Any], allowed: bool) -> Iterator[T]:
    """`map`, in order, with a thread per CPU core. A small compiled program uses only one."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    workers = min(cores or 1, _MOST_THREADS)
    if not allowed or workers == 1:
        yield from map(function, items)
        return
    run = _with_this_threads_settings(function)
    with ThreadPoolExecutor(workers) as pool:
        pending: collections.deque[Future[T]] = collections.deque()
        for item in items:
            pending.append(pool.submit(run, item))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


_work: list[tuple[str, float]] = []  # what is going on, and since when


@functools.cache
def _watch() -> None:
    """One thread for the process, since starting one for each call would show in a small fit."""

    def beat() -> None:
        while True:
            time.sleep(_HEARTBEAT_SECONDS / 2)
            for doing, start in _work[:1]:
                if (seconds := time.monotonic() - start) >= _HEARTBEAT_SECONDS:
                    print(f"tbfa: {doing}, {seconds:.0f} s so far", file=sys.stderr)

    threading.Thread(target=beat, daemon=True).start()


@contextlib.contextmanager
def heartbeat(doing: str, show: bool = True) -> Iterator[None]:
    """Show that long work goes on, as a compiled program cannot. Only the oldest work speaks."""
    if not show:
        yield
        return
    _watch()
    _work.append(entry := (doing, time.monotonic()))
    try:
        yield
    finally:
        _work.remove(entry)
