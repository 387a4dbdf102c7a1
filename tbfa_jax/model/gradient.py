"""The log-likelihood of complete data, with a gradient that takes one pass over them.

Let K be Σ⁻¹, and let an observation have the residual r, the frequency w and the expected weight τ.
The gradient for the mean is Σ wτ K r. For the scatter of mode m it is ½ (K_m S K_m − n K_m). There
S is Σ wτ R K_−m R', the columns of R are the residual's n *fibres* (its vectors along that mode),
and K_−m is the precision of the other modes. Autodiff of the plain density would store every
intermediate array, and read them all again.
"""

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
    """Return G B, (d, q), where G is the weighted Gram matrix of y's fibres along this mode.

    y is one block of whitened observations, and B is the `basis` of the mode's whitener.
    """
    place = blocks.place(axis)
    if not blocks.place(-1) or is_spread(y):
        return mode_gram(mode_product(basis.T, y, place) * blocks.each(weights), y, place).T
    # Where observations lie last, two plain matrix products are faster than batches of small ones.
    y = jnp.moveaxis(y, place, 0)
    fibres = y.reshape(len(y), -1)
    thin = (mode_product(basis.T, y, 0) * blocks.each(weights)).reshape(-1, fibres.shape[1])
    return fibres @ lax.optimization_barrier(thin.T)  # or XLA's product transposes, and slowly


def _mode_gradient(
    mode: Mode, whitener: Whitener, gram_basis: Array, gram_diagonal: Array, n_fibres: Array
) -> Mode:
    """Return the gradient in one mode's loadings and uniquenesses.

    It needs the whitened moment G = A S A' only through G B, (d, q), and its diagonal, (d,). A, B
    and the kernel are explained in `Whitener`.
    """
    basis, kernel, scale = whitener.basis, whitener.kernel, whitener.scale
    # The same two parts of the excess G − n I, which is small at a maximum.
    excess_basis = gram_basis - n_fibres * basis
    excess_diagonal = gram_diagonal - n_fibres
    left = basis @ kernel.T  # A' is Ψ^-½ (I − left B')
    inner = basis.T @ excess_basis
    identity = jnp.eye(len(kernel), dtype=kernel.dtype)
    white_loadings = kernel @ (identity + whitener.root.T)  # A L is B times this
    of_loadings = (excess_basis - left @ inner) @ white_loadings
    diagonal = excess_diagonal - 2 * (left * excess_basis).sum(1) + (left @ inner * left).sum(1)
    of_psi = diagonal * scale**2 / 2
    return Mode(of_loadings * scale[:, None], of_psi if mode.uniquenesses.ndim else of_psi.sum())


def _one_pass(params: Params, x: Array, weights: Array) -> tuple[Array, Params]:
    whiteners = [whitener.for_pass() for whitener in whiteners_of(params.modes)]
    blocks = in_blocks(x, layout_of(x)._replace(in_place=True))  # one pass repays no copy
    eta, p = 1 / params.nu, params.mean.size
    centre, axes = blocks.cells(params.mean), range(params.mean.ndim)

    def moments(block: Array, w: Array) -> tuple[tuple[Array, Array, list[Array]], Array]:
        """Return a block's weighted sums of y, of y² and of each mode's G B, and its distances."""
        y = block - centre
        for axis in reversed(axes):
            y = whiteners[axis].whiten(y, blocks.place(axis))
        delta = fibre_sum(y**2, blocks.place(-1))
        w_tau = w * expected_weight(delta, eta, p)
        gram_bases = [_gram_times(whiteners[axis].basis, y, w_tau, blocks, axis) for axis in axes]
        return (blocks.total(y, w_tau), blocks.total(y**2, w_tau), gram_bases), delta

    like = params.mean, params.mean, [whitener.basis for whitener in whiteners]
    (of_mean, squares, gram_bases), delta = blocks.sum_and_map(moments, weights, like)
    radial = radial_value(delta, eta, jnp.asarray(p, x.dtype))
    slopes_in_eta = radial_slope(delta, eta, jnp.asarray(p, x.dtype))
    of_modes, total = [], weights.sum()
    for axis, (mode, whitener) in enumerate(zip(params.modes, whiteners, strict=True)):
        diagonal = squares.sum(other_axes(axis, squares.ndim))
        n_fibres = total * (p // len(mode.loadings))
        of_modes.append(_mode_gradient(mode, whitener, gram_bases[axis], diagonal, n_fibres))
        # K r is A'y, which is applied one mode at a time.
        of_mean = whitener.whiten_transposed(of_mean[..., None], axis)[..., 0]
    gradient = Params(of_mean, tuple(of_modes), -(weights @ slopes_in_eta) * eta**2)
    return radial - log_determinant(whiteners) / 2, gradient


@compiled()
def densities_and_gradient(params: Params, x: Array, weights: Array) -> tuple[Array, Params]:
    """Return each observation's log-density, (N,), and the gradient of their weighted sum."""
    # The same code is traced for each kind of device, since the blocks differ between them.
    return on_each_path(_one_pass, _one_pass)(params, x, weights)
