"""Refuse a dense array that cannot fit, before anything is allocated."""

import contextlib
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np


class TooLargeError(MemoryError, ValueError):
    """The input asks for more memory than the machine has."""


def _memory_limit() -> float:
    limits = [(jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", np.inf)]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):  # a container's or a batch job's share
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require_memory(what: str, rows: int, columns: int, dtype: Any, advice: str = "") -> None:
    size, limit = rows * columns * np.dtype(dtype).itemsize, _memory_limit()
    copies = 4  # the matrix, its factor, and XLA's temporaries
    if copies * size > limit:
        raise TooLargeError(
            f"{what} would be a dense {rows} × {columns} matrix of {size / 1e9:.1f} GB. Working "
            f"with it takes {copies} times that, and {limit / 1e9:.1f} GB of memory exist. {advice}"
        )
