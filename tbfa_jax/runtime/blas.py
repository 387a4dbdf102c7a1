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
