"""Clocks, memory and tables."""

import resource
import sys
import time

import jax
import numpy as np

_SETTLE_SECONDS = 0.15  # BLAS threads spin for a while after their last task


def timed(function):
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def in_turn(functions, rounds=5):
    """Each function's median time. They alternate, so that a busy machine slows all alike."""
    times = [[] for _ in functions]
    for _ in range(rounds):
        for function, seconds in zip(functions, times, strict=True):
            time.sleep(_SETTLE_SECONDS)
            burst = [timed(function)[0]]
            while sum(burst) < 0.3:
                burst.append(timed(function)[0])
            seconds.append(np.median(burst))
    return [float(np.median(seconds)) for seconds in times]


def peak_memory():
    """In GB: the device's peak where it reports one, and else the process's."""
    on_device = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    unit = 1 if sys.platform == "darwin" else 1024
    return (on_device or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit) / 1e9


def markdown(rows):
    """A table from dictionaries with the same keys."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
