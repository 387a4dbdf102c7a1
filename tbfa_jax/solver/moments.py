"""The weighted mean and one mode's weighted scatter: all that any M-step needs of the data."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.missing import Holes, hole_precision
from tbfa_jax.model.slices import SliceCovariance, Slices, slice_moment
from tbfa_jax.numerics.blocks import Blocks
from tbfa_jax.numerics.fused import fused_gram, passes_fuse
from tbfa_jax.numerics.lowrank import Whitener
from tbfa_jax.numerics.special import safe_sqrt
from tbfa_jax.numerics.tensor import (
    along,
    fibre_sum,
    mode_gram,
    mode_product,
    other_axes,
    outer,
    with_blocks_added,
)
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.placement import is_spread
from tbfa_jax.solver.e_step import Expectation, completed
from tbfa_jax.solver.mode.long import Operator
from tbfa_jax.solver.mode.profile import unexplained_variance
from tbfa_jax.solver.problem import Data

# From this length and this number of cells, a Gram matrix in float32 is worth compiling as well.
_ROUGH_LENGTH, _ROUGH_CELLS = 32, 2**22
_ROUGH_ROUNDING = 2.0**-24  # that of float32


class Weighted(NamedTuple):
    """Completed data with the weights of one E-step."""

    blocks: Blocks
    weights: Array  # w τ / total, (N,)
    holes: tuple[Holes, ...]
    hole_scatters: tuple[Array, ...]  # times w / total
    slices: tuple[Slices, SliceCovariance] | None = None  # in place of the last two


def weigh(data: Data, expectation: Expectation, tau: Array, *, expanded: bool) -> Weighted:
    """Parameter expansion divides by Σ w τ where plain EM divides by Σ w."""
    normalised = data.weights / (data.weights @ tau if expanded else data.total)
    blocks = completed(data, expectation)
    if data.slices is not None and expectation.slice_covariance is not None:
        slices = data.slices, expectation.slice_covariance.times(normalised)
        return Weighted(blocks, normalised * tau, (), (), slices)
    scatters = tuple(
        scatter * group.take(normalised)[:, None, None]
        for group, scatter in zip(data.holes, expectation.hole_scatters, strict=True)
    )
    return Weighted(blocks, normalised * tau, data.holes, scatters)


def weighted_mean(blocks: Blocks, weights: Array, near: Array) -> Array:
    """Eq. 2.3, for weights that sum to one. As a shift from `near`, an offset costs no digits."""
    centre = blocks.cells(near)
    return near + blocks.average(lambda block: block - centre, weights)


def _of_holes(
    whiteners: Sequence[Whitener], data: Weighted, axis: int
) -> Iterator[tuple[Array, Array]]:
    """What the holes' conditional scatter adds to S, as indices (n, h) and entries (n, h, h)."""
    for group, scatter in zip(data.holes, data.hole_scatters, strict=True):
        precision, indices = hole_precision(whiteners, group.cells, skip=axis)
        yield indices[axis], scatter * precision


def _fibres(
    mean: Array, whiteners: Sequence[Whitener], blocks: Blocks, axis: int
) -> tuple[Callable[[Array, Array], Array], int]:
    """The map from a block and its root weights to fibres whose Gram matrix is S, and their axis.

    Where observations lie last, that axis moves to the front, and the Gram matrix is one GEMM.
    """
    centre, order = blocks.cells(mean), list(range(mean.ndim + 1))
    place = 0 if blocks.place(-1) else blocks.place(axis)
    order.insert(place, order.pop(blocks.place(axis)))

    def fibres(block: Array, roots: Array) -> Array:
        y = ((block - centre) * blocks.each(roots)).transpose(order)
        for mode in other_axes(axis, mean.ndim):
            y = whiteners[mode].whiten(y, order.index(blocks.place(mode)))
        return y

    return fibres, place


def dense_scatter(
    mean: Array, whiteners: Sequence[Whitener], data: Weighted, axis: int, *, rough: bool = False
) -> Array:
    """Eq. 2.4, (d, d): the paper's S_c or S_r. If `rough`, each block's product is in float32."""
    (fibres, place), d = _fibres(mean, whiteners, data.blocks, axis), mean.shape[axis]

    def gram(block: Array, roots: Array) -> Array:
        y, scale = fibres(block, roots), whiteners[axis].scale
        if not rough:
            return mode_gram(y, y, place)
        y = (y * along(scale, place, y.ndim)).astype(jnp.float32)  # no units, so within its range
        return mode_gram(y, y, place).astype(mean.dtype) / outer([scale, scale])

    if passes_fuse(whiteners):
        scatter = fused_gram(data.blocks.array, mean, whiteners, data.weights, axis)
    else:
        scatter = data.blocks.sum(gram, safe_sqrt(data.weights), (d, d))
    for index, entries in _of_holes(whiteners, data, axis):
        scatter = with_blocks_added(scatter, index, entries)
    if data.slices is not None:
        scatter += slice_moment(whiteners, *data.slices, axis)
    return scatter * (d / mean.size)


def scatter_within(
    loss: Array, mean: Array, whiteners: Sequence[Whitener], data: Weighted, axis: int
) -> Array:
    """`dense_scatter`, rough if that costs less than this log-likelihood per cell (eq. 2.7)."""
    x, d = data.blocks.stored, mean.shape[axis]
    scatter_of = functools.partial(dense_scatter, mean, whiteners, data, axis)
    if x.dtype == jnp.float32 or d < _ROUGH_LENGTH or x.size < _ROUGH_CELLS or is_spread(x):
        return scatter_of()

    def attempt() -> tuple[Array, Array]:
        scatter = scatter_of(rough=True)
        return scatter, loss * unexplained_variance(scatter).min() ** 2 > _ROUGH_ROUNDING**2

    nothing = jnp.zeros((d, d), x.dtype), jnp.array(False)
    scatter, suffices = loops.cond(loss > _ROUGH_ROUNDING**2, attempt, lambda: nothing)
    return loops.cond(suffices, lambda: scatter, scatter_of)


def scatter_operator(
    mean: Array, whiteners: Sequence[Whitener], data: Weighted, axis: int
) -> Operator:
    """The same matrix as `dense_scatter`, at O(N·p·k) per product."""
    blocks, d, holes = data.blocks, mean.shape[axis], list(_of_holes(whiteners, data, axis))
    if data.slices is not None:  # only AECM comes here, as slices go with short modes
        scatter = dense_scatter(mean, whiteners, data, axis)
        return Operator(jnp.diagonal(scatter), lambda vectors: scatter @ vectors)
    fibres, place = _fibres(mean, whiteners, blocks, axis)
    centre = blocks.cells(mean)

    def squares(block: Array, roots: Array) -> Array:
        return fibre_sum(fibres(block, roots) ** 2, place)

    diagonal = blocks.sum(squares, safe_sqrt(data.weights), (d,))
    for index, entries in holes:
        same = index[:, :, None] == index[:, None, :]
        diagonal = diagonal.at[index].add(jnp.where(same, entries, 0).sum(2))

    def times(vectors: Array) -> Array:
        def part(block: Array, weights: Array) -> Array:
            residual = block - centre
            thin = mode_product(vectors.T, residual, blocks.place(axis)) * blocks.each(weights)
            for mode in other_axes(axis, mean.ndim):
                thin = whiteners[mode].solve(thin, blocks.place(mode))
            return mode_gram(thin, residual, blocks.place(axis))

        product = blocks.sum(part, data.weights, vectors.shape[::-1]).T
        for index, entries in holes:
            product = product.at[index].add(entries @ vectors[index])
        return product * (d / mean.size)

    return Operator(diagonal * (d / mean.size), times)
