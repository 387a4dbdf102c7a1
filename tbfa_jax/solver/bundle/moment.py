"""The weighted moment of all p cells, from which each mode's scatter follows (eq. 11.1)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.model.params import Mode, variances
from tbfa_jax.numerics.lanes_last import total
from tbfa_jax.numerics.lowrank import Whitener
from tbfa_jax.numerics.special import safe_sqrt
from tbfa_jax.numerics.tensor import along, fused_product, other_axes
from tbfa_jax.solver.data import Data


class Moment(NamedTuple):
    mean: Array  # that of eq. 2.3
    scatter: Array  # about that mean, (d_1, …, d_M, d_1, …, d_M)


def moment_of(data: Data, tau: Array, near: Array) -> Moment:
    """For observations that lie last. It is taken about a point `near` the mean, and then moved."""
    blocks, weights = data.blocks, data.weights * tau
    roots = safe_sqrt(weights / weights.sum())
    rows = ((blocks.array - blocks.cells(near)) * blocks.each(roots)).reshape(near.size, -1)
    shift = rows @ roots
    scatter = rows @ rows.T - jnp.outer(shift, shift)
    return Moment(near + shift.reshape(near.shape), scatter.reshape(2 * near.shape))


def keeps_digits(modes: Sequence[Mode]) -> Array:
    """Whether half of the moment's digits are left once it is whitened for these modes."""
    least = jnp.asarray(math.prod((mode.uniquenesses / variances(mode)).min() for mode in modes))
    return least > float(jnp.finfo(least.dtype).eps) ** 0.5


def _contracted(tensor: Array, matrix: Array, first: int, second: int) -> Array:
    """Σ_ab T[…a…b…] G_ab, with both axes kept. A dot product would transpose all of T."""

    def part(array: Array, index: int, axis: int) -> Array:
        return lax.slice_in_dim(array, index, index + 1, axis=axis)

    indices = range(len(matrix))
    half = total(part(tensor, b, second) * along(matrix[:, b], first, tensor.ndim) for b in indices)
    return total(part(half, a, first) for a in indices)


def mode_scatter(moment: Moment, whiteners: Sequence[Whitener], axis: int) -> Array:
    """S of eq. 2.4, with the other modes whitened as they are now."""
    scatter, order, d = moment.scatter, moment.mean.ndim, moment.mean.shape[axis]
    for other in other_axes(axis, order):
        root = whiteners[other].dense
        assert root is not None  # a bundle's modes are short
        scatter = _contracted(scatter, fused_product(root.T, root, 0), other, order + other)
    return scatter.reshape(d, d) * (d / moment.mean.size)
