"""Trace what comes next while XLA compiles, which leaves Python idle.

A rehearsal runs ordinary code, in which each program is only traced and gives ones. JAX keeps the
traces. Nothing else of it is used, so it can change no result.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from typing import Any

import jax
import numpy as np

_PLANNED: contextvars.ContextVar[list[Callable[[], Any]]] = contextvars.ContextVar("planned")
_AWAITED: contextvars.ContextVar[Future[Any] | None] = contextvars.ContextVar(
    "awaited", default=None
)


@contextlib.contextmanager
def rehearsing(task: Callable[[], Any]) -> Iterator[None]:
    """Rehearse the task during the first compilation in this context, if there is one."""
    token = _PLANNED.set([task])
    try:
        yield
    finally:
        _PLANNED.reset(token)


def rehearse_until(compilation: Future[Any]) -> None:
    if planned := _PLANNED.get([]):
        token = _AWAITED.set(compilation)
        try:
            # Ones are no estimates, so the host's code may fail on them in any way.
            with contextlib.suppress(Exception), np.errstate(all="ignore"):
                planned.pop()()
        finally:
            _AWAITED.reset(token)


def stand_in(function: Callable[[Any], Any], argument: Any) -> Any:
    """In a rehearsal, ones in the form of the function's result; otherwise None."""
    if (compilation := _AWAITED.get()) is None:
        return None
    if compilation.done():
        raise CancelledError
    return jax.tree.map(lambda a: np.ones(a.shape, a.dtype), jax.eval_shape(function, argument))
