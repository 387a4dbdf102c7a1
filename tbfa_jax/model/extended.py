"""A model beyond separability, and the inverse of its scatter or of a separable one.

`ExtendedParams` adds a scale for each cell, D, and *joint factors*, whose loadings G belong to the
cells and not to one mode. `Precision` applies the inverse scatter with no p × p matrix.

With A the Kronecker product of the modes' whiteners, the extended scatter is D A⁻¹ (I + HH') A⁻ᵀ D
for H = A D⁻¹ G. The middle is one more scatter of the form LL' + Ψ, on all cells at once.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.model.missing import Completion, MissingCells, complete_under, missing_precision
from tbfa_jax.model.params import (
    Mode,
    Params,
    count_parameters,
    identified,
    log_determinant,
    variances,
    whiteners_of,
)
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.numerics.lowrank import Whitener, make_whitener, solve_all, whiten_all
from tbfa_jax.numerics.tensor import along, mode_product, other_axes, outer
from tbfa_jax.pickling import stored
from tbfa_jax.runtime.trees import PyTree, exportable


@stored
@exportable
class ExtendedParams(NamedTuple):
    """A t distribution with the scatter D(Σ_1 ⊗ … ⊗ Σ_M)D + Σ_j g_j g_j'.

    So X = W + D∘E + Σ_j f_j G_j, where E is the residual of `separable` and, given the weight τ,
    the joint factors f are normal with variance 1/τ. D holds the scales, and g_j is G_j flattened.

    Attributes:
        separable: The mean, the modes and ν.
        scales: D, positive, of shape (d_1, …, d_M).
        joint: The joint factors' loadings G, of shape (k, d_1, …, d_M).

    Example:
        >>> same = tbfa.ExtendedParams(params, jnp.ones((6, 5)), jnp.zeros((0, 6, 5)))
        >>> bool(jnp.allclose(tbfa.log_prob(same, x), tbfa.log_prob(params, x)))
        True
    """

    separable: Params
    scales: Array
    joint: Array

    @property
    def mean(self) -> Array:
        """The mean W, of shape (d_1, …, d_M), which `separable` holds."""
        return self.separable.mean

    @property
    def nu(self) -> Array:
        """The degrees of freedom ν, which `separable` holds."""
        return self.separable.nu


AnyParams = Params | ExtendedParams


def separable_of(params: AnyParams) -> Params:
    """Return the separable part of extended parameters, and plain ones as they are."""
    return params.separable if isinstance(params, ExtendedParams) else params


def with_separable(params: AnyParams, **fields: PyTree) -> PyTree:
    """Return parameters of the same kind, with another `mean`, other `modes` or another `nu`."""
    if isinstance(params, ExtendedParams):
        return params._replace(separable=params.separable._replace(**fields))
    return params._replace(**fields)


def cell_variances(params: AnyParams) -> Array:
    """Return the diagonal of the scatter, (d_1, …, d_M)."""
    of_modes = outer([variances(mode) for mode in separable_of(params).modes])
    if isinstance(params, ExtendedParams):
        return params.scales**2 * of_modes + (params.joint**2).sum(0)
    return of_modes


def times_scatter(params: AnyParams, y: Array) -> Array:
    """Return Σy for y of shape (d_1, …, d_M, n), in that shape."""
    if isinstance(params, ExtendedParams):
        scales, joint = params.scales[..., None], jnp.moveaxis(params.joint, 0, -1)
        of_joint = joint @ jnp.tensordot(params.joint, y, params.mean.ndim)
        return scales * times_scatter(params.separable, scales * y) + of_joint
    for axis, (loadings, psi) in enumerate(params.modes):
        unique = along(jnp.broadcast_to(psi, loadings.shape[:1]), axis, y.ndim) * y
        y = unique + mode_product(loadings, mode_product(loadings.T, y, axis), axis)
    return y


def identified_extension(params: ExtendedParams) -> ExtendedParams:
    """Return the same distribution in the form that fits are reported in. It has no derivative.

    Whatever a whole row or column of the scales shares goes into its mode, unless that is
    isotropic, so that scales of 1 mean separability. The joint factors are the principal axes of
    their standardised loadings, largest first, each with a positive sum.
    """
    log_scales, modes = jnp.log(params.scales), []
    for axis, (loadings, psi) in enumerate(params.separable.modes):
        averaged_axes = other_axes(axis, log_scales.ndim) if psi.ndim else None
        log_shared = log_scales.mean(averaged_axes, keepdims=True)
        log_scales = log_scales - log_shared
        shared = jnp.exp(log_shared).reshape(psi.shape)
        modes.append(Mode(loadings * shared.reshape(-1, 1), psi * shared**2))
    joint = params.joint
    if len(joint):
        standardised = (joint / jnp.sqrt(cell_variances(params))[None]).reshape(len(joint), -1)
        axes = jnp.linalg.eigh(standardised @ standardised.T)[1][:, ::-1]
        axes = jnp.where(standardised.sum(1)[None] @ axes < 0, -axes, axes)
        joint = jnp.tensordot(axes.T, joint, 1)
    separable = identified(params.separable._replace(modes=tuple(modes)))
    return ExtendedParams(separable, jnp.exp(log_scales), joint)


def count_extended(
    shape: Sequence[int],
    ranks: Sequence[int | Array],
    isotropic: Sequence[bool],
    k: int | Array,
    scales: bool,
) -> Tensor:
    """Return the number of free parameters besides ν, with k joint factors and perhaps `scales`.

    It is at most that of a free mean and scatter.
    """
    p = math.prod(shape)
    xp = jnp if any(isinstance(rank, Array) for rank in (k, *ranks)) else np
    is_vector = max(shape) == p
    if is_vector and (scales or not any(isotropic)):
        # A vector's joint factors are more factors of the same kind, and its scales add nothing.
        k = k + sum(ranks)
        count = 2 * p
    elif scales:
        # Each cell has a mean and a scale, and the modes add only their correlations.
        pairs = zip(shape, ranks, strict=True)
        count = 2 * p + sum(
            xp.minimum(d * q - q * (q - 1) // 2, d * (d - 1) // 2) for d, q in pairs
        )
    else:
        count = count_parameters(shape, ranks, isotropic)
    saturated = min(p + p * (p + 1) // 2, np.iinfo(np.int32).max)
    return xp.minimum(count + p * k - k * (k - 1) // 2, saturated)


class Precision(NamedTuple):
    """The inverse of a whole scatter, Σ⁻¹ = R'R, where R applies these fields' maps in turn.

    R divides by the scales, whitens each mode, and whitens for the joint factors. The methods take
    and give arrays of shape (d_1, …, d_M, n), unless they say otherwise.
    """

    whiteners: Sequence[Whitener]  # of the modes
    scales: Array | None = None  # D, or None for a separable scatter
    joint: Whitener | None = None  # of I + HH', or None without joint factors

    def _divide_by_scales(self, y: Array) -> Array:
        return y if self.scales is None else y / self.scales[..., None]

    def _whiten_joint(self, y: Array, transpose: bool = False) -> Array:
        if self.joint is None:
            return y
        vectors = y.reshape(len(self.joint.scale), -1)
        return self.joint.project(vectors, 0, transpose).reshape(y.shape)

    def _whiten_cells_transposed(self, y: Array) -> Array:
        """Return D⁻¹A'y, the transpose of all the whitening but that for the joint factors."""
        for axis, whitener in enumerate(self.whiteners):
            y = whitener.whiten_transposed(y, axis)
        return self._divide_by_scales(y)

    def whiten(self, y: Array) -> Array:
        """Return Ry, whose squares sum to the distance y'Σ⁻¹y."""
        return self._whiten_joint(whiten_all(self.whiteners, self._divide_by_scales(y)))

    def whiten_transposed(self, y: Array) -> Array:
        """Return R'y."""
        return self._whiten_cells_transposed(self._whiten_joint(y, transpose=True))

    def solve(self, y: Array) -> Array:
        """Return Σ⁻¹y."""
        if self.scales is None:
            return solve_all(self.whiteners, y)
        return self.whiten_transposed(self.whiten(y))

    def log_det(self) -> Array:
        """Return ln |Σ|, the log-determinant of the scatter and not of its inverse."""
        value = log_determinant(self.whiteners)
        if self.scales is not None:
            value = value + 2 * jnp.log(self.scales).sum()
        if self.joint is not None:
            value = value + self.joint.log_det
        return value

    def _lost_to_joint(self) -> Array:
        """Return U, (d_1, …, d_M, k), such that the joint factors take UU' from the precision."""
        assert self.joint is not None and self.scales is not None
        return self._whiten_cells_transposed(self.joint.basis.reshape(*self.scales.shape, -1))

    def diagonal(self) -> Array:
        """Return the diagonal of Σ⁻¹, (d_1, …, d_M)."""
        of_modes = [whitener.noise_fraction() * whitener.scale**2 for whitener in self.whiteners]
        diagonal = outer(of_modes)
        if self.scales is not None:
            diagonal = diagonal / self.scales**2
        if self.joint is not None:
            diagonal = diagonal - (self._lost_to_joint() ** 2).sum(-1)
        return diagonal

    def at(self, cells: Array) -> Array:
        """Return the blocks of Σ⁻¹, (n, h, h), at n lists of cells, (n, h). Padding gives zeros."""
        blocks, _ = missing_precision(self.whiteners, cells)
        if self.scales is not None:
            scales = self.scales.ravel().at[cells].get(mode="clip")
            blocks /= scales[:, :, None] * scales[:, None, :]
        if self.joint is not None:
            rows = self._lost_to_joint().reshape(self.joint.basis.shape)
            rows = rows.at[cells].get(mode="fill", fill_value=0)
            blocks -= rows @ rows.mT
        return blocks

    def complete(self, mean: Array, x: Array, missing_cells: Sequence[MissingCells]) -> Completion:
        """Fill the missing cells of x, (N, d_1, …, d_M), with their conditional means."""
        return complete_under(mean, self.solve, self.at, x, missing_cells)


def precision_of(params: AnyParams) -> Precision:
    """Return the inverse of the scatter of these parameters."""
    whiteners = whiteners_of(separable_of(params).modes)
    if not isinstance(params, ExtendedParams):
        return Precision(whiteners)
    precision = Precision(whiteners, params.scales)
    if not len(params.joint):
        return precision
    white = precision.whiten(jnp.moveaxis(params.joint, 0, -1)).reshape(params.mean.size, -1)
    return precision._replace(joint=make_whitener(white, jnp.ones_like(params.nu)))
