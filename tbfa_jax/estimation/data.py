"""The data as the solvers hold them, and the E-step."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.density import Distances
from tbfa_jax.model.missing import Holes, complete, observed_counts
from tbfa_jax.model.params import Params, log_determinant, whiteners
from tbfa_jax.numerics.blocks import Blocks, Layout, in_blocks
from tbfa_jax.numerics.lowrank import Whitener
from tbfa_jax.numerics.special import expected_weight


class Data(NamedTuple):
    blocks: Blocks
    weights: Array  # (N,)
    total: Array  # their sum
    size: Array  # observed cells, (N,) or one scalar for all
    holes: tuple[Holes, ...]
    x: Array | None  # (N, d_1, …, d_M), kept only to fill its holes


class Expectation(NamedTuple):
    """The E-step at some parameters."""

    whiteners: tuple[Whitener, ...]
    distances: Distances
    filled: Blocks | None  # takes the place of Data.blocks where there are holes
    hole_scatters: tuple[Array, ...]


def arrange(x: Array, weights: Array | None, holes: tuple[Holes, ...], layout: Layout) -> Data:
    weights, size = counted_weights(x, weights, holes), observed_counts(x, holes)
    return Data(in_blocks(x, layout), weights, weights.sum(), size, holes, x if holes else None)


def counted_weights(x: Array, weights: Array | None, holes: tuple[Holes, ...]) -> Array:
    """The weights, or ones, with zeros for empty observations."""
    weights = jnp.ones(len(x), x.dtype) if weights is None else weights
    return jnp.where(observed_counts(x, holes) > 0, weights, 0) if holes else weights


def completed(data: Data, expectation: Expectation) -> Blocks:
    return data.blocks if expectation.filled is None else expectation.filled


def whitening(blocks: Blocks, mean: Array, factors: Sequence[Whitener]) -> Callable[[Array], Array]:
    """The map from a block to its white residuals."""
    centre = blocks.cells(mean)

    def step(y: Array, mode: int) -> Array:
        return factors[mode].whiten(y, blocks.place(mode))

    return lambda block: functools.reduce(step, reversed(range(mean.ndim)), block - centre)


def block_distances(
    mean: Array, factors: Sequence[Whitener], blocks: Blocks, weights: Array
) -> Array:
    """δ. An observation without weight may lie anywhere, so its δ is set to zero."""
    return jnp.where(weights > 0, blocks.squared_norms(whitening(blocks, mean, factors)), 0)


def expect(mean: Array, factors: Sequence[Whitener], data: Data) -> Expectation:
    """One pass over the data for the distances, after filling any holes."""
    log_det = log_determinant(factors)
    if data.x is None:
        delta = block_distances(mean, factors, data.blocks, data.weights)
        return Expectation(tuple(factors), Distances(delta, log_det, data.size), None, ())
    completion = complete(mean, factors, data.x, data.holes)
    filled = in_blocks(completion.x, data.blocks.layout)
    delta = block_distances(mean, factors, filled, data.weights)
    distances = Distances(delta, log_det + completion.log_det, data.size)
    return Expectation(tuple(factors), distances, filled, completion.scatters)


def pass_whiteners(params: Params) -> list[Whitener]:
    return [factor.for_many() for factor in whiteners(params.modes)]


def expect_at(params: Params, data: Data) -> Expectation:
    return expect(params.mean, pass_whiteners(params), data)


def latent_weights(params: Params, expectation: Expectation) -> Array:
    """E[τ | X]."""
    return expected_weight(expectation.distances.delta, 1 / params.nu, expectation.distances.size)
