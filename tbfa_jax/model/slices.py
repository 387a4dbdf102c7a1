"""Missing slices: whole variables of one mode that an observation lacks, as a panel's rows.

What is left still has a Kronecker scatter, so a slice costs one variable of its mode, and not its
p/d cells. With K that mode's precision and h the missing slices, let M hold K_hh⁻¹ among zeros.
Then T = I − MK fills those slices by regression on the others, KT is the others' precision, and the
filled slices have the scatter M in this mode. Any other missing cells are filled first, under KT.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.model.missing import missing_precision, padded_cells
from tbfa_jax.model.params import log_determinant
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.numerics.factorisations import inverse, invert_each
from tbfa_jax.numerics.lowrank import Whitener
from tbfa_jax.numerics.tensor import other_axes, with_blocks_added

_LONGEST = 256  # the longest mode allowed, since each mode's precision is formed as a matrix
# Slices need another program to be compiled. So they are used only if they divide the operations
# by _SAVING, and if taking the missing cells singly would cost at least _WORTH_IT operations.
_SAVING = 4
_WORTH_IT = 1e7


class Slices(NamedTuple):
    """The missing cells of a sample, as whole slices along one mode and c other cells at most."""

    missing: Tensor  # a mask that broadcasts against x, with length 1 in all modes but one
    cells: Tensor  # the other missing cells of each observation, (N, c), where p is padding

    @property
    def axis(self) -> int:
        """The mode whose variables are missing."""
        return int(np.argmax(self.missing.shape[1:]))


class SliceCovariance(NamedTuple):
    """The conditional scatter of the missing cells in each of N observations."""

    of_slices: Array  # M, (N, d, d)
    of_cells: Array  # of the other missing cells, (N, c, c)
    spread: Array  # the columns of T at those cells, (N, d, c)
    scatters: tuple[Array, ...]  # of the modes, as they were in the E-step

    def times(self, multipliers: Array) -> "SliceCovariance":
        """Return this scatter times a scalar, or times a multiplier for each observation, (N,)."""
        factors = multipliers.reshape(-1, 1, 1)
        return self._replace(of_slices=self.of_slices * factors, of_cells=self.of_cells * factors)


def find_slices(missing: np.ndarray) -> Slices | None:
    """Return the slices of the mode along which they save most work, or None if that is little.

    `missing` is a mask of the missing cells, (N, d_1, …, d_M).
    """
    n, *shape = missing.shape
    p = missing[0].size
    cost_by_cells = ((missing.reshape(n, p).sum(1) % p).astype(float) ** 3).sum()
    if cost_by_cells < _WORTH_IT or len(shape) < 2 or max(shape) > _LONGEST:
        return None
    # For each mode: its missing slices, and the most cells that an observation lacks besides.
    masks = [
        missing.all(other_axes(k + 1, missing.ndim)[1:], keepdims=True) for k in range(len(shape))
    ]
    widths = [max(1, (missing & ~mask).reshape(n, p).sum(1).max()) for mask in masks]
    costs = [n * (d**3 + c**3) if d > 1 else math.inf for d, c in zip(shape, widths, strict=True)]
    if _SAVING * min(costs) > cost_by_cells:
        return None
    axis = int(np.argmin(costs))
    other_cells = (missing & ~masks[axis]).reshape(n, p)
    return Slices(masks[axis], padded_cells(other_cells, widths[axis]))


def _along_mode(matrices: Array, x: Array, axis: int) -> Array:
    """Multiply each observation of x along one mode by its matrix among `matrices`, (N, d, d)."""
    fibres = jnp.moveaxis(x, axis + 1, 1)
    product = matrices @ fibres.reshape(*fibres.shape[:2], -1)
    return jnp.moveaxis(product.reshape(fibres.shape), 1, axis + 1)


def _conditional_scatter(precision: Array, mask: Array) -> tuple[Array, Array]:
    """Invert the part of each precision, (N, d, d), that a mask of zeros and ones, (N, d), marks.

    Return those inverses among zeros, (N, d, d), and the parts' log-determinants, (N,).
    """
    padding = jnp.eye(mask.shape[1], dtype=mask.dtype)[None] * (1 - mask)[:, :, None]
    inverses, log_det = invert_each(precision * mask[:, :, None] * mask[:, None, :] + padding)
    return inverses - padding, log_det


def complete_slices(
    mean: Array, whiteners: Sequence[Whitener], x: Array, slices: Slices
) -> tuple[Array, Array, SliceCovariance]:
    """Fill the missing cells of x, (N, d_1, …, d_M), with their conditional means.

    Return the filled data, ln |Σ_oo| − ln |Σ| for the observed cells o, (N,), and the conditional
    scatter of the missing cells.
    """
    n, p, axis, cells = len(x), mean.size, slices.axis, slices.cells
    precisions = [whitener.precision() for whitener in whiteners]
    sliced_precision, d = precisions[axis], mean.shape[axis]  # K
    of_slices, log_det = _conditional_scatter(
        sliced_precision[None], slices.missing.reshape(n, d).astype(x.dtype)
    )
    fill = jnp.eye(d, dtype=x.dtype)[None] - of_slices @ sliced_precision  # T

    # The other missing cells come first, under the precision of the slices that are there.
    residual = jnp.where(jnp.isnan(x), 0, x - mean[None])
    solved = _along_mode(fill, residual, axis)
    for k, precision in enumerate(precisions):
        solved = jnp.moveaxis(jnp.tensordot(solved, precision, (k + 1, 0)), -1, k + 1)
    of_others, indices = missing_precision(whiteners, cells, skip=axis)
    spread = jnp.take_along_axis(fill, indices[axis][:, None, :], 2)
    among_cells = of_others * (sliced_precision[indices[axis]] @ spread)
    of_cells, cell_log_det = _conditional_scatter(among_cells, (cells < p).astype(x.dtype))
    at_cells = jnp.take_along_axis(solved.reshape(n, p), cells, 1, mode="fill", fill_value=0)
    shift = -(of_cells * at_cells[:, None, :]).sum(2)
    residual = residual.reshape(n, p).at[jnp.arange(n)[:, None], cells].add(shift, mode="drop")

    # Then the missing slices follow, by regression on the completed ones.
    filled = jnp.where(
        jnp.isnan(x), mean[None] + _along_mode(fill, residual.reshape(x.shape), axis), x
    )
    covariance = SliceCovariance(of_slices, of_cells, spread, tuple(map(inverse, precisions)))
    one_slice = log_determinant([whiteners[k] for k in other_axes(axis, mean.ndim)])
    log_det = p // d * log_det - slices.missing.reshape(n, d).sum(1).astype(x.dtype) * one_slice
    return filled, log_det + cell_log_det, covariance


def slice_moment(
    whiteners: Sequence[Whitener], slices: Slices, covariance: SliceCovariance, axis: int
) -> Array:
    """Return what the missing cells' scatter adds to one mode's second moment, (d, d).

    That is Σ_n C_n of eq. 2.4. `covariance` must already hold the observations' weights.
    """
    of_slices, of_cells, spread, scatters = covariance
    precisions = [whitener.precision() for whitener in whiteners]
    # The slices' scatter is a Kronecker product, with M in place of their mode's scatter.
    parts = list(scatters)
    parts[slices.axis] = of_slices.sum(0)
    others = other_axes(axis, len(parts))
    moment = math.prod([(precisions[k] * parts[k]).sum() for k in others], start=parts[axis])
    indices = jnp.unravel_index(slices.cells, tuple(map(len, precisions)))
    for k in others:
        if k == slices.axis:
            of_cells *= spread.mT @ (precisions[k] @ spread)
        else:
            of_cells *= precisions[k][indices[k][:, :, None], indices[k][:, None, :]]
    if axis == slices.axis:
        return moment + jnp.einsum("nia,nja->ij", spread @ of_cells, spread)
    return with_blocks_added(moment, indices[axis], of_cells)
