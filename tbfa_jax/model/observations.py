"""What the model says about each observation.

Every function takes x of shape (..., d_1, …, d_M) and keeps its leading axes. NaN cells and
`max_missing` work as in `log_prob`.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.data.inputs import check_choice, check_count
from tbfa_jax.model.density import distances_of, per_observation, residuals
from tbfa_jax.model.extended import (
    AnyParams,
    ExtendedParams,
    cell_variances,
    precision_of,
    separable_of,
    times_scatter,
)
from tbfa_jax.model.missing import MissingCells, complete, observed_counts
from tbfa_jax.model.params import Params, whiteners_of
from tbfa_jax.numerics.factorisations import inverse, invert_each
from tbfa_jax.numerics.special import expected_weight
from tbfa_jax.numerics.tensor import mode_product, mode_products
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.trees import PyTree

_HIDDEN = 9  # from here on, about nine tenths of a score's variance are due to missing cells


@compiled()
def _distances(params: AnyParams, x: Array, missing_cells: tuple[MissingCells, ...]) -> Array:
    return distances_of(params, x, missing_cells).delta


def squared_distances(params: AnyParams, x: ArrayLike, *, max_missing: int | None = None) -> Array:
    """Return δ = vec(X − W)' Σ⁻¹ vec(X − W) over the observed cells, with the leading shape of x.

    Example:
        >>> float(tbfa.squared_distances(params, params.mean))
        0.0
    """
    return per_observation(_distances, params, x, max_missing)


@compiled()
def _weights(params: AnyParams, x: Array, missing_cells: tuple[MissingCells, ...]) -> Array:
    delta, _, size = distances_of(params, x, missing_cells)
    return expected_weight(delta, 1 / params.nu, size)


def robust_weights(params: AnyParams, x: ArrayLike, *, max_missing: int | None = None) -> Array:
    """Return E[τ | X] = (ν + p)/(ν + δ), with the leading shape of x.

    This is the weight that the fit gives an observation. At a fit the weights average 1.

    Example:
        >>> least_trusted = tbfa.robust_weights(params, x).argsort()[:5]
    """
    return per_observation(_weights, params, x, max_missing)


def solved_residuals(params: AnyParams, x: Array, missing_cells: tuple[MissingCells, ...]) -> Array:
    """Return Σ⁻¹(X − W) over the observed cells, (d_1, …, d_M, N)."""
    precision = precision_of(params)
    return precision.solve(
        residuals(params.mean, precision.complete(params.mean, x, missing_cells).x)
    )


@compiled("mode")
def _scores(
    params: AnyParams, x: Array, missing_cells: tuple[MissingCells, ...], mode: int | None
) -> Array:
    """Return the regression scores, (N, q_1, …, q_M), or those of one mode's factors alone."""
    separable = separable_of(params)
    whiteners = whiteners_of(separable.modes)
    if isinstance(params, ExtendedParams):
        # The modes' factors belong to the separable residual E, so take E[E | X].
        residual = times_scatter(
            separable, params.scales[..., None] * solved_residuals(params, x, missing_cells)
        )
    else:
        residual = residuals(params.mean, complete(params.mean, whiteners, x, missing_cells).x)
    for axis in range(len(whiteners)) if mode is None else [mode]:
        residual = mode_product(whiteners[axis].regression(), residual, axis)
    return jnp.moveaxis(residual, -1, 0)


@compiled()
def _joint_scores(
    params: ExtendedParams, x: Array, missing_cells: tuple[MissingCells, ...]
) -> Array:
    return jnp.tensordot(
        params.joint, solved_residuals(params, x, missing_cells), params.mean.ndim
    ).T


def joint_scores(params: ExtendedParams, x: ArrayLike, *, max_missing: int | None = None) -> Array:
    """Return the joint factors' scores E[f | X] = G'Σ⁻¹ vec(X − W), of shape (..., k).

    Example:
        >>> extended = tbfa.ExtendedParams(params, jnp.ones((6, 5)), jnp.ones((1, 6, 5)))
        >>> tbfa.joint_scores(extended, x).shape
        (200, 1)
    """
    if not isinstance(params, ExtendedParams):
        raise ValueError(f"Only ExtendedParams have joint factors, not a {type(params).__name__}.")
    return per_observation(_joint_scores, params, x, max_missing)


@compiled()
def _bartlett_scores(params: Params, x: Array, missing_cells: tuple[MissingCells, ...]) -> Array:
    """Return (Λ'Σ⁻¹Λ)⁻¹ E[Z | X] over the observed cells, (N, q_1, …, q_M).

    Λ is the Kronecker product of the loadings, and Λ'Σ⁻¹Λ is what shrinks the regression scores.
    """
    whiteners, scores = whiteners_of(params.modes), _scores(params, x, missing_cells, None)
    if not scores.size:
        return scores
    regressions = [whitener.regression() for whitener in whiteners]
    pairs = zip(regressions, params.modes, strict=True)
    shrinkages = [regression @ mode.loadings for regression, mode in pairs]
    if not missing_cells:
        unbiased = mode_products(list(map(inverse, shrinkages)), jnp.moveaxis(scores, 0, -1))
        return jnp.moveaxis(unbiased, -1, 0)
    # Missing cells break the Kronecker form, so each observation gets a whole matrix.
    if_complete = functools.reduce(jnp.kron, shrinkages)
    regression = functools.reduce(jnp.kron, regressions)
    shrinkage = jnp.broadcast_to(if_complete, (len(x), *if_complete.shape))
    scatters = complete(params.mean, whiteners, x, missing_cells).scatters
    for group, scatter in zip(missing_cells, scatters, strict=True):
        at_missing = regression.T.at[group.cells].get(mode="fill", fill_value=0)
        shrinkage = group.add_rows(shrinkage, -at_missing.mT @ scatter @ at_missing)
    inverses, _ = invert_each(shrinkage)
    unbiased = (inverses * scores.reshape(len(x), 1, -1)).sum(2)
    # Missing cells can hide a factor. Estimated cross-loadings are never zero, so it still gets a
    # score, which is all noise. The eigenvalues of `added` are the variances that the missing cells
    # add to the scores, as multiples of those of a complete observation, in whatever rotation.
    added = inverses @ if_complete[None] - jnp.eye(len(if_complete), dtype=x.dtype)[None]
    growth = jnp.sqrt(jnp.abs((added * added.mT).sum((1, 2))))
    is_visible = (growth < _HIDDEN) & (observed_counts(x, missing_cells) > 0)
    return jnp.where(is_visible[:, None], unbiased, jnp.nan).reshape(scores.shape)


def factor_scores(
    params: AnyParams,
    x: ArrayLike,
    *,
    method: str = "regression",
    mode: int | None = None,
    max_missing: int | None = None,
) -> Array:
    """Return each observation's factor scores Z, of shape (..., q_1, …, q_M).

    The "regression" scores are E[Z | X], for matrices C'Σ_c⁻¹ (X − W) Σ_r⁻¹R. They shrink towards
    zero. "bartlett" gives the unbiased ones, with (C'Ψ_c⁻¹C)⁻¹C'Ψ_c⁻¹ in place of C'Σ_c⁻¹, and
    likewise for R. Those are NaN where an observation's missing cells hide a factor, which is when
    they raise the variance of some score about tenfold or more.

    With `mode`, only that mode's variables become factors: for 1 the scores are (X − W) Σ_r⁻¹R, a
    row of them for each row of X. That and `ExtendedParams`, whose scores are of what the joint
    factors leave, need the method "regression".

    Example:
        >>> tbfa.factor_scores(params, x).shape
        (200, 2, 1)
    """
    check_choice(method, "method", ("regression", "bartlett"))
    if mode is not None and check_count(mode, "mode", 0) >= np.ndim(getattr(params, "mean", 0)):
        raise ValueError(f"There is no mode {mode}; they count from 0.")
    if method == "regression":
        return per_observation(functools.partial(_scores, mode=mode), params, x, max_missing)
    if mode is not None or isinstance(params, ExtendedParams):
        raise ValueError("Bartlett's scores are for all modes of a separable model.")
    return per_observation(_bartlett_scores, params, x, max_missing)


@compiled()
def expand_scores(params: Params, scores: Array) -> Array:
    """Return W + C Z R', (N, d_1, …, d_M), for factor scores Z, (N, q_1, …, q_M)."""
    common = mode_products([mode.loadings for mode in params.modes], jnp.moveaxis(scores, 0, -1))
    return jnp.moveaxis(common, -1, 0) + params.mean[None]


@compiled()
def _reconstruct(params: AnyParams, x: Array, missing_cells: tuple[MissingCells, ...]) -> Array:
    scores = _scores(params, x, missing_cells, None)
    if not isinstance(params, ExtendedParams):
        return expand_scores(params, scores)
    common = expand_scores(params.separable._replace(mean=0 * params.mean), scores)
    joint = jnp.tensordot(_joint_scores(params, x, missing_cells), params.joint, 1)
    return params.mean[None] + params.scales[None] * common + joint


def reconstruct(params: AnyParams, x: ArrayLike, *, max_missing: int | None = None) -> Array:
    """Return the part of x that the common factors explain, in its shape: W + C E[Z | X] R'.

    For `ExtendedParams` the second term is times the scales, and Σ_j E[f_j | X] G_j is added.

    Example:
        >>> tbfa.reconstruct(params, x).shape
        (200, 6, 5)
    """
    return per_observation(_reconstruct, params, x, max_missing)


@compiled()
def _impute(
    params: AnyParams, x: Array, missing_cells: tuple[MissingCells, ...]
) -> tuple[Array, Array]:
    """Return the filled data and each cell's conditional standard deviation, both like x."""
    filled, _, scatters = precision_of(params).complete(params.mean, x, missing_cells)
    delta, _, size = distances_of(params, x, missing_cells)
    conditional = jnp.zeros((len(x), params.mean.size), x.dtype)  # each cell's scatter
    for group, scatter in zip(missing_cells, scatters, strict=True):
        conditional = group.add(conditional, jnp.diagonal(scatter, axis1=1, axis2=2))
    missing, eta = jnp.isnan(x).reshape(conditional.shape), 1 / params.nu
    marginal = cell_variances(params).reshape(1, -1)  # for observations with no cell at all
    conditional = jnp.where(missing.all(1, keepdims=True), marginal, conditional)
    stretch = (1 + delta * eta) / jnp.maximum(1 + (size - 2) * eta, 0)  # (ν + δ)/(ν + p_o − 2)
    deviations = jnp.where(missing, jnp.sqrt(conditional * stretch[:, None]), 0)
    return filled, deviations.reshape(x.shape)


def impute(
    params: AnyParams, x: ArrayLike, *, return_std: bool = False, max_missing: int | None = None
) -> PyTree:
    """Return x with each NaN replaced by its conditional mean, W_h + Σ_ho Σ_oo⁻¹ (X − W)_o.

    With `return_std`, the conditional standard deviations come too, in the shape of x and zero
    in observed cells. Given the p_o observed cells o, the missing ones h are t with ν + p_o degrees
    of freedom and covariance (Σ_hh − Σ_ho Σ_oo⁻¹ Σ_oh)(ν + δ)/(ν + p_o − 2). That takes `params` as
    known.

    Example:
        >>> filled, std = tbfa.impute(params, x.at[0, 2, 3].set(jnp.nan), return_std=True)
        >>> bool(jnp.isnan(filled).any()), int((std > 0).sum())
        (False, 1)
    """
    filled, deviations = per_observation(_impute, params, x, max_missing)
    return (filled, deviations) if return_std else filled
