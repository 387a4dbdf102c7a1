"""Forms in residuals and Σ̇ = ∂Σ/∂θ, for all the modes' entries at once, in the order of `flatten`.

Residuals have shape (d_1, …, d_M, n). K is Σ⁻¹, and `precisions` are the modes' own.

Traces with Σ̇ = ∂Σ/∂θ for all of one mode's entries at once, in the order of `flatten`.

For the loading (i, k), Σ̇ = e_i l_k' + l_k e_i'. For the uniqueness i, Σ̇ = e_i e_i'.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from tbfa_jax.model.params import Mode
from tbfa_jax.numerics.tensor import mode_product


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


def _unfold(y: Array, *axes: int) -> Array:
    """These axes first, then all other modes as one, then the observations."""
    front = jnp.moveaxis(y, axes, range(len(axes)))
    return front.reshape(*front.shape[: len(axes)], -1, y.shape[-1])


def bilinear_forms(modes: Sequence[Mode], precisions: Sequence[Array], r: Array, v: Array) -> Array:
    """(K r)'Σ̇v for every entry of the modes, and each column of r and v: (P, n).

    Σ̇ is the other modes' scatters times this mode's derivative, so on K r they cancel.
    """
    parts = []
    for axis, (mode, precision) in enumerate(zip(modes, precisions, strict=True)):
        left, right = _unfold(mode_product(precision, r, axis), axis), _unfold(v, axis)
        of_loadings = sum(
            (jnp.tensordot(mode.loadings.T, a, 1)[:, None] * b[None]).sum(2)
            for a, b in ((left, right), (right, left))
        )
        parts.append(stack_entries(mode, jnp.asarray(of_loadings), (left * right).sum(1)))
    return jnp.concatenate(parts)


def _within(mode: Mode, precision: Array, moment: Array, fibres: Array) -> Array:
    """One mode with itself. `moment` is Σ⁻¹ S Σ⁻¹ summed over that many fibres."""
    excess, q = fibres * precision - moment, mode.loadings.shape[1]
    unused = jnp.zeros((mode.uniquenesses.size,) * 2, excess.dtype)
    second_order = block_diag(jnp.kron(jnp.eye(q, dtype=excess.dtype), excess), unused) if q else 0
    return pair_traces(mode, precision, moment - fibres / 2 * precision) + second_order


def _between(first: Mode, second: Mode, y: Array, v: Array) -> Array:
    """Two modes: Σ tr(Σ̇ Y Σ̇ V')/2 over slices Y and V, (d, d', slices), of solved residuals."""
    a, b, dot = first.loadings, second.loadings, jnp.einsum
    av, vb, yb = dot("ik,ijs->kjs", a, v), dot("ijs,jl->ils", v, b), dot("ijs,jl->ils", y, b)
    ll = dot("ijs,kls->kilj", y, dot("kjs,jl->kls", av, b)) + dot("ils,kjs->kilj", yb, av)
    lu, ul = dot("ijs,kjs->kij", y, av), dot("ijs,ils->ilj", y, vb)
    return stack_pairs(first, second, ll, lu, ul, (y * v).sum(2) / 2)


def normal_curvature(
    modes: Sequence[Mode], precisions: Sequence[Array], r: Array, v: Array, n: Array
) -> Array:
    """Minus the Hessian in the modes' entries of n normal observations with Σ r r' = r (Σv)'."""
    blocks: list[list[Any]] = [[None] * len(modes) for _ in modes]
    solved = [mode_product(precision, r, m) for m, precision in enumerate(precisions)]
    for m, mode in enumerate(modes):
        moment = jnp.einsum("irn,jrn->ij", _unfold(solved[m], m), _unfold(v, m))
        blocks[m][m] = _within(mode, precisions[m], moment, n * (r[..., 0].size // len(moment)))
    for m, k in itertools.combinations(range(len(modes)), 2):
        y = mode_product(precisions[k], solved[m], k)
        slices = (_unfold(a, m, k).reshape(y.shape[m], y.shape[k], -1) for a in (y, v))
        blocks[m][k] = _between(modes[m], modes[k], *slices)
        blocks[k][m] = blocks[m][k].T
    return jnp.block(blocks)


def mean_with_mode(mode: Mode, precision: Array, axis: int, score: Array) -> Array:
    """Σ⁻¹Σ̇ applied along one axis of the mean's score: (p, entries)."""
    fibres = jnp.moveaxis(score, axis, 0)
    flat, solved_loadings = fibres.reshape(len(fibres), -1), precision @ mode.loadings
    of_loadings = jnp.einsum("ia,kr->kiar", precision, mode.loadings.T @ flat)
    of_loadings += jnp.einsum("ak,ir->kiar", solved_loadings, flat)
    entries = stack_entries(mode, of_loadings, precision[:, :, None] * flat[:, None, :])
    return jnp.moveaxis(entries.reshape(-1, *fibres.shape), 1, axis + 1).reshape(-1, score.size).T
