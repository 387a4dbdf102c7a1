"""The weighted mean and one mode's weighted scatter: all that any M-step needs of the data.

A mode's scatter S, (d, d), is the weighted average of the outer products of its residual fibres,
once the residuals are whitened along the other modes (eq. 2.4). Missing cells add their conditional
scatter to it. `dense_scatter` forms S, and `scatter_operator` only multiplies by it.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.missing import MissingCells, missing_precision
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
from tbfa_jax.solver.e_step import EStep, completed
from tbfa_jax.solver.mode.long import Operator
from tbfa_jax.solver.mode.profile import unexplained_variance
from tbfa_jax.solver.problem import ArrangedSample

# A *rough* S has its products in float32, although the data are in float64. It is worth compiling
# for a mode of this length in a sample of this many cells.
_ROUGH_LENGTH = 32
_ROUGH_CELLS = 2**22
_ROUGH_ROUNDING = 2.0**-24  # that of float32


class Weighted(NamedTuple):
    """A filled sample with the weights of one E-step. The divisor is that of `weigh`."""

    blocks: Blocks
    weights: Array  # w τ / divisor, (N,)
    missing_cells: tuple[MissingCells, ...]  # where cells are missing
    missing_scatters: tuple[
        Array, ...
    ]  # their conditional scatters times w / divisor, each (n, h, h)
    slices: tuple[Slices, SliceCovariance] | None = None  # in place of the last two


def weigh(data: ArrangedSample, expectation: EStep, tau: Array, *, expanded: bool) -> Weighted:
    """Return the filled sample, weighted by its frequencies w and the expected weights τ, (N,).

    The divisor is Σ w τ if the parameters are `expanded`, as in PX-ECME, and Σ w as in plain EM.
    """
    divisor = data.weights @ tau if expanded else data.total
    normalised = data.weights / divisor
    blocks = completed(data, expectation)
    if data.slices is not None and expectation.slice_covariance is not None:
        slices = data.slices, expectation.slice_covariance.times(normalised)
        return Weighted(
            blocks, normalised * tau, missing_cells=(), missing_scatters=(), slices=slices
        )
    missing_scatters = tuple(
        scatter * group.take(normalised)[:, None, None]
        for group, scatter in zip(data.missing_cells, expectation.missing_scatters, strict=True)
    )
    return Weighted(blocks, normalised * tau, data.missing_cells, missing_scatters)


def weighted_mean(blocks: Blocks, weights: Array, near: Array) -> Array:
    """Return the mean of eq. 2.3, (d_1, …, d_M), for weights that sum to one.

    It is computed as a shift from a point `near` it, so that a large offset costs no digits.
    """
    centre = blocks.cells(near)
    return near + blocks.average(lambda block: block - centre, weights)


def _missing_cell_terms(
    whiteners: Sequence[Whitener], data: Weighted, axis: int
) -> Iterator[tuple[Array, Array]]:
    """Yield what the missing cells' conditional scatter adds to S, for each group of them.

    A term is the variables of this mode that the cells lie in, (n, h), and the entries to add at
    those rows and columns, (n, h, h).
    """
    for group, scatter in zip(data.missing_cells, data.missing_scatters, strict=True):
        precision, indices = missing_precision(whiteners, group.cells, skip=axis)
        yield indices[axis], scatter * precision


def _white_fibres(
    mean: Array, whiteners: Sequence[Whitener], blocks: Blocks, axis: int
) -> tuple[Callable[[Array, Array], Array], int]:
    """Return a function that gives the fibres whose Gram matrix is S, and the axis they lie along.

    The function takes a block and the square roots of its weights.
    """
    centre = blocks.cells(mean)
    # Where observations lie last, the mode moves to the front. The Gram matrix is then one product.
    fibre_axis = 0 if blocks.observation_axis > 0 else blocks.place(axis)
    order = list(range(mean.ndim + 1))
    order.remove(blocks.place(axis))
    order.insert(fibre_axis, blocks.place(axis))

    def fibres_of(block: Array, root_weights: Array) -> Array:
        fibres = ((block - centre) * blocks.each(root_weights)).transpose(order)
        for other in other_axes(axis, mean.ndim):
            fibres = whiteners[other].whiten(fibres, order.index(blocks.place(other)))
        return fibres

    return fibres_of, fibre_axis


def dense_scatter(
    mean: Array, whiteners: Sequence[Whitener], data: Weighted, axis: int, *, rough: bool = False
) -> Array:
    """Return the scatter S of this mode (eq. 2.4), (d, d): the paper's S_c or S_r.

    If `rough`, each block's product is taken in float32.
    """
    d = mean.shape[axis]
    fibres_of, fibre_axis = _white_fibres(mean, whiteners, data.blocks, axis)

    def gram(block: Array, root_weights: Array) -> Array:
        fibres = fibres_of(block, root_weights)
        if not rough:
            return mode_gram(fibres, fibres, fibre_axis)
        # Without their units, the fibres lie within the range of float32.
        scale = whiteners[axis].scale
        fibres = (fibres * along(scale, fibre_axis, fibres.ndim)).astype(jnp.float32)
        return mode_gram(fibres, fibres, fibre_axis).astype(mean.dtype) / outer([scale, scale])

    if passes_fuse(whiteners):
        scatter = fused_gram(data.blocks.array, mean, whiteners, data.weights, axis)
    else:
        scatter = data.blocks.sum(gram, safe_sqrt(data.weights), (d, d))
    for index, entries in _missing_cell_terms(whiteners, data, axis):
        scatter = with_blocks_added(scatter, index, entries)
    if data.slices is not None:
        scatter += slice_moment(whiteners, *data.slices, axis)
    return scatter * (d / mean.size)  # an observation has p/d fibres


def scatter_within(
    loss: Array, mean: Array, whiteners: Sequence[Whitener], data: Weighted, axis: int
) -> Array:
    """Return S, (d, d): a rough one if that costs less than `loss`, and otherwise the exact one.

    `loss` is a log-likelihood per cell. The cost follows from the rough S itself (eq. 2.7).
    """
    x, d = data.blocks.stored, mean.shape[axis]
    scatter_of = functools.partial(dense_scatter, mean, whiteners, data, axis)
    if x.dtype == jnp.float32 or d < _ROUGH_LENGTH or x.size < _ROUGH_CELLS or is_spread(x):
        return scatter_of()

    def try_rough() -> tuple[Array, Array]:
        scatter = scatter_of(rough=True)
        return scatter, loss * unexplained_variance(scatter).min() ** 2 > _ROUGH_ROUNDING**2

    untried = jnp.zeros((d, d), x.dtype), jnp.array(False)
    may_suffice = loss > _ROUGH_ROUNDING**2  # the cost is least for uncorrelated variables
    rough_scatter, suffices = loops.cond(may_suffice, try_rough, lambda: untried)
    return loops.cond(suffices, lambda: rough_scatter, scatter_of)


def scatter_operator(
    mean: Array, whiteners: Sequence[Whitener], data: Weighted, axis: int
) -> Operator:
    """Return the diagonal of S, and a function that multiplies by S without forming it.

    A product with k vectors is one pass, and costs O(N·p·k).
    """
    if data.slices is not None:  # only AECM comes here, as slices go with short modes
        scatter = dense_scatter(mean, whiteners, data, axis)
        return Operator(jnp.diagonal(scatter), lambda vectors: scatter @ vectors)

    blocks, d = data.blocks, mean.shape[axis]
    missing_terms = list(_missing_cell_terms(whiteners, data, axis))
    fibres_of, fibre_axis = _white_fibres(mean, whiteners, blocks, axis)
    centre = blocks.cells(mean)

    def squares(block: Array, root_weights: Array) -> Array:
        return fibre_sum(fibres_of(block, root_weights) ** 2, fibre_axis)

    diagonal = blocks.sum(squares, safe_sqrt(data.weights), (d,))
    for index, entries in missing_terms:
        same_variable = index[:, :, None] == index[:, None, :]
        diagonal = diagonal.at[index].add(jnp.where(same_variable, entries, 0).sum(2))

    def times(vectors: Array) -> Array:
        def block_product(block: Array, weights: Array) -> Array:
            residuals = block - centre
            # The vectors come first, so the other modes' precisions meet k variables and not d.
            thin = mode_product(vectors.T, residuals, blocks.place(axis)) * blocks.each(weights)
            for other in other_axes(axis, mean.ndim):
                thin = whiteners[other].solve(thin, blocks.place(other))
            return mode_gram(thin, residuals, blocks.place(axis))

        product = blocks.sum(block_product, data.weights, vectors.shape[::-1]).T
        for index, entries in missing_terms:
            product = product.at[index].add(entries @ vectors[index])
        return product * (d / mean.size)

    return Operator(diagonal * (d / mean.size), times)
