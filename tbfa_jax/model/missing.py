"""Missing cells: where they are, and their distribution given the observed ones.

Let K be the precision, o an observation's observed cells and h its missing ones.
Those have the conditional mean W_h − K_hh⁻¹ (K r)_h, where r is the residual with
zeros in the missing cells, and the scatter K_hh⁻¹. The distance of the filled observation is that
of its observed cells, and ln |Σ_oo| = ln |Σ| + ln |K_hh|. So an observation costs h³, not p³.

Compiled code needs fixed shapes. So observations with about as many missing cells form a *group*,
whose lists of cells are padded to one width. An observation with no cell at all is *empty*.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.data.inputs import check_cells, check_count, is_readable
from tbfa_jax.data.messages import NO_NAMES, Names
from tbfa_jax.numerics.factorisations import invert_each
from tbfa_jax.numerics.lowrank import Whitener, solve_all

# Each group is compiled by itself. Below this much work in a pass, one group serves all.
_FEW_OPERATIONS = 1e6


class MissingCells(NamedTuple):
    """The missing cells of a group of observations, padded to one width."""

    rows: Array | None  # (n,) observation numbers, where N is padding; None is all, in order
    cells: Array  # (n, h) row-major cell numbers; p is padding

    def take(self, array: Array) -> Array:
        """Return the group's part, (n, ...), of an array, (N, ...), with zeros for padding."""
        return array if self.rows is None else array.at[self.rows].get(mode="fill", fill_value=0)

    def add_rows(self, array: Array, values: Array) -> Array:
        """Add values, (n, ...), to the group's part of an array, (N, ...)."""
        return array + values if self.rows is None else array.at[self.rows].add(values, mode="drop")

    def add(self, array: Array, values: Array) -> Array:
        """Add values, (n, h), at the places of the missing cells in an array, (N, p)."""
        if self.rows is not None:
            return array.at[self.rows[:, None], self.cells].add(values, mode="drop")
        # Row by row, so that sharded observations stay where they are.
        add_in_row = jax.vmap(lambda row, cells, added: row.at[cells].add(added, mode="drop"))
        return add_in_row(array, self.cells, values)


class Completion(NamedTuple):
    """Data with their missing cells filled by conditional means."""

    x: Array  # (N, ...)
    log_det: Array  # ln |Σ_oo| − ln |Σ|, (N,) or a scalar zero
    scatters: tuple[Array, ...]  # K_hh⁻¹ per group, (n, h, h), zero in the padding


def is_empty(x: ArrayLike) -> np.ndarray:
    """Return a mask, (N,), of the observations of concrete data that have no cell at all."""
    values = np.asarray(x)
    return np.asarray(np.isnan(values).reshape(len(values), -1).all(1))


def padded_cells(missing: np.ndarray, width: int) -> np.ndarray:
    """Return each row's missing cells by number, (n, width), from a mask, (n, p). p is padding."""
    p = missing.shape[1]
    return np.sort(np.where(missing, np.arange(p, dtype=np.int32), p), axis=1)[:, :width]


def _padded_size(size: int, n: int) -> int:
    """Return a group's size with its padding: the next power of two, or all n observations."""
    return min(n, 2 ** math.ceil(math.log2(size)))


def _members_of_groups(counts: np.ndarray, p: int, few_operations: float) -> list[np.ndarray]:
    """Return each group's observations, from their counts of missing cells, (N,).

    Counts go together if they round up to the same power of four. The widest group is first.
    """
    widths = np.minimum(4 ** np.ceil(np.log2(np.maximum(counts, 4)) / 2).astype(int), p)
    is_partial = (counts > 0) & (counts < p)
    work_as_one_group = is_partial.sum() * float(counts[is_partial].max(initial=0)) ** 3
    if work_as_one_group < few_operations:
        widths[:] = p
    groups: list[np.ndarray] = []
    for width in np.unique(widths[is_partial])[::-1]:
        rows = np.flatnonzero(is_partial & (widths == width))
        if groups and len(groups[-1]) + len(rows) <= _padded_size(len(groups[-1]), len(counts)):
            rows = np.union1d(groups.pop(), rows)  # they take the place of a wider group's padding
        groups.append(rows)
    return groups


def _groups_by_count(missing: np.ndarray, few_operations: float) -> tuple[MissingCells, ...]:
    """Group the observations by their counts of missing cells, from a mask of those, (N, p).

    Sizes and widths are rounded up, so that similar data share a program.
    """
    n, p = missing.shape
    counts = missing.sum(1)
    groups = []
    for rows in reversed(_members_of_groups(counts, p, few_operations)):
        most = counts[rows].max()
        step = 4 if most <= 16 else 8
        cells = padded_cells(missing[rows], min(p, step * math.ceil(most / step)))
        padding = _padded_size(len(rows), n) - len(rows)
        rows = np.pad(rows, (0, padding), constant_values=n)
        cells = np.pad(cells, ((0, padding), (0, 0)), constant_values=p)
        groups.append((rows, cells))
    if not groups:
        # Empty observations need no algebra, but a group must select the code for missing cells.
        groups.append((np.full(1, n), np.full((1, 1), p)))
    return tuple(
        MissingCells(*jax.device_put([rows.astype(np.int32), cells.astype(np.int32)]))
        for rows, cells in groups
    )


def _group_of_all(x: Array, p: int, width: int) -> MissingCells:
    """Return one group with each observation's first `width` missing cells. x may be traced."""
    missing = jnp.isnan(x).reshape(-1, p)
    # The k-th missing cell lies after all the cells that have fewer than k up to them.
    so_far = jnp.cumsum(missing & ~missing.all(1, keepdims=True), axis=1, dtype=jnp.int32)
    wanted = jnp.arange(width, dtype=jnp.int32)
    return MissingCells(
        None, jax.vmap(lambda row: jnp.searchsorted(row, wanted, side="right"))(so_far)
    )


def find_missing_cells(
    x: Array,
    p: int,
    max_missing: int | None,
    names: Names = NO_NAMES,
    few_operations: float = _FEW_OPERATIONS,
) -> tuple[MissingCells, ...]:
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
        counts = missing.sum(1) % p  # an empty observation takes no room
        if counts.max() > max_missing:
            raise ValueError(
                f"Observation {names.observation(counts.argmax())} has {counts.max()} missing "
                f"cells, more than max_missing={max_missing}."
            )
    return (_group_of_all(x, p, max_missing),) if max_missing else ()


def widest(missing_cells: Sequence[MissingCells]) -> int:
    """Return a `max_missing` that covers any choice among these observations."""
    return max((group.cells.shape[1] for group in missing_cells), default=0)


def observed_counts(x: Array, missing_cells: Sequence[MissingCells]) -> Array:
    """Return the number of observed cells: (N,), or the scalar p for complete data."""
    if not missing_cells:
        return jnp.asarray(math.prod(x.shape[1:]), x.dtype)
    return (~jnp.isnan(x)).sum(tuple(range(1, x.ndim))).astype(x.dtype)


def missing_precision(
    whiteners: Sequence[Whitener], cells: Array, skip: int | None = None
) -> tuple[Array, tuple[Array, ...]]:
    """Return K_hh, (n, h, h), for lists of cells, (n, h), and their index in each mode, (n, h).

    K_hh is a product over the modes, which leaves out the mode `skip`. It is zero in the padding.
    """
    shape = tuple(len(whitener.scale) for whitener in whiteners)
    indices = jnp.unravel_index(cells, shape)
    real = (cells < math.prod(shape)).astype(whiteners[0].scale.dtype)
    precision = real[:, :, None] * real[:, None, :]
    for axis, (whitener, index) in enumerate(zip(whiteners, indices, strict=True)):
        if axis != skip:
            precision *= whitener.precision_at(index)
    return precision, indices


def covered(x: Array, missing_cells: Sequence[MissingCells]) -> Array:
    """Return a mask like x of the listed cells, and of all cells of empty observations.

    Any other NaN is beyond `max_missing`.
    """
    flat = jnp.isnan(x).reshape(len(x), -1)
    marks = jnp.zeros(flat.shape, jnp.int8)
    for group in missing_cells:
        marks = group.add(marks, jnp.ones(group.cells.shape, jnp.int8))
    return ((marks > 0) | flat.all(1, keepdims=True)).reshape(x.shape)


def complete(
    mean: Array, whiteners: Sequence[Whitener], x: Array, missing_cells: Sequence[MissingCells]
) -> Completion:
    """Fill the missing cells of x, (N, ...), with their conditional means in a separable model."""
    solve = functools.partial(solve_all, whiteners)
    return complete_under(
        mean, solve, lambda cells: missing_precision(whiteners, cells)[0], x, missing_cells
    )


def complete_under(
    mean: Array,
    solve: Callable[[Array], Array],
    precision_at: Callable[[Array], Array],
    x: Array,
    missing_cells: Sequence[MissingCells],
) -> Completion:
    """Fill the missing cells of x, (N, ...), with their conditional means under any precision K.

    `solve` multiplies an array (d_1, …, d_M, n) by K. `precision_at` gives the blocks K_hh,
    (n, h, h), for lists of cells, (n, h).
    """
    if not missing_cells:
        return Completion(x, jnp.zeros((), x.dtype), ())
    n, p = len(x), mean.size
    filled = start = jnp.where(covered(x, missing_cells), mean[None], x).reshape(n, p)
    log_det, scatters = jnp.zeros(n, x.dtype), []
    for group in missing_cells:
        cells, residual = group.cells, group.take(start) - mean.reshape(1, p)
        solved = solve(residual.T.reshape(*mean.shape, -1)).reshape(p, -1).T
        at_missing = jnp.take_along_axis(solved, cells, axis=1, mode="fill", fill_value=0)
        # Ones on the diagonal of the padding make each block invertible, and are taken off again.
        identity = jnp.eye(cells.shape[1], dtype=x.dtype)[None]
        real = identity * (cells < p).astype(x.dtype)[:, :, None]
        inverse, block_log_det = invert_each(precision_at(cells) + (identity - real))
        scatter = inverse - (identity - real)
        shift = -(scatter * at_missing[:, None, :]).sum(2)
        filled = group.add(filled, shift)
        log_det = group.add_rows(log_det, block_log_det)
        scatters.append(scatter)
    return Completion(filled.reshape(x.shape), log_det, tuple(scatters))
