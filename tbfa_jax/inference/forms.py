"""Traces and quadratic forms in Σ̇ = ∂Σ/∂θ, for all loadings and uniquenesses θ at once.

A mode has the scatter LL' + Ψ. For its loading (i, k), Σ̇ = e_i l_k' + l_k e_i', where l_k is a
column of L and e_i a unit vector. For its uniqueness i, Σ̇ = e_i e_i'. These are so sparse that no
Σ̇ is ever formed.

A mode's *entries* are its loadings by columns and then its uniquenesses, as in `flatten`. All modes
together have P entries. Residuals have the shape (d_1, …, d_M, n). K is Σ⁻¹ of the whole scatter,
and `precisions` holds that inverse for each mode, (d, d).
"""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from tbfa_jax.model.params import Mode
from tbfa_jax.numerics.tensor import mode_product


def stack_entries(mode: Mode, for_loadings: Array, for_uniquenesses: Array) -> Array:
    """Join values for the loadings, (q, d, ...), and the uniquenesses, (d, ...): (entries, ...).

    An isotropic mode has a single uniqueness, which gets the sum of the d values.
    """
    if not mode.uniquenesses.ndim:
        for_uniquenesses = for_uniquenesses.sum(0, keepdims=True)
    flat = for_loadings.reshape(mode.loadings.size, *for_uniquenesses.shape[1:])
    return jnp.concatenate([flat, for_uniquenesses])


def _stack_pairs(first: Mode, second: Mode, ll: Array, lu: Array, ul: Array, uu: Array) -> Array:
    """Join four blocks into the matrix of the first mode's entries by the second's.

    The letters say whether a block's rows and columns are loadings (l) or uniquenesses (u). The
    shapes are (q, d, q', d'), (q, d, d'), (d, q', d') and (d, d').
    """
    left, right = stack_entries(first, ll, ul), stack_entries(first, lu, uu)
    return stack_entries(second, jnp.moveaxis(left, 0, -1), right.T).T


def traces(mode: Mode, a: Array) -> Array:
    """Return tr(A Σ̇) for each entry of the mode, (entries,). A is symmetric, (d, d)."""
    return stack_entries(mode, 2 * mode.loadings.T @ a, jnp.diagonal(a))


def pair_traces(mode: Mode, a: Array, b: Array) -> Array:
    """Return tr(A Σ̇ B Σ̇) for each pair of entries, (entries, entries). A and B are symmetric."""
    ll = lu = jnp.zeros((), a.dtype)
    for left, right in ((a, b), (b, a)):
        loaded_left, loaded_right = mode.loadings.T @ left, mode.loadings.T @ right
        among_factors = loaded_left @ mode.loadings
        ll += among_factors[:, None, :, None] * right[None, :, None, :]
        ll += loaded_left[:, None, None, :] * loaded_right.T[None, :, :, None]
        lu += loaded_left[:, None, :] * right[None]
    return _stack_pairs(mode, mode, ll, lu, jnp.moveaxis(lu, -1, 0), a * b)


def bordered(matrix: Array, edge: Array, corner: Array) -> Array:
    """Append ν's row and column, `edge` (P,) and the scalar `corner`, to a matrix (P, P)."""
    return jnp.block([[matrix, edge[:, None]], [edge[None, :], corner.reshape(1, 1)]])


def _unfold(y: Array, *axes: int) -> Array:
    """Reshape residuals to these axes first, then all other modes as one, then the observations."""
    front = jnp.moveaxis(y, axes, range(len(axes)))
    return front.reshape(*front.shape[: len(axes)], -1, y.shape[-1])


def bilinear_forms(modes: Sequence[Mode], precisions: Sequence[Array], r: Array, v: Array) -> Array:
    """Return (K r)'Σ̇v for every entry of the modes and each of the n pairs r, v: (P, n).

    Σ̇ is the other modes' scatters times this mode's derivative, so on K r they cancel.
    """
    forms = []
    for axis, (mode, precision) in enumerate(zip(modes, precisions, strict=True)):
        left, right = _unfold(mode_product(precision, r, axis), axis), _unfold(v, axis)
        of_loadings = sum(
            (jnp.tensordot(mode.loadings.T, a, 1)[:, None] * b[None]).sum(2)
            for a, b in ((left, right), (right, left))
        )
        forms.append(stack_entries(mode, jnp.asarray(of_loadings), (left * right).sum(1)))
    return jnp.concatenate(forms)


def _curvature_within(mode: Mode, precision: Array, moment: Array, fibres: Array) -> Array:
    """Return the block of `normal_curvature` for a mode with itself, (entries, entries).

    `moment` is Σ⁻¹ rr' Σ⁻¹ summed over that many fibres, which are the vectors along this mode.
    """
    excess, q = fibres * precision - moment, mode.loadings.shape[1]
    second_order: Array | int = 0
    if q:  # Σ is linear in the uniquenesses, so only the loadings have a second derivative
        of_uniquenesses = jnp.zeros((mode.uniquenesses.size,) * 2, excess.dtype)
        of_loadings = jnp.kron(jnp.eye(q, dtype=excess.dtype), excess)
        second_order = block_diag(of_loadings, of_uniquenesses)
    return pair_traces(mode, precision, moment - fibres / 2 * precision) + second_order


def _curvature_between(first: Mode, second: Mode, y: Array, v: Array) -> Array:
    """Return the block of `normal_curvature` for two modes: the sum of tr(Σ̇ Y Σ̇ V')/2.

    The sum is over the slices Y and V of y and v, (d, d', slices), which are solved residuals.
    """
    a, b, dot = first.loadings, second.loadings, jnp.einsum
    av, vb, yb = dot("ik,ijs->kjs", a, v), dot("ijs,jl->ils", v, b), dot("ijs,jl->ils", y, b)
    ll = dot("ijs,kls->kilj", y, dot("kjs,jl->kls", av, b)) + dot("ils,kjs->kilj", yb, av)
    lu, ul = dot("ijs,kjs->kij", y, av), dot("ijs,ils->ilj", y, vb)
    return _stack_pairs(first, second, ll, lu, ul, (y * v).sum(2) / 2)


def normal_curvature(
    modes: Sequence[Mode], precisions: Sequence[Array], r: Array, v: Array, n: Array
) -> Array:
    """Return minus the Hessian of n normal observations in the modes' entries, (P, P).

    Their sum of squares and products is given in two factors, as the sum of r (Σv)' over the last
    axis. With v = τKr, that is the weighted sum of the t distribution.
    """
    axes = range(len(modes))
    solved = [mode_product(precision, r, axis) for axis, precision in enumerate(precisions)]
    blocks = {}
    for axis, mode in enumerate(modes):
        moment = jnp.einsum("irn,jrn->ij", _unfold(solved[axis], axis), _unfold(v, axis))
        fibres = n * (r[..., 0].size // len(moment))
        blocks[axis, axis] = _curvature_within(mode, precisions[axis], moment, fibres)
    for first, second in itertools.combinations(axes, 2):
        y = mode_product(precisions[second], solved[first], second)
        shape = y.shape[first], y.shape[second], -1
        y_slices = _unfold(y, first, second).reshape(shape)
        v_slices = _unfold(v, first, second).reshape(shape)
        blocks[first, second] = _curvature_between(modes[first], modes[second], y_slices, v_slices)
        blocks[second, first] = blocks[first, second].T
    return jnp.block([[blocks[row, column] for column in axes] for row in axes])


def mean_with_mode(mode: Mode, precision: Array, axis: int, score: Array) -> Array:
    """Return the normal curvature between the mean and one mode's entries, (p, entries).

    It is Σ⁻¹Σ̇ applied along that mode's axis of the mean's `score`, (d_1, …, d_M).
    """
    fibres = jnp.moveaxis(score, axis, 0)
    flat, solved_loadings = fibres.reshape(len(fibres), -1), precision @ mode.loadings
    of_loadings = jnp.einsum("ia,kr->kiar", precision, mode.loadings.T @ flat)
    of_loadings += jnp.einsum("ak,ir->kiar", solved_loadings, flat)
    entries = stack_entries(mode, of_loadings, precision[:, :, None] * flat[:, None, :])
    return jnp.moveaxis(entries.reshape(-1, *fibres.shape), 1, axis + 1).reshape(-1, score.size).T
