"""Traces with Σ̇ = ∂Σ/∂θ for all of one mode's entries at once, in the order of `flatten`.

For the loading (i, k), Σ̇ = e_i l_k' + l_k e_i'. For the uniqueness i, Σ̇ = e_i e_i'.
"""

import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.params import Mode


def stack_entries(mode: Mode, for_loadings: Array, for_uniquenesses: Array) -> Array:
    """Join (q, d, ...) and (d, ...) along one axis. An isotropic mode sums the second."""
    if not mode.uniquenesses.ndim:
        for_uniquenesses = for_uniquenesses.sum(0, keepdims=True)
    flat = for_loadings.reshape(mode.loadings.size, *for_uniquenesses.shape[1:])
    return jnp.concatenate([flat, for_uniquenesses])


def stack_pairs(first: Mode, second: Mode, ll: Array, lu: Array, ul: Array, uu: Array) -> Array:
    """One matrix from its four parts, for loadings (l) and uniquenesses (u) of two modes."""
    left, right = stack_entries(first, ll, ul), stack_entries(first, lu, uu)
    return stack_entries(second, jnp.moveaxis(left, 0, -1), right.T).T


def traces(mode: Mode, a: Array) -> Array:
    """tr(A Σ̇) for a symmetric A."""
    return stack_entries(mode, 2 * mode.loadings.T @ a, jnp.diagonal(a))


def pair_traces(mode: Mode, a: Array, b: Array) -> Array:
    """tr(A Σ̇ B Σ̇) for every pair of entries, with A and B symmetric."""
    ll = lu = jnp.zeros((), a.dtype)
    for one, other in ((a, b), (b, a)):
        near, far = mode.loadings.T @ one, mode.loadings.T @ other
        inner = near @ mode.loadings
        ll += inner[:, None, :, None] * other[None, :, None, :]
        ll += near[:, None, None, :] * far.T[None, :, :, None]
        lu += near[:, None, :] * other[None]
    return stack_pairs(mode, mode, ll, lu, jnp.moveaxis(lu, -1, 0), a * b)


def bordered(matrix: Array, edge: Array, corner: Array) -> Array:
    """Append the row and column of ν."""
    return jnp.block([[matrix, edge[:, None]], [edge[None, :], corner.reshape(1, 1)]])
