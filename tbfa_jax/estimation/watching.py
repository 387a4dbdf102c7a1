"""The statuses of the fits within a user's function, by which an experiment counts failures.

A traced status leaves a mark in the program. The mark costs nothing, and is still there when JAX
answers from its cache of a jitted function.
"""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Iterator
from typing import Any

import jax
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from tbfa_jax.runtime.trees import is_concrete

STATUS_MARK = "the status of a fit"

_statuses: contextvars.ContextVar[list[Array] | None] = contextvars.ContextVar("seen", default=None)
_listening = contextvars.ContextVar("listening", default=False)
# A compiled program calls back in a thread of JAX, so one listener at a time has this list.
_called_back: list[Array] = []
_one_listener = threading.RLock()


def record_status(status: Array) -> None:
    """Let an experiment know how a fit ended."""
    if is_concrete(status):
        if (statuses := _statuses.get()) is not None:
            statuses.append(status)
    elif _listening.get():
        jax.debug.callback(_call_back, status)
    else:
        checkpoint_name(status, STATUS_MARK)


def _call_back(status: Array) -> None:
    _called_back.append(status)


@contextlib.contextmanager
def watching_statuses() -> Iterator[list[Array]]:
    """Collect the statuses of the fits that run outside transforms."""
    statuses: list[Array] = []
    token = _statuses.set(statuses)
    try:
        yield statuses
    finally:
        _statuses.reset(token)


@functools.cache
def separate_programs() -> Any:
    """Return a setting under which JAX traces jitted functions anew. Make it before any thread."""
    return jax.make_user_context(False)


@contextlib.contextmanager
def watching_all_statuses() -> Iterator[list[Array]]:
    """Collect the statuses of all fits, also within `jit` and loops, by the end of the context."""
    with _one_listener, separate_programs()(True), watching_statuses() as statuses:
        token = _listening.set(True)
        try:
            yield statuses
        finally:
            _listening.reset(token)
            jax.effects_barrier()
            statuses += _called_back
            _called_back.clear()
