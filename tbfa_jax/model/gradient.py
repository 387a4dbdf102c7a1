"""The log-likelihood of complete data, with a gradient that takes one pass over them.

With K = Σ⁻¹ and v = K r, the gradient is Σ wτ v for the mean. For a mode's scatter it is
½ (K_m S K_m − n K_m), where S is Σ wτ R K_−m R' and n counts the fibres. Autodiff of the plain
density would store every intermediate array, and read them all again.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.model.params import Mode, Params, log_determinant, whiteners_of
from tbfa_jax.numerics.blocks import Blocks, in_blocks, layout_of
from tbfa_jax.numerics.lowrank import Whitener
from tbfa_jax.numerics.special import expected_weight, radial_slope, radial_value
from tbfa_jax.numerics.tensor import fibre_sum, mode_gram, mode_product, other_axes
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import is_spread, on_each_path


def _gram_times(basis: Array, y: Array, weights: Array, blocks: Blocks, axis: int) -> Array:
    """G B, (d, q), where G is the weighted Gram matrix of a block's fibres along this mode."""
    place = blocks.place(axis)
    if not blocks.place(-1) or is_spread(y):
        return mode_gram(mode_product(basis.T, y, place) * blocks.each(weights), y, place).T
    # Where observations lie last, two plain GEMMs are faster than batches of small ones.
    y = jnp.moveaxis(y, place, 0)
    fibres = y.reshape(len(y), -1)
    thin = (mode_product(basis.T, y, 0) * blocks.each(weights)).reshape(-1, fibres.shape[1])
    return fibres @ lax.optimization_barrier(thin.T)  # or XLA's GEMM transposes, and slowly


def _mode_gradient(mode: Mode, whitener: Whitener, thin: Array, diagonal: Array, n: Array) -> Mode:
    """From the white scatter G = A S A' of `Whitener`, through G B, (d, q), and diag(G) alone."""
    basis, kernel, scale = whitener.basis, whitener.kernel, whitener.scale
    thin, diagonal = thin - n * basis, diagonal - n  # of G − n I, which is small at a maximum
    left = basis @ kernel.T  # A' is Ψ^-½ (I − left B')
    inner = basis.T @ thin
    identity = jnp.eye(len(kernel), dtype=kernel.dtype)
    white_loadings = kernel @ (identity + whitener.root.T)  # A L is B times this
    of_loadings = (thin - left @ inner) @ white_loadings
    of_psi = (diagonal - 2 * (left * thin).sum(1) + (left @ inner * left).sum(1)) * scale**2 / 2
    return Mode(of_loadings * scale[:, None], of_psi if mode.uniquenesses.ndim else of_psi.sum())


def _one_pass(params: Params, x: Array, weights: Array) -> tuple[Array, Params]:
    """Each observation's log-density, and the gradient of their weighted sum."""
    whiteners = [whitener.for_many() for whitener in whiteners_of(params.modes)]
    blocks = in_blocks(x, layout_of(x)._replace(in_place=True))  # one pass repays no copy
    eta, p = 1 / params.nu, params.mean.size
    centre, axes = blocks.cells(params.mean), range(params.mean.ndim)

    def moments(block: Array, w: Array) -> tuple[Any, Array]:
        y = block - centre
        for axis in reversed(axes):
            y = whiteners[axis].whiten(y, blocks.place(axis))
        delta = fibre_sum(y**2, blocks.place(-1))
        w_tau = w * expected_weight(delta, eta, p)
        thin = [_gram_times(whiteners[axis].basis, y, w_tau, blocks, axis) for axis in axes]
        return (blocks.total(y, w_tau), blocks.total(y**2, w_tau), thin), delta

    like = params.mean, params.mean, [whitener.basis for whitener in whiteners]
    (first, squares, thin), delta = blocks.sum_and_map(moments, weights, like)
    value, by_eta = (f(delta, eta, jnp.asarray(p, x.dtype)) for f in (radial_value, radial_slope))
    modes, total = [], weights.sum()
    for axis, (mode, whitener) in enumerate(zip(params.modes, whiteners, strict=True)):
        d = len(mode.loadings)
        diagonal = squares.sum(other_axes(axis, squares.ndim))
        modes.append(_mode_gradient(mode, whitener, thin[axis], diagonal, total * (p // d)))
        first = whitener.whiten_transposed(first[..., None], axis)[..., 0]
    gradient = Params(first, tuple(modes), -(weights @ by_eta) * eta**2)
    return value - log_determinant(whiteners) / 2, gradient


@compiled()
def densities_and_gradient(params: Params, x: Array, weights: Array) -> tuple[Array, Params]:
    return on_each_path(_one_pass, _one_pass)(params, x, weights)
