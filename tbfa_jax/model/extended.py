"""Parameters past separability: a scale for each cell, and joint factors.

The inverse of a whole scatter, separable or extended, with no p × p matrix.

With A the modes' whiteners, the extended scatter is D A⁻¹ (I + HH') A⁻ᵀ D for H = A D⁻¹ G. The
middle is one more scatter of the form LL' + Ψ, on all cells at once.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.model.missing import Completion, Holes, complete_under, hole_precision
from tbfa_jax.model.params import (
    Mode,
    Params,
    count_parameters,
    identified,
    log_determinant,
    variances,
    whiteners_of,
)
from tbfa_jax.numerics.lowrank import Whitener, make_whitener, solve_all, whiten_all
from tbfa_jax.numerics.tensor import along, mode_product, other_axes, outer
from tbfa_jax.pickling import stored
from tbfa_jax.runtime.trees import exportable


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
        """W, that of `separable`."""
        return self.separable.mean

    @property
    def nu(self) -> Array:
        """ν, that of `separable`."""
        return self.separable.nu


AnyParams = Params | ExtendedParams


def separable_of(params: Any) -> Params:
    return params.separable if isinstance(params, ExtendedParams) else params


def with_separable(params: Any, **fields: Any) -> Any:
    """The same parameters with another mean, other modes or another ν."""
    if isinstance(params, ExtendedParams):
        return params._replace(separable=params.separable._replace(**fields))
    return params._replace(**fields)


def cell_variances(params: AnyParams) -> Array:
    """The diagonal of the scatter, (d_1, …, d_M)."""
    own = outer([variances(mode) for mode in separable_of(params).modes])
    if isinstance(params, ExtendedParams):
        return params.scales**2 * own + (params.joint**2).sum(0)
    return own


def times_scatter(params: AnyParams, y: Array) -> Array:
    """Σy for y of shape (d_1, …, d_M, n)."""
    if isinstance(params, ExtendedParams):
        scales, joint = params.scales[..., None], jnp.moveaxis(params.joint, 0, -1)
        of_joint = joint @ jnp.tensordot(params.joint, y, params.mean.ndim)
        return scales * times_scatter(params.separable, scales * y) + of_joint
    for axis, (loadings, psi) in enumerate(params.modes):
        own = along(jnp.broadcast_to(psi, loadings.shape[:1]), axis, y.ndim) * y
        y = own + mode_product(loadings, mode_product(loadings.T, y, axis), axis)
    return y


def identified_extension(params: ExtendedParams) -> ExtendedParams:
    """The form that fits are reported in. It cannot be differentiated.

    Whatever a whole row or column of the scales shares goes into its mode, unless that is
    isotropic, so that scales of 1 mean separability. The joint factors are the principal axes of
    their standardised loadings, largest first, each with a positive sum.
    """
    logs, modes = jnp.log(params.scales), []
    for axis, (loadings, psi) in enumerate(params.separable.modes):
        own = logs.mean(other_axes(axis, logs.ndim) if psi.ndim else None, keepdims=True)
        logs, shared = logs - own, jnp.exp(own).reshape(psi.shape)
        modes.append(Mode(loadings * shared.reshape(-1, 1), psi * shared**2))
    joint = params.joint
    if len(joint):
        flat = (joint / jnp.sqrt(cell_variances(params))[None]).reshape(len(joint), -1)
        axes = jnp.linalg.eigh(flat @ flat.T)[1][:, ::-1]
        joint = jnp.tensordot(jnp.where(flat.sum(1)[None] @ axes < 0, -axes, axes).T, joint, 1)
    return ExtendedParams(
        identified(params.separable._replace(modes=tuple(modes))), jnp.exp(logs), joint
    )


def count_extended(
    shape: Sequence[int], ranks: Sequence[Any], isotropic: Sequence[bool], k: Any, scales: bool
) -> Any:
    """Free parameters besides ν. With scales, the modes add only their correlations."""
    p, xp = math.prod(shape), jnp if any(isinstance(n, Array) for n in (k, *ranks)) else np
    if max(shape) == p and (
        scales or not any(isotropic)
    ):  # a vector's joint factors are more of the same
        k, count = k + sum(ranks), 2 * p
    elif scales:
        pairs = zip(shape, ranks, strict=True)
        count = 2 * p + sum(
            xp.minimum(d * q - q * (q - 1) // 2, d * (d - 1) // 2) for d, q in pairs
        )
    else:
        count = count_parameters(shape, ranks, isotropic)
    most = min(p + p * (p + 1) // 2, np.iinfo(np.int32).max)
    return xp.minimum(count + p * k - k * (k - 1) // 2, most)


class Precision(NamedTuple):
    """Its methods take residuals of shape (d_1, …, d_M, n)."""

    whiteners: Sequence[Whitener]
    scales: Array | None = None
    joint: Whitener | None = None  # of I + HH'

    def _scaled(self, y: Array) -> Array:
        return y if self.scales is None else y / self.scales[..., None]

    def _projected(self, y: Array, transpose: bool = False) -> Array:
        if self.joint is None:
            return y
        return self.joint.project(y.reshape(len(self.joint.scale), -1), 0, transpose).reshape(
            y.shape
        )

    def _undo_modes(self, y: Array) -> Array:
        for axis, whitener in enumerate(self.whiteners):
            y = whitener.whiten_transposed(y, axis)
        return self._scaled(y)

    def whiten(self, y: Array) -> Array:
        return self._projected(whiten_all(self.whiteners, self._scaled(y)))

    def whiten_transposed(self, y: Array) -> Array:
        return self._undo_modes(self._projected(y, transpose=True))

    def solve(self, y: Array) -> Array:
        if self.scales is None:
            return solve_all(self.whiteners, y)
        return self.whiten_transposed(self.whiten(y))

    def log_det(self) -> Array:
        """That of the scatter."""
        value = log_determinant(self.whiteners)
        value = value if self.scales is None else value + 2 * jnp.log(self.scales).sum()
        return value if self.joint is None else value + self.joint.log_det

    def _lost_to_joint(self) -> Array:
        """U, (d_1, …, d_M, k), where the joint factors take UU' from the precision."""
        assert self.joint is not None and self.scales is not None
        return self._undo_modes(self.joint.basis.reshape(*self.scales.shape, -1))

    def diagonal(self) -> Array:
        own = outer([whitener.noise_fraction() * whitener.scale**2 for whitener in self.whiteners])
        own = own if self.scales is None else own / self.scales**2
        return own if self.joint is None else own - (self._lost_to_joint() ** 2).sum(-1)

    def at(self, cells: Array) -> Array:
        """The blocks, (n, h, h), at these cells, (n, h). They are zero for the padding."""
        blocks = hole_precision(self.whiteners, cells)[0]
        if self.scales is not None:
            own = self.scales.ravel().at[cells].get(mode="clip")
            blocks /= own[:, :, None] * own[:, None, :]
        if self.joint is not None:
            rows = self._lost_to_joint().reshape(self.joint.basis.shape)
            rows = rows.at[cells].get(mode="fill", fill_value=0)
            blocks -= rows @ rows.mT
        return blocks

    def complete(self, mean: Array, x: Array, holes: Sequence[Holes]) -> Completion:
        """Fill the holes of x, of shape (N, ...), with their conditional means."""
        return complete_under(mean, self.solve, self.at, x, holes)


def precision_of(params: AnyParams) -> Precision:
    whiteners = whiteners_of(separable_of(params).modes)
    if not isinstance(params, ExtendedParams):
        return Precision(whiteners)
    precision = Precision(whiteners, params.scales)
    if not len(params.joint):
        return precision
    white = precision.whiten(jnp.moveaxis(params.joint, 0, -1)).reshape(params.mean.size, -1)
    return precision._replace(joint=make_whitener(white, jnp.ones_like(params.nu)))
