"""The E-step and the weighted moment of all p cells, by one matrix product each (eq. 11.1)."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.model.params import Mode, colour
from tbfa_jax.numerics.lanes_last import total
from tbfa_jax.numerics.lowrank import Whitener
from tbfa_jax.numerics.special import safe_sqrt
from tbfa_jax.numerics.tensor import along, fused_product, matmul, other_axes, outer


class Centred(NamedTuple):
    centre: Array  # near the mean, so that an offset costs no digits, (d_1, …, d_M)
    rows: Array  # the cells less the centre, and then a row of ones, (p + 1, N)


class Moment(NamedTuple):
    """Weighted by wτ. It is of white residuals, or a small uniqueness would cost it digits."""

    mean: Array  # that of eq. 2.3
    scatter: Array  # about that mean, (d_1, …, d_M, d_1, …, d_M)
    roots: tuple[Array, ...]  # per mode, the matrix that undoes the whitening


def centred(x: Array, centre: Array) -> Centred:
    cells = (x - centre[None]).reshape(len(x), -1).T
    return Centred(centre, jnp.pad(cells, ((0, 1), (0, 0)), constant_values=1))


def white_rows(data: Centred, mean: Array, whiteners: Sequence[Whitener]) -> Array:
    """The white residuals, and then the row of ones, (p + 1, N)."""
    whitening = functools.reduce(jnp.kron, [whitener.matrix() for whitener in whiteners])
    affine = jnp.column_stack([whitening, whitening @ (data.centre - mean).ravel()])
    return jnp.vstack([affine, jnp.eye(1, mean.size + 1, mean.size, mean.dtype)]) @ data.rows


def scaled_rows(data: Centred, whiteners: Sequence[Whitener]) -> Array:
    """`white_rows` at the centre, for modes without loadings."""
    scales = outer([whitener.scale for whitener in whiteners]).ravel()
    return data.rows * jnp.pad(scales, (0, 1), constant_values=1)[:, None]


def squared_distances(white: Array) -> Array:
    return total(white[cell] ** 2 for cell in range(len(white) - 1))


def moment_of(
    white: Array, weights: Array, mean: Array, modes: Sequence[Mode], whiteners: Sequence[Whitener]
) -> Moment:
    """For the white residuals of this mean and these modes, and weights in any unit."""
    rows = white * safe_sqrt(weights / weights.sum())[None]
    products = rows @ rows.T
    shift = products[-1, :-1]
    scatter = products[:-1, :-1] - jnp.outer(shift, shift)
    roots = tuple(
        colour(mode, whitener, jnp.eye(len(mode.loadings), dtype=mean.dtype), 0)
        for mode, whitener in zip(modes, whiteners, strict=True)
    )
    shift = shift.reshape(mean.shape)
    for axis, root in enumerate(roots):
        shift = fused_product(root, shift, axis)
    return Moment(mean + shift, scatter.reshape(2 * mean.shape), roots)


def _contracted(tensor: Array, matrix: Array, first: int, second: int) -> Array:
    """Σ_ab T[…a…b…] G_ab, with both axes kept. A dot product would transpose all of T."""

    def part(array: Array, index: int, axis: int) -> Array:
        return lax.slice_in_dim(array, index, index + 1, axis=axis)

    indices = range(len(matrix))
    half = total(part(tensor, b, second) * along(matrix[:, b], first, tensor.ndim) for b in indices)
    return total(part(half, a, first) for a in indices)


def mode_scatter(moment: Moment, whiteners: Sequence[Whitener], axis: int) -> Array:
    """S of eq. 2.4, with the other modes whitened as they are now."""
    scatter, order, root = moment.scatter, moment.mean.ndim, moment.roots[axis]
    for other in other_axes(axis, order):
        change = matmul(whiteners[other].matrix(), moment.roots[other])
        scatter = _contracted(scatter, matmul(change.T, change), other, order + other)
    d = len(root)
    return matmul(matmul(root, scatter.reshape(d, d)), root.T) * (d / moment.mean.size)
