"""The statuses of the fits within a user's function, by which an experiment counts failures."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

from tbfa_jax.runtime.unstable import trace_state

_watch: contextvars.ContextVar[tuple[Any, list[Any]] | None] = contextvars.ContextVar(
    "watch", default=None
)


@contextlib.contextmanager
def watching_statuses() -> Iterator[list[Any]]:
    statuses: list[Any] = []
    token = _watch.set((trace_state(), statuses))
    try:
        yield statuses
    finally:
        _watch.reset(token)


def record_status(status: Any) -> None:
    """A status from within a further transform could not leave it, and goes unseen."""
    if (watch := _watch.get()) is not None and watch[0] == trace_state():
        watch[1].append(status)
