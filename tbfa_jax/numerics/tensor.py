"""Products along one axis of an array.

Callers keep a long axis last. Each product is then a batch of plain GEMMs with long contiguous
rows, and XLA transposes nothing.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.runtime.placement import ACCELERATOR, current_path, is_spread

_TINY_PRODUCT = 1024  # multiplications
_MOST_INDICATORS = 256  # rows of a matrix, beyond which few additions meet in one entry


def along(vector: Array, axis: int, ndim: int) -> Array:
    """Shape a vector so that it broadcasts along one of `ndim` axes."""
    return lax.expand_dims(vector, [k for k in range(ndim) if k != axis])


def outer(vectors: Sequence[Array]) -> Array:
    """The outer product, with one axis per vector."""
    spread = [along(vector, axis, len(vectors)) for axis, vector in enumerate(vectors)]
    return functools.reduce(jnp.multiply, spread)


def other_axes(axis: int, ndim: int) -> tuple[int, ...]:
    return tuple(k for k in range(ndim) if k != axis)


def diagonal_of(matrix: Array) -> Array:
    """A strided slice fuses with its neighbours, where `jnp.diagonal` compiles a gather."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def matmul(a: Array, b: Array) -> Array:
    """a @ b. A tiny product is written as a sum, which fuses and saves a library call."""
    if a.size * b.shape[1] >= _TINY_PRODUCT:
        return a @ b
    return (a[:, :, None] * b[None]).sum(1)


def sums(*terms: Array) -> tuple[Array, ...]:
    """Sum arrays of one shape over their first axis, in one kernel that also computes them.

    A CPU adds the entries in turn, so a long sum of one sign loses more digits than in `jnp.sum`.
    """
    zeros = (jnp.zeros((), terms[0].dtype),) * len(terms)
    return lax.reduce(terms, zeros, lambda a, b: tuple(map(lax.add, a, b)), (0,))


def weighted_sums(weights: Array, *terms: Array) -> tuple[Array, ...]:
    """Σ_n w_n, and then Σ_n w_n t_n for each term, by `sums`."""
    return sums(weights, *(weights * term for term in terms))


def precise_dot(weights: Array, values: Array) -> Array:
    """Σ_n w_n v_n. XLA adds a sum as a tree, where a dot product would lose float32's digits."""
    return (weights * values).sum()


def mode_product(matrix: Array, x: Array, axis: int) -> Array:
    """Multiply every fibre of x along `axis` by a matrix."""
    if axis == x.ndim - 1:
        return jnp.tensordot(x, matrix, (axis, 1))
    batch = tuple(range(axis))
    stack = lax.broadcast(matrix, x.shape[:axis])
    return lax.dot_general(stack, x, (((axis + 1,), (axis,)), (batch, batch)))


def fused_product(matrix: Array, x: Array, axis: int) -> Array:
    """`mode_product` as a sum of outer products, which beats a GEMM when there are few."""
    slices = (lax.slice_in_dim(x, k, k + 1, axis=axis) for k in range(x.shape[axis]))
    terms = (along(matrix[:, k], axis, x.ndim) * fibre for k, fibre in enumerate(slices))
    return functools.reduce(jnp.add, terms)


def mode_products(matrices: Sequence[Array], x: Array) -> Array:
    """Multiply the leading axes of x by one matrix each."""
    for axis, matrix in enumerate(matrices):
        x = mode_product(matrix, x, axis)
    return x


def fibre_sum(x: Array, axis: int) -> Array:
    """The sum of all fibres along `axis`."""
    if axis < x.ndim - 1 or is_spread(x):
        return x.sum(other_axes(axis, x.ndim))
    # A product with ones: a plain sum down the columns is several times slower on a CPU.
    rows = x.reshape(math.prod(x.shape[:-1]), x.shape[-1])
    return jnp.ones(len(rows), x.dtype) @ rows


def mode_gram(x: Array, y: Array, axis: int) -> Array:
    """The sum of outer products of the fibres of x and y along `axis`."""
    if axis == x.ndim - 1:
        fibres = math.prod(x.shape[:-1])  # −1 would fail where a mode has no factor
        return x.reshape(fibres, x.shape[-1]).T @ y.reshape(fibres, y.shape[-1])
    if not is_spread(x):  # with two axes to contract, XLA would transpose a copy
        x, y = (a.reshape(*a.shape[: axis + 1], math.prod(a.shape[axis + 1 :])) for a in (x, y))
    batch, rest = tuple(range(axis)), tuple(range(axis + 1, x.ndim))
    products = lax.dot_general(x, y, ((rest, rest), (batch, batch)))
    if not batch:
        return products
    # A product with ones: XLA would fuse a plain sum with the GEMM, into a much slower kernel.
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
    """One sum of squares per observation."""
    return (x.reshape(math.prod(x.shape[:-1]), x.shape[-1]) ** 2).sum(0)
