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
    """Return whether the functions of this module serve a sample with these modes."""
    short = all(
        whitener.dense is not None and len(whitener.dense) <= _LONGEST_MODE
        for whitener in whiteners
    )
    return short and current_path() == ACCELERATOR


def _white_residuals(
    x: Array, mean: Array, whiteners: Sequence[Whitener], axes: Sequence[int]
) -> Array:
    """Subtract the mean, and whiten along these axes in turn. The result has the shape of x."""
    centre = mean[..., None]
    if not axes:
        return x - centre
    first_axis, *later_axes = axes
    first_matrix = whiteners[first_axis].dense
    assert first_matrix is not None

    def term(k: int) -> Array:
        # Slice by slice: residuals that several terms shared would be written to memory.
        values = lax.slice_in_dim(x, k, k + 1, axis=first_axis)
        means = lax.slice_in_dim(centre, k, k + 1, axis=first_axis)
        return along(first_matrix[:, k], first_axis, x.ndim) * (values - means)

    white = total(term(k) for k in range(len(first_matrix)))
    for axis in later_axes:
        matrix = whiteners[axis].dense
        assert matrix is not None
        white = fused_product(matrix, white, axis)
    return white


def fused_distances(x: Array, mean: Array, whiteners: Sequence[Whitener]) -> Array:
    """Return each observation's squared Mahalanobis distance δ, (N,)."""
    # In this order, all products but the last are shared with the scatter of the last mode.
    modes = range(mean.ndim)
    return (_white_residuals(x, mean, whiteners, modes) ** 2).sum(modes)


def fused_gram(
    x: Array, mean: Array, whiteners: Sequence[Whitener], weights: Array, axis: int
) -> Array:
    """Return the weighted sum of the outer products of one mode's residual fibres, (d, d).

    The residuals are first whitened along the other modes. `weights` has shape (N,).
    """
    white = _white_residuals(x, mean, whiteners, other_axes(axis, mean.ndim))
    products = jnp.expand_dims(white, axis) * jnp.expand_dims(white, axis + 1)
    weights = along(weights, x.ndim, products.ndim)
    summed = [k for k in range(products.ndim) if k not in (axis, axis + 1)]
    # The square of an observation without weight may have overflowed.
    return jnp.where(weights > 0, weights * products, 0).sum(summed)
