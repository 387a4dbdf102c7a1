"""Show that long work goes on."""

import contextlib
import functools
import sys
import threading
import time
from collections.abc import Iterator

_QUIET_SECONDS = _HEARTBEAT_SECONDS = 5.0


class Progress:
    """`show=None` stays silent until the work has proved long."""

    def __init__(self, what: str, total: int | None, show: bool | None) -> None:
        self.what, self.total, self.show = what, total, show
        self.due = time.monotonic() + (0 if show else _QUIET_SECONDS)
        self.shown = False
        self.first: tuple[float, int] | None = None  # what came before it includes the compiling

    def update(self, done: int, note: str = "") -> None:
        now, last = time.monotonic(), done == self.total
        self.first = then, before = self.first or (now, done)
        if self.show is False or not (now >= self.due or (last and self.shown)):
            return
        count = done if self.total is None else f"{done}/{self.total}"
        text = f"{count} {self.what}{note}"
        if self.total is not None and before < done < self.total:
            text += f", {(now - then) * (self.total - done) / (done - before):.0f} s left"
        redraw = sys.stderr.isatty()  # a log gets whole lines, and fewer of them
        print(
            f"{text:60}" if redraw else text,
            end="\r" if redraw and not last else "\n",
            file=sys.stderr,
        )
        self.due, self.shown = now + (0.2 if redraw else _QUIET_SECONDS), True


_work: list[tuple[str, float]] = []  # what is going on, and since when


@functools.cache
def _watch() -> None:
    """One thread for the process, since starting one for each call would show in a small fit."""

    def beat() -> None:
        while True:
            first = _work[:1]
            spent = time.monotonic() - first[0][1] if first else 0
            time.sleep(_HEARTBEAT_SECONDS - spent % _HEARTBEAT_SECONDS)
            if first and first == _work[:1] and first[0][0]:
                doing, start = first[0]
                print(f"tbfa: {doing}, {time.monotonic() - start:.0f} s so far", file=sys.stderr)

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


def unless_refused(show: bool | None) -> contextlib.AbstractContextManager[None]:
    """For a call with `progress=False`: nameless work, which keeps all within it silent."""
    return heartbeat("", show=show is False)
