"""XLA's gather and scatter in NumPy. Both move windows, whose corners an array of starts gives."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import lax
from numpy.typing import ArrayLike

Axes = tuple[int, ...]


class _Dimensions(NamedTuple):
    """JAX's dimension numbers, which have this order in both operations."""

    window: Axes  # the axes of the gathered or scattered values that run within a window
    dropped: Axes  # the operand's axes in which a window has length 1, and which the values lack
    started: Axes  # the operand's axis that each column of the starts refers to
    batch: Axes  # the operand's axes that are matched, entry by entry, with the next
    batch_of_starts: Axes

    def extended(self, ndim: int) -> list[int]:
        """Return the operand's axes along which a window extends."""
        return [k for k in range(ndim) if k not in (*self.dropped, *self.batch)]

    def trailing(self) -> range:
        """Return the last axes, which is where `_index` puts those of a window."""
        return range(-len(self.window), 0)


def _index(
    shape: Axes, starts: np.ndarray, sizes: Axes, axes: _Dimensions
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Return a NumPy index, shaped (starts…, window…), and a mask of the windows that lie inside.

    `shape` is the operand's, and `sizes` a window's. A window that sticks out is moved back in.
    """
    extended, leading = axes.extended(len(shape)), starts.shape[:-1]
    grid = np.indices((*leading, *(sizes[k] for k in extended)), sparse=True)
    starts = starts.reshape(*leading, *[1] * len(extended), starts.shape[-1])
    offsets = dict(zip(extended, grid[len(leading) :], strict=True))
    for axis, axis_of_starts in zip(axes.batch, axes.batch_of_starts, strict=True):
        offsets[axis] = grid[axis_of_starts]
    index = [offsets.get(axis, 0) for axis in range(len(shape))]
    inside = np.ones((), bool)
    for column, axis in enumerate(axes.started):
        clipped = np.clip(starts[..., column], 0, shape[axis] - sizes[axis])
        index[axis] = index[axis] + clipped
        inside = inside & (clipped == starts[..., column])
    broadcast = np.broadcast_arrays(*index, inside, *grid)  # the grid only supplies the shape
    return tuple(broadcast[: len(shape)]), broadcast[len(shape)]


def gather(
    a: np.ndarray,
    starts: np.ndarray,
    *,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Axes,
    mode: lax.GatherScatterMode,
    fill_value: ArrayLike,
) -> np.ndarray:
    """Return the windows of `a` that begin at these starts."""
    axes = _Dimensions(*dimension_numbers)
    index, inside = _index(a.shape, starts, slice_sizes, axes)
    taken = np.where(inside, a[index], fill_value) if mode.name == "FILL_OR_DROP" else a[index]
    return np.moveaxis(taken, axes.trailing(), axes.window)


def scatter(
    write: Callable[..., object],
    a: np.ndarray,
    starts: np.ndarray,
    updates: np.ndarray,
    *,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: lax.GatherScatterMode,
) -> np.ndarray:
    """Return a copy of `a` with these windows set or added, by `write(array, index, values)`."""
    axes = _Dimensions(*map(tuple, dimension_numbers))
    sizes = [1] * a.ndim
    for axis, axis_of_updates in zip(axes.extended(a.ndim), axes.window, strict=True):
        sizes[axis] = updates.shape[axis_of_updates]
    index, inside = _index(a.shape, starts, tuple(sizes), axes)
    written = inside | (mode.name == "CLIP")
    updates = np.moveaxis(updates, axes.window, axes.trailing())
    result = a.copy()
    write(result, tuple(positions[written] for positions in index), updates[written])
    return result
