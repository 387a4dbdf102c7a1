"""Passes over a sample of small matrices, written out so that an accelerator fuses them.

A library's matrix product reads and writes the whole sample once more for each mode, and gains
nothing on modes this short. The sample lies with its observations last, (d_1, …, d_M, N).
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.numerics.lanes_last import total
from tbfa_jax.numerics.lowrank import Whitener
from tbfa_jax.numerics.tensor import along, fused_product, other_axes
from tbfa_jax.runtime.placement import ACCELERATOR, current_path

_LONGEST_MODE = 8  # beyond this, XLA no longer makes one kernel of a product


def passes_fuse(whiteners: Sequence[Whitener]) -> bool:
    """Whether the functions of this module serve a sample with these modes."""
    short = all(mode.dense is not None and len(mode.dense) <= _LONGEST_MODE for mode in whiteners)
    return short and current_path() == ACCELERATOR


def _white_residuals(
    x: Array, mean: Array, whiteners: Sequence[Whitener], axes: Sequence[int]
) -> Array:
    """Subtract the mean, and whiten along these axes in turn."""
    if not axes:
        return x - mean[..., None]
    first, matrix = axes[0], whiteners[axes[0]].dense
    assert matrix is not None

    def term(k: int) -> Array:
        # Slice by slice: residuals that several terms shared would be written to memory.
        values, centre = (lax.slice_in_dim(a, k, k + 1, axis=first) for a in (x, mean[..., None]))
        return along(matrix[:, k], first, x.ndim) * (values - centre)

    white = total(map(term, range(len(matrix))))
    for axis in axes[1:]:
        matrix = whiteners[axis].dense
        assert matrix is not None
        white = fused_product(matrix, white, axis)
    return white


def fused_distances(x: Array, mean: Array, whiteners: Sequence[Whitener]) -> Array:
    """Return δ, (N,). All but its last product are those of the last mode's scatter."""
    modes = range(mean.ndim)
    return (_white_residuals(x, mean, whiteners, modes) ** 2).sum(modes)


def fused_gram(
    x: Array, mean: Array, whiteners: Sequence[Whitener], weights: Array, axis: int
) -> Array:
    """Return the weighted sum of outer products of one mode's fibres, white in the other modes."""
    white = _white_residuals(x, mean, whiteners, other_axes(axis, mean.ndim))
    products = jnp.expand_dims(white, axis) * jnp.expand_dims(white, axis + 1)
    weights = along(weights, x.ndim, products.ndim)
    summed = [k for k in range(products.ndim) if k not in (axis, axis + 1)]
    return jnp.where(weights > 0, weights * products, 0).sum(summed)  # a square may have overflowed
