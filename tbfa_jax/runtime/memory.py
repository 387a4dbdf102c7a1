"""The limits on a process's memory, and the refusal of a job that cannot fit in them."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

_ALWAYS_FITS = 2**26  # bytes, for which the limits are not worth reading
_COPIES_IN_A_FIT = 32  # of its sample. Missing cells take about 10, and the rest is to spare.


class TooLargeError(MemoryError, ValueError):
    """The input asks for more memory than the machine has."""


def _group_limits() -> Iterator[int]:
    """A container's or a batch job's share, which any control group above the process may set."""
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        root, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        for folder in (Path(group), *Path(group).parents) if root in controllers else ():
            with contextlib.suppress(OSError, ValueError):
                yield int(Path("/sys/fs/cgroup", root, *folder.parts[1:], name).read_text())


def _process_limits() -> Iterator[int]:
    """What `ulimit -v` and `ulimit -d` leave, beside what the process has reserved so far."""
    import resource

    pages = Path("/proc/self/statm").read_text().split()
    for kind, used in ((resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - int(used) * resource.getpagesize()


def _host_limit() -> float:
    limits = [np.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for more in (_group_limits, _process_limits):
        with contextlib.suppress(ImportError, OSError, ValueError):  # they are Linux's
            limits += more()
    return min(limits)


def _memory_limit(on_host: bool) -> float:
    """Return the bytes that the work may take. An accelerator has its own memory, and says so."""
    of_device = (
        None if on_host else (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    )
    return of_device or _host_limit()


def batch_that_fits(bytes_of_sample: int) -> int:
    """Return how many samples of this size the default device can fit at once."""
    return max(1, int(min(_memory_limit(False), 2**40) / (_COPIES_IN_A_FIT * bytes_of_sample)))


def require_bytes(what: str, size: float, on_host: bool) -> None:
    if size > _ALWAYS_FITS and size > (limit := _memory_limit(on_host)):
        raise TooLargeError(
            f"{what} needs {size / 1e9:.1f} GB, and this process may use {limit / 1e9:.1f} GB. "
            "Use fewer observations, missing cells or replicates in a batch, or float32."
        )


def free_mappings() -> float:
    """The share of Linux's limit on memory mappings that is left. Each kernel of XLA takes some."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return 1 - Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except OSError:
        return 1.0


def require_memory(
    what: str, rows: int, columns: int, dtype: Any, advice: str = "", *, on_host: bool = False
) -> None:
    size = rows * columns * np.dtype(dtype).itemsize
    copies = 4  # the matrix, its factor, and XLA's temporaries
    if copies * size > _ALWAYS_FITS and copies * size > (limit := _memory_limit(on_host)):
        raise TooLargeError(
            f"{what} would be a dense {rows} × {columns} matrix of {size / 1e9:.1f} GB. Working "
            f"with it takes {copies} times that, and this process may use {limit / 1e9:.1f} GB. "
            f"{advice}"
        )
