"""Show on standard error that long work goes on.

`Progress` is a bar, for work that can be counted. `heartbeat` prints the time so far, for work that
cannot, such as compiling.
"""

import contextlib
import functools
import sys
import threading
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from tqdm import tqdm

_QUIET_SECONDS = 5.0  # after which work counts as long
_HEARTBEAT_SECONDS = 5.0
_REDRAW_SECONDS = 0.2  # on a terminal


class Progress:
    """A bar that counts finished items, such as replicates.

    Args:
        what: The words after the count.
        total: The number of items, or None if that is not known. The bar ends when the count
            reaches it, at `close`, or else when this object is dropped.
        show: Whether to show the bar. With None, it appears once the work has proved long.
    """

    def __init__(self, what: str, total: int | None, show: bool | None) -> None:
        self.what, self.total, self.show = what, total, show
        self.due = time.monotonic() + (0 if show else _QUIET_SECONDS)
        self.bar: tqdm | None = None

    def update(self, done: int, note: str = "") -> None:
        """Report that `done` items are finished in all. The note follows `what`."""
        if self.show is False or time.monotonic() < self.due:
            return
        if self.bar is None:
            self.bar = self._start_bar(done, self.what + note)
        self.bar.set_description_str(self.what + note, refresh=False)
        self.bar.update(done - self.bar.n)
        if done == self.total:
            self.bar.close()

    def close(self) -> None:
        """End the bar's line, if there is one. A later update starts a new bar."""
        if self.bar is not None:
            self.bar.close()
            self.bar = None

    def _start_bar(self, done: int, words: str) -> "tqdm":
        """Start the bar and its clock only now, so that the time left leaves out the compiling."""
        from tqdm import tqdm  # only now, so that work without a bar runs on a bare JAX

        with_total = "{n}/{total} {desc} |{bar:20}| {remaining} left"
        return tqdm(
            desc=words,
            total=self.total,
            initial=done,
            bar_format="{n} {desc}" if self.total is None else with_total,
            mininterval=_REDRAW_SECONDS if sys.stderr.isatty() else _QUIET_SECONDS,
            miniters=1,
            smoothing=0,  # batches finish in bursts, so the mean rate predicts best
            position=0,  # a bar that Ctrl-C left open must not push this one down
        )


class _Work(NamedTuple):
    """Work that is going on."""

    doing: str  # empty for work that must stay silent
    start: float


_ongoing: list[_Work] = []  # the oldest first


def _oldest_work() -> _Work | None:
    return next(iter(_ongoing), None)


def _beat_forever() -> None:
    while True:
        work = _oldest_work()
        spent = 0 if work is None else time.monotonic() - work.start
        time.sleep(_HEARTBEAT_SECONDS - spent % _HEARTBEAT_SECONDS)
        if work is not None and work.doing and work == _oldest_work():
            line = f"tbfa: {work.doing}, {time.monotonic() - work.start:.0f} s so far"
            print(line, file=sys.stderr, flush=True)


@functools.cache
def _start_beating() -> None:
    """Start one thread for the process, since starting one for each call would slow a small fit."""
    threading.Thread(target=_beat_forever, daemon=True).start()


@contextlib.contextmanager
def heartbeat(doing: str, show: bool = True) -> Iterator[None]:
    """Print every five seconds what this context is `doing`, as a compiled program cannot.

    Where such contexts overlap, only the oldest speaks.
    """
    if not show:
        yield
        return
    _start_beating()
    work = _Work(doing, time.monotonic())
    _ongoing.append(work)
    try:
        yield
    finally:
        _ongoing.remove(work)


def unless_refused(show: bool | None) -> contextlib.AbstractContextManager[None]:
    """Return a context that silences the heartbeats within it, if the user's `show` is False.

    It is itself a heartbeat, which has nothing to say and is older than those.
    """
    return heartbeat("", show=show is False)
