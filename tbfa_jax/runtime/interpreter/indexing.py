"""XLA's gather and scatter in NumPy. Both move windows, whose corners an array of starts gives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Axes = tuple[int, ...]


class _Dimensions(NamedTuple):
    """JAX's dimension numbers, which have this order in both operations."""

    window: Axes  # of the gathered or scattered values
    dropped: Axes  # of the operand, like the next two
    started: Axes
    batch: Axes
    batch_of_starts: Axes

    def extended(self, ndim: int) -> list[int]:
        """The operand's axes along which a window extends."""
        return [k for k in range(ndim) if k not in (*self.dropped, *self.batch)]

    def last(self) -> range:
        return range(-len(self.window), 0)


def _index(
    shape: Axes, starts: np.ndarray, sizes: Axes, axes: _Dimensions
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """A NumPy index, shaped (starts…, window…), and whether each entry's window lies inside."""
    extended, leading = axes.extended(len(shape)), starts.shape[:-1]
    grid = np.indices((*leading, *(sizes[k] for k in extended)), sparse=True)
    starts = starts.reshape(*leading, *[1] * len(extended), starts.shape[-1])
    offsets: dict[int, Any] = dict(zip(extended, grid[len(leading) :], strict=True))
    offsets |= {k: grid[own] for k, own in zip(axes.batch, axes.batch_of_starts, strict=True)}
    index, inside = [offsets.get(k, 0) for k in range(len(shape))], np.ones((), bool)
    for column, k in enumerate(axes.started):
        clipped = np.clip(starts[..., column], 0, shape[k] - sizes[k])
        index[k], inside = index[k] + clipped, inside & (clipped == starts[..., column])
    *index, inside = np.broadcast_arrays(*index, inside, *grid)[: len(shape) + 1]
    return tuple(index), inside


def gather(
    a: np.ndarray,
    starts: np.ndarray,
    *,
    dimension_numbers: Any,
    slice_sizes: Axes,
    mode: Any,
    fill_value: Any,
) -> np.ndarray:
    axes = _Dimensions(*dimension_numbers)
    index, inside = _index(a.shape, starts, slice_sizes, axes)
    taken = np.where(inside, a[index], fill_value) if mode.name == "FILL_OR_DROP" else a[index]
    return np.moveaxis(taken, axes.last(), axes.window)


def scatter(
    write: Callable[..., Any],
    a: np.ndarray,
    starts: np.ndarray,
    updates: np.ndarray,
    *,
    dimension_numbers: Any,
    mode: Any,
) -> np.ndarray:
    axes = _Dimensions(*dimension_numbers)
    lengths = {
        k: updates.shape[own] for k, own in zip(axes.extended(a.ndim), axes.window, strict=True)
    }
    index, inside = _index(a.shape, starts, tuple(lengths.get(k, 1) for k in range(a.ndim)), axes)
    result, chosen = a.copy(), inside | (mode.name == "CLIP")
    updates = np.moveaxis(updates, axes.window, axes.last())
    write(result, tuple(own[chosen] for own in index), updates[chosen])
    return result
