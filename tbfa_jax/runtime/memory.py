"""The limits on a process's memory, and the refusal of a job that cannot fit in them."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from jax.typing import DTypeLike

_ALWAYS_FITS = 2**26  # bytes, for which the limits are not worth reading
_COPIES_IN_A_FIT = 32  # of its sample. Missing cells take about 10, and the rest is to spare.


class TooLargeError(MemoryError, ValueError):
    """The input asks for more memory than the machine has."""


def _group_limits() -> Iterator[int]:
    """Yield the limits in bytes that Linux's control groups set, as for a container or a batch job.

    The process's group may set one, and so may each group above that.
    """
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:  # the second version of control groups
            root, name = Path("/sys/fs/cgroup"), "memory.max"
        elif "memory" in controllers:
            root, name = Path("/sys/fs/cgroup/memory"), "memory.limit_in_bytes"
        else:
            continue
        for folder in (Path(group), *Path(group).parents):
            with contextlib.suppress(OSError, ValueError):  # no such file, or no limit in it
                yield int(Path(root, *folder.parts[1:], name).read_text())


def _process_limits() -> Iterator[int]:
    """Yield the bytes that `ulimit -v` and `ulimit -d` leave, beside those reserved so far."""
    import resource

    pages = Path("/proc/self/statm").read_text().split()
    for kind, used in ((resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - int(used) * resource.getpagesize()


def _host_limit() -> float:
    """Return the least limit on the process's main memory, in bytes. It is infinite if unknown."""
    limits = [np.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for read_limits in (_group_limits, _process_limits):
        with contextlib.suppress(ImportError, OSError, ValueError):  # they are Linux's
            limits.extend(read_limits())
    return min(limits)


def _memory_limit(on_host: bool) -> float:
    """Return the bytes that the work may take. An accelerator has its own memory, and says so."""
    if on_host:
        return _host_limit()
    statistics = jax.local_devices()[0].memory_stats() or {}
    return statistics.get("bytes_limit") or _host_limit()


def batch_that_fits(bytes_of_sample: int) -> int:
    """Return how many samples of this size the default device can fit at once."""
    limit = min(_memory_limit(on_host=False), 2**40)  # an unknown limit is infinite
    return max(1, int(limit / (_COPIES_IN_A_FIT * bytes_of_sample)))


def require_bytes(what: str, size: float, on_host: bool) -> None:
    """Raise `TooLargeError` unless `size` bytes fit in the host's or the device's memory."""
    if size > _ALWAYS_FITS and size > (limit := _memory_limit(on_host)):
        raise TooLargeError(
            f"{what} needs {size / 1e9:.1f} GB, and this process may use {limit / 1e9:.1f} GB. "
            "Use fewer observations, missing cells or replicates in a batch, or float32."
        )


def free_mappings() -> float:
    """Return the unused share of Linux's limit on memory mappings. Each XLA kernel takes some."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return 1 - Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except OSError:
        return 1.0


def require_memory(
    what: str, rows: int, columns: int, dtype: DTypeLike, advice: str = "", *, on_host: bool = False
) -> None:
    """Raise `TooLargeError` unless there is room to work with a dense matrix of this size."""
    size = rows * columns * np.dtype(dtype).itemsize
    copies = 4  # the matrix, its factor, and XLA's temporaries
    if copies * size > _ALWAYS_FITS and copies * size > (limit := _memory_limit(on_host)):
        raise TooLargeError(
            f"{what} would be a dense {rows} × {columns} matrix of {size / 1e9:.1f} GB. Working "
            f"with it takes {copies} times that, and this process may use {limit / 1e9:.1f} GB. "
            f"{advice}"
        )
