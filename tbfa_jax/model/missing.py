"""Missing cells: where they are, and their distribution given the observed ones.

With K the precision and h an observation's holes, the holes have conditional mean
W_h − K_hh⁻¹ (K r)_h, where r is the residual with zeros in the holes, and scatter K_hh⁻¹. The
distance of the filled observation is that of its observed cells, and
ln |Σ_oo| = ln |Σ| + ln |K_hh|. So an observation costs h³, not p³.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.data.inputs import check_cells, check_count, is_readable
from tbfa_jax.data.messages import NO_NAMES, Names
from tbfa_jax.numerics.factorisations import invert_each
from tbfa_jax.numerics.lowrank import Whitener, solve_all

# Each group is compiled by itself. Below this much work in a pass, one group serves all.
_FEW_OPERATIONS = 1e6


class Holes(NamedTuple):
    """The missing cells of a group of observations, padded to one width."""

    rows: Array | None  # (n,) observation numbers, where N is padding; None is all, in order
    cells: Array  # (n, h) row-major cell numbers; p is padding

    def take(self, array: Array) -> Array:
        """The group's part of an array with one entry per observation, and zeros for padding."""
        return array if self.rows is None else array.at[self.rows].get(mode="fill", fill_value=0)

    def add_rows(self, array: Array, values: Array) -> Array:
        """Add values, (n, ...), to the group's part of an array, (N, ...)."""
        return array + values if self.rows is None else array.at[self.rows].add(values, mode="drop")

    def add(self, array: Array, values: Array) -> Array:
        """Add values, (n, h), at the holes' places in an array, (N, p)."""
        if self.rows is not None:
            return array.at[self.rows[:, None], self.cells].add(values, mode="drop")
        # Row by row, so that sharded observations stay where they are.
        return jax.vmap(lambda a, i, v: a.at[i].add(v, mode="drop"))(array, self.cells, values)


class Completion(NamedTuple):
    """Data with their holes filled by conditional means."""

    x: Array  # (N, ...)
    log_det: Array  # ln |Σ_oo| − ln |Σ|, (N,) or a scalar zero
    scatters: tuple[Array, ...]  # K_hh⁻¹ per group, (n, h, h), zero in the padding


def is_empty(x: Any) -> np.ndarray:
    """Which observations of concrete data have no cell at all, (N,)."""
    return np.asarray(np.isnan(np.asarray(x)).reshape(len(x), -1).all(1))


def padded_cells(missing: np.ndarray, width: int) -> np.ndarray:
    """The numbers of each observation's holes, from a mask (n, p), and then p up to this width."""
    p = missing.shape[1]
    return np.sort(np.where(missing, np.arange(p, dtype=np.int32), p), axis=1)[:, :width]


def _members(counts: np.ndarray, p: int, few_operations: float) -> list[np.ndarray]:
    """Which observations go together, from their numbers of holes. The widest group is first."""
    widths = np.minimum(4 ** np.ceil(np.log2(np.maximum(counts, 4)) / 2).astype(int), p)
    partial = (counts > 0) & (counts < p)
    if partial.sum() * float(counts[partial].max(initial=0)) ** 3 < few_operations:
        widths[:] = p  # one group
    members: list[np.ndarray] = []
    for width in np.unique(widths[partial])[::-1]:
        rows = np.flatnonzero(partial & (widths == width))
        if members and len(members[-1]) + len(rows) <= _places(len(members[-1]), len(counts)):
            rows = np.union1d(members.pop(), rows)  # they take the place of its padding
        members.append(rows)
    return members


def _places(size: int, n: int) -> int:
    """A group's size with its padding: the next power of two, or all n observations."""
    return min(n, 2 ** math.ceil(math.log2(size)))


def _groups_by_count(missing: np.ndarray, few_operations: float) -> tuple[Holes, ...]:
    """Group by number of holes. Sizes are rounded up, so that similar data share a program."""
    (n, p), counts, groups = missing.shape, missing.sum(1), []
    for rows in reversed(_members(counts, p, few_operations)):
        step = 4 if (most := counts[rows].max()) <= 16 else 8
        cells = padded_cells(missing[rows], min(p, step * math.ceil(most / step)))
        padding = _places(len(rows), n) - len(rows)
        rows = np.pad(rows, (0, padding), constant_values=n)
        cells = np.pad(cells, ((0, padding), (0, 0)), constant_values=p)
        groups.append((rows, cells))
    # Empty observations need no algebra, but their presence must select the code for holes.
    groups = groups or [(np.full(1, n), np.full((1, 1), p))]
    return tuple(Holes(*jax.device_put([a.astype(np.int32) for a in group])) for group in groups)


def find_holes(
    x: Array,
    p: int,
    max_missing: int | None,
    names: Names = NO_NAMES,
    few_operations: float = _FEW_OPERATIONS,
) -> tuple[Holes, ...]:
    """Check the cells of x, which holds observations of p cells, and locate its NaNs.

    Traced data count as complete unless `max_missing` is given. A NaN that no group covers
    stays in the data and makes its observation's results NaN.
    """
    if max_missing is not None:
        max_missing = min(check_count(max_missing, "max_missing", 0), p)
    if is_readable(x):
        if not check_cells(x, names):
            return ()
        missing = np.isnan(np.asarray(x)).reshape(-1, p)
        if max_missing is None:
            return _groups_by_count(missing, few_operations)
        counts = missing.sum(1) % p
        if counts.max() > max_missing:
            raise ValueError(
                f"Observation {names.observation(counts.argmax())} has {counts.max()} missing "
                f"cells, more than max_missing={max_missing}."
            )
    if not max_missing:
        return ()
    holes = jnp.isnan(x).reshape(-1, p)
    # The k-th hole lies after all the cells that have fewer than k holes up to them.
    so_far = jnp.cumsum(holes & ~holes.all(1, keepdims=True), axis=1, dtype=jnp.int32)
    wanted = jnp.arange(max_missing, dtype=jnp.int32)
    cells = jax.vmap(lambda row: jnp.searchsorted(row, wanted, side="right"))(so_far)
    return (Holes(None, cells),)


def widest(holes: Sequence[Holes]) -> int:
    """A `max_missing` that covers any choice among these observations."""
    return max((group.cells.shape[1] for group in holes), default=0)


def observed_counts(x: Array, holes: Sequence[Holes]) -> Array:
    """The number of observed cells: (N,), or the scalar p for complete data."""
    if not holes:
        return jnp.asarray(math.prod(x.shape[1:]), x.dtype)
    return (~jnp.isnan(x)).sum(tuple(range(1, x.ndim))).astype(x.dtype)


def hole_precision(
    whiteners: Sequence[Whitener], cells: Array, skip: int | None = None
) -> tuple[Array, tuple[Array, ...]]:
    """K_hh as the product over modes, leaving one out on request, and each mode's indices."""
    shape = tuple(len(whitener.scale) for whitener in whiteners)
    indices = jnp.unravel_index(cells, shape)
    real = (cells < math.prod(shape)).astype(whiteners[0].scale.dtype)
    precision = real[:, :, None] * real[:, None, :]
    for axis, (whitener, index) in enumerate(zip(whiteners, indices, strict=True)):
        if axis != skip:
            precision *= whitener.precision_at(index)
    return precision, indices


def covered(x: Array, holes: Sequence[Holes]) -> Array:
    """A mask of the cells that `holes` names, and of observations with no cell at all."""
    flat = jnp.isnan(x).reshape(len(x), -1)
    marks = jnp.zeros(flat.shape, jnp.int8)
    for group in holes:
        marks = group.add(marks, jnp.ones(group.cells.shape, jnp.int8))
    return ((marks > 0) | flat.all(1, keepdims=True)).reshape(x.shape)


def complete(
    mean: Array, whiteners: Sequence[Whitener], x: Array, holes: Sequence[Holes]
) -> Completion:
    """Fill the holes of x, of shape (N, ...), with their conditional means."""
    solve = functools.partial(solve_all, whiteners)
    return complete_under(mean, solve, lambda cells: hole_precision(whiteners, cells)[0], x, holes)


def complete_under(
    mean: Array,
    solve: Callable[[Array], Array],
    precision_at: Callable[[Array], Array],
    x: Array,
    holes: Sequence[Holes],
) -> Completion:
    """The same for any precision K, given by its products and by its blocks K_hh."""
    if not holes:
        return Completion(x, jnp.zeros((), x.dtype), ())
    n, p = len(x), mean.size
    filled = start = jnp.where(covered(x, holes), mean[None], x).reshape(n, p)
    log_det, scatters = jnp.zeros(n, x.dtype), []
    for group in holes:
        cells, residual = group.cells, group.take(start) - mean.reshape(1, p)
        solved = solve(residual.T.reshape(*mean.shape, -1)).reshape(p, -1).T
        at_holes = jnp.take_along_axis(solved, cells, axis=1, mode="fill", fill_value=0)
        identity = jnp.eye(cells.shape[1], dtype=x.dtype)[None]
        real = identity * (cells < p).astype(x.dtype)[:, :, None]
        inverse, own_log_det = invert_each(precision_at(cells) + (identity - real))
        scatter = inverse - (identity - real)
        shift = -(scatter * at_holes[:, None, :]).sum(2)
        filled = group.add(filled, shift)
        log_det = group.add_rows(log_det, own_log_det)
        scatters.append(scatter)
    return Completion(filled.reshape(x.shape), log_det, tuple(scatters))
