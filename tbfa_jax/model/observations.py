"""What the model says about each observation.

Every function takes x of shape (..., d_1, …, d_M) and keeps its leading axes. NaN cells and
`max_missing` work as in `log_prob`.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from tbfa_jax.data.inputs import check_choice
from tbfa_jax.model.density import measure, per_observation, residuals
from tbfa_jax.model.missing import Holes, complete, observed_counts
from tbfa_jax.model.params import Params, variances, whiteners_of
from tbfa_jax.numerics.factorisations import inverse
from tbfa_jax.numerics.special import expected_weight
from tbfa_jax.numerics.stacks import invert_each
from tbfa_jax.numerics.tensor import mode_products, outer
from tbfa_jax.runtime.compiling import compiled

_HIDDEN = 9  # from here on, about nine tenths of a score's variance are due to the holes


@compiled()
def _distances(params: Params, x: Array, holes: tuple[Holes, ...]) -> Array:
    return measure(params, x, holes).delta


def squared_distances(params: Params, x: Any, *, max_missing: int | None = None) -> Array:
    """δ = vec(X − W)' Σ⁻¹ vec(X − W) over the observed cells, with the leading shape of x.

    Example:
        >>> float(tbfa.squared_distances(params, params.mean))
        0.0
    """
    return per_observation(_distances, params, x, max_missing)


@compiled()
def _weights(params: Params, x: Array, holes: tuple[Holes, ...]) -> Array:
    delta, _, size = measure(params, x, holes)
    return expected_weight(delta, 1 / params.nu, size)


def robust_weights(params: Params, x: Any, *, max_missing: int | None = None) -> Array:
    """E[τ | X] = (ν + p)/(ν + δ), with the leading shape of x.

    This is the weight that the fit gives an observation. At a fit the weights average 1.

    Example:
        >>> least_trusted = tbfa.robust_weights(params, x).argsort()[:5]
    """
    return per_observation(_weights, params, x, max_missing)


@compiled()
def _scores(params: Params, x: Array, holes: tuple[Holes, ...]) -> Array:
    whiteners = whiteners_of(params.modes)
    residual = residuals(params.mean, complete(params.mean, whiteners, x, holes).x)
    return jnp.moveaxis(mode_products([f.regression() for f in whiteners], residual), -1, 0)


@compiled()
def _bartlett_scores(params: Params, x: Array, holes: tuple[Holes, ...]) -> Array:
    """(Λ'Σ⁻¹Λ)⁻¹ E[Z | X] for the Kronecker product Λ of the loadings, over the observed cells."""
    whiteners, scores = whiteners_of(params.modes), _scores(params, x, holes)
    if not scores.size:
        return scores
    regressions = [whitener.regression() for whitener in whiteners]
    pairs = zip(regressions, params.modes, strict=True)
    determinations = [regression @ mode.loadings for regression, mode in pairs]
    if not holes:
        undone = mode_products(list(map(inverse, determinations)), jnp.moveaxis(scores, 0, -1))
        return jnp.moveaxis(undone, -1, 0)
    whole, regression = (functools.reduce(jnp.kron, own) for own in (determinations, regressions))
    each = jnp.broadcast_to(whole, (len(x), *whole.shape))
    for group, scatter in zip(
        holes, complete(params.mean, whiteners, x, holes).scatters, strict=True
    ):
        at_holes = regression.T.at[group.cells].get(mode="fill", fill_value=0)
        each = group.add_rows(each, -at_holes.mT @ scatter @ at_holes)
    inverses, _ = invert_each(each)
    unbiased = (inverses * scores.reshape(len(x), 1, -1)).sum(2)
    # Holes can hide a factor. Estimated cross-loadings are never zero, so it still gets a score,
    # which is all noise. The eigenvalues of `added` are the variances that the holes add to the
    # scores, as multiples of those of a complete observation, in whatever rotation.
    added = inverses @ whole[None] - jnp.eye(len(whole), dtype=x.dtype)[None]
    growth = jnp.sqrt(jnp.abs((added * added.mT).sum((1, 2))))
    seen = (growth < _HIDDEN) & (observed_counts(x, holes) > 0)
    return jnp.where(seen[:, None], unbiased, jnp.nan).reshape(scores.shape)


def factor_scores(
    params: Params, x: Any, *, method: str = "regression", max_missing: int | None = None
) -> Array:
    """Each observation's factor scores Z, of shape (..., q_1, …, q_M).

    The "regression" scores are E[Z | X], for matrices C'Σ_c⁻¹ (X − W) Σ_r⁻¹R. They shrink towards
    zero. "bartlett" gives the unbiased ones, with (C'Ψ_c⁻¹C)⁻¹C'Ψ_c⁻¹ in place of C'Σ_c⁻¹, and
    likewise for R. Those are NaN where an observation's holes hide a factor, which is when they
    raise the variance of some score about tenfold or more.

    Example:
        >>> tbfa.factor_scores(params, x).shape
        (200, 2, 1)
    """
    check_choice(method, "method", ("regression", "bartlett"))
    kernel = _scores if method == "regression" else _bartlett_scores
    return per_observation(kernel, params, x, max_missing)


@compiled()
def expand_scores(params: Params, scores: Array) -> Array:
    """The observations that these factor scores, (N, q_1, …, q_M), stand for."""
    common = mode_products([mode.loadings for mode in params.modes], jnp.moveaxis(scores, 0, -1))
    return jnp.moveaxis(common, -1, 0) + params.mean[None]


def _reconstruct(params: Params, x: Array, holes: tuple[Holes, ...]) -> Array:
    return expand_scores(params, _scores(params, x, holes))


def reconstruct(params: Params, x: Any, *, max_missing: int | None = None) -> Array:
    """The part of x that the common factors explain, in its shape: W + C E[Z | X] R'.

    Example:
        >>> tbfa.reconstruct(params, x).shape
        (200, 6, 5)
    """
    return per_observation(_reconstruct, params, x, max_missing)


@compiled()
def _impute(params: Params, x: Array, holes: tuple[Holes, ...]) -> tuple[Array, Array]:
    filled, _, scatters = complete(params.mean, whiteners_of(params.modes), x, holes)
    delta, _, size = measure(params, x, holes)
    own = jnp.zeros((len(x), params.mean.size), x.dtype)
    for group, scatter in zip(holes, scatters, strict=True):
        own = group.add(own, jnp.diagonal(scatter, axis1=1, axis2=2))
    missing, eta = jnp.isnan(x).reshape(own.shape), 1 / params.nu
    marginal = outer([variances(mode) for mode in params.modes]).reshape(1, -1)
    own = jnp.where(missing.all(1, keepdims=True), marginal, own)
    stretch = (1 + delta * eta) / jnp.maximum(1 + (size - 2) * eta, 0)
    deviations = jnp.where(missing, jnp.sqrt(own * stretch[:, None]), 0)
    return filled, deviations.reshape(x.shape)


def impute(
    params: Params, x: Any, *, return_std: bool = False, max_missing: int | None = None
) -> Any:
    """x with each NaN replaced by its conditional mean, W_h + Σ_ho Σ_oo⁻¹ (X − W)_o.

    With `return_std`, the conditional standard deviations come too, in the shape of x and zero
    in observed cells. Given p_o observed cells, the holes are t with ν + p_o degrees of freedom
    and covariance (Σ_hh − Σ_ho Σ_oo⁻¹ Σ_oh)(ν + δ)/(ν + p_o − 2). That takes `params` as known.

    Example:
        >>> filled, std = tbfa.impute(params, x.at[0, 2, 3].set(jnp.nan), return_std=True)
        >>> bool(jnp.isnan(filled).any()), int((std > 0).sum())
        (False, 1)
    """
    filled, deviations = per_observation(_impute, params, x, max_missing)
    return (filled, deviations) if return_std else filled
