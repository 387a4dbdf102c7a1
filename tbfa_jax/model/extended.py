"""Parameters past separability: a scale for each cell, and joint factors."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.model.params import Mode, Params, count_parameters, identified, variances
from tbfa_jax.numerics.tensor import along, mode_product, other_axes, outer
from tbfa_jax.runtime.trees import exportable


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
