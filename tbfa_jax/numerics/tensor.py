"""Products and sums along one axis of an array.

A *fibre* is a vector along one axis: a column or a row, if the array is a matrix. Callers keep a
long axis last. Each product is then a batch of plain matrix products with long contiguous rows, and
XLA transposes nothing.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.runtime.placement import ACCELERATOR, current_path, is_spread

_MOST_INDICATORS = 256  # rows of a matrix, beyond which few additions meet in one entry


def along(vector: Array, axis: int, ndim: int) -> Array:
    """Shape a vector so that it broadcasts along one of `ndim` axes."""
    return lax.expand_dims(vector, [k for k in range(ndim) if k != axis])


def outer(vectors: Sequence[Array]) -> Array:
    """Return the outer product, which has one axis for each vector."""
    spread = [along(vector, axis, len(vectors)) for axis, vector in enumerate(vectors)]
    return functools.reduce(jnp.multiply, spread)


def other_axes(axis: int, ndim: int) -> tuple[int, ...]:
    """Return all of `ndim` axes but this one."""
    return tuple(k for k in range(ndim) if k != axis)


def diagonal_of(matrix: Array) -> Array:
    """Return the diagonal of a square matrix.

    It is a strided slice, which fuses with its neighbours and which our interpreter can run.
    `jnp.diagonal` compiles a gather.
    """
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def weighted_sums(weights: Array, *terms: Array) -> tuple[Array, ...]:
    """Return Σ_n w_n, followed by Σ_n w_n t_n for each term t. All have shape (N,)."""
    return weights.sum(), *(precise_dot(weights, term) for term in terms)


def precise_dot(weights: Array, values: Array) -> Array:
    """Return Σ_n w_n v_n. XLA adds a sum as a tree, where a dot product loses float32's digits."""
    return (weights * values).sum()


def mode_product(matrix: Array, x: Array, axis: int) -> Array:
    """Multiply every fibre of x along `axis` by a matrix, (k, d). That axis gets the length k."""
    if axis == x.ndim - 1:
        return jnp.tensordot(x, matrix, (axis, 1))
    batch = tuple(range(axis))
    stack = lax.broadcast(matrix, x.shape[:axis])
    return lax.dot_general(stack, x, (((axis + 1,), (axis,)), (batch, batch)))


def fused_product(matrix: Array, x: Array, axis: int) -> Array:
    """Return `mode_product(matrix, x, axis)`, written out as a sum of outer products.

    That fuses with its neighbours, and beats a library's product if the axis is short.
    """
    slices = (lax.slice_in_dim(x, k, k + 1, axis=axis) for k in range(x.shape[axis]))
    terms = (along(matrix[:, k], axis, x.ndim) * part for k, part in enumerate(slices))
    return functools.reduce(jnp.add, terms)


def mode_products(matrices: Sequence[Array], x: Array) -> Array:
    """Multiply the leading axes of x by one matrix each."""
    for axis, matrix in enumerate(matrices):
        x = mode_product(matrix, x, axis)
    return x


def fibre_sum(x: Array, axis: int) -> Array:
    """Return the sum of all fibres along `axis`, (d,)."""
    return x.sum(other_axes(axis, x.ndim))


def _with_axes_merged_after(x: Array, axis: int) -> Array:
    return x.reshape(*x.shape[: axis + 1], math.prod(x.shape[axis + 1 :]))


def mode_gram(x: Array, y: Array, axis: int) -> Array:
    """Return the sum of the outer products of the fibres of x and y along `axis`, (d_x, d_y)."""
    if axis == x.ndim - 1:
        n_fibres = math.prod(x.shape[:-1])  # −1 would fail where a mode has no factor
        return x.reshape(n_fibres, x.shape[-1]).T @ y.reshape(n_fibres, y.shape[-1])
    if not is_spread(x):  # with two axes to contract, XLA would transpose a copy
        x, y = _with_axes_merged_after(x, axis), _with_axes_merged_after(y, axis)
    before, after = tuple(range(axis)), tuple(range(axis + 1, x.ndim))
    products = lax.dot_general(x, y, ((after, after), (before, before)))
    if not before:
        return products
    # A product with ones: XLA would fuse a plain sum with the product, into a much slower kernel.
    flat = products.reshape(math.prod(x.shape[:axis]), x.shape[axis] * y.shape[axis])
    return (jnp.ones(len(flat), flat.dtype) @ flat).reshape(products.shape[-2:])


def with_blocks_added(matrix: Array, index: Array, blocks: Array) -> Array:
    """Add each block, (n, h, h), to the rows and columns of the matrix that `index`, (n, h), names.

    An accelerator would do that by atomic additions, which wait for each other where millions go
    to a few places, and come in no fixed order. Products with indicators do neither.
    """
    if current_path() != ACCELERATOR or len(matrix) > _MOST_INDICATORS:
        return matrix.at[index[:, :, None], index[:, None, :]].add(blocks, mode="drop")
    indicators = jax.nn.one_hot(index, len(matrix), dtype=matrix.dtype)
    return matrix + jnp.einsum("nai,naj->ij", indicators, blocks @ indicators)


def squared_norms(x: Array) -> Array:
    """Return each observation's sum of squares, (N,), for x of shape (d_1, …, d_M, N)."""
    return (x.reshape(math.prod(x.shape[:-1]), x.shape[-1]) ** 2).sum(0)
