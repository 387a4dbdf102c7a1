"""Keep BLAS's threads off the cores that XLA needs.

LAPACK wakes them for a matrix of about 50 rows or more, and they then spin for a tenth of a second.
That slows the pass over the data which follows by half.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_holder = threading.Lock()


@functools.cache
def _controller() -> Any:
    try:
        import scipy.linalg  # noqa: F401 (jaxlib calls its LAPACK, which must be loaded by now)
        import threadpoolctl
    except ImportError:
        return None
    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Without the `fast` extra this does nothing. The body must wait for its results.

    The limit holds for the whole process, so only the first of several threads sets and lifts it.
    """
    with contextlib.ExitStack() as stack:
        if _controller() is not None and _holder.acquire(blocking=False):
            stack.callback(_holder.release)
            stack.enter_context(_controller().limit(limits=1, user_api="blas"))
        yield
