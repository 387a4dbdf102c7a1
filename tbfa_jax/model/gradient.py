"""The log-likelihood of complete data, with a gradient that takes one pass over them.

With K = Σ⁻¹ and v = K r, the gradient is Σ wτ v for the mean. For a mode's scatter it is
½ (K_m S K_m − n K_m), where S is Σ wτ R K_−m R' and n counts the fibres. Autodiff of the plain
density would store every intermediate array, and read them all again.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.params import Mode, Params, log_determinant, whiteners_of
from tbfa_jax.numerics.blocks import in_blocks, layout_of
from tbfa_jax.numerics.lowrank import Whitener
from tbfa_jax.numerics.special import expected_weight, radial_slope, radial_value
from tbfa_jax.numerics.tensor import fibre_sum, mode_gram, mode_product
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import on_each_path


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
    blocks, eta, p = in_blocks(x, layout_of(x)), 1 / params.nu, params.mean.size
    centre, axes = blocks.cells(params.mean), range(params.mean.ndim)

    def moments(block: Array, w: Array) -> tuple[Any, Array]:
        y = block - centre
        for axis in reversed(axes):
            y = whiteners[axis].whiten(y, blocks.place(axis))
        delta = fibre_sum(y**2, blocks.place(-1))
        w_tau = w * expected_weight(delta, eta, p)
        thin = [
            mode_gram(
                mode_product(whiteners[axis].basis.T, y, blocks.place(axis)) * blocks.each(w_tau),
                y,
                blocks.place(axis),
            )
            for axis in axes
        ]
        return (blocks.total(y, w_tau), blocks.total(y**2, w_tau), thin), delta

    (first, squares, thin), delta = blocks.sum_and_map(moments, weights)
    value, by_eta = (f(delta, eta, jnp.asarray(p, x.dtype)) for f in (radial_value, radial_slope))
    modes, total = [], weights.sum()
    for axis, (mode, whitener) in enumerate(zip(params.modes, whiteners, strict=True)):
        d = len(mode.loadings)
        diagonal = squares.sum(tuple(k for k in axes if k != axis))
        modes.append(_mode_gradient(mode, whitener, thin[axis].T, diagonal, total * (p // d)))
        first = whitener.whiten_transposed(first[..., None], axis)[..., 0]
    gradient = Params(first, tuple(modes), -(weights @ by_eta) * eta**2)
    return value - log_determinant(whiteners) / 2, gradient


@compiled()
def densities_and_gradient(params: Params, x: Array, weights: Array) -> tuple[Array, Params]:
    return on_each_path(_one_pass, _one_pass)(params, x, weights)
