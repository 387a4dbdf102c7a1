"""Each observation's score, and minus the Hessian of the log-likelihood, in closed form.

An observation's log-density is h(δ, ν) − ½ ln |Σ|, where δ = r'Kr is the squared distance of its
residual r, and K = Σ⁻¹. With v = K r and Σ̇ = ∂Σ/∂θ, −∂δ/∂θ is v'Σ̇v for a loading or a uniqueness,
and 2v for the mean. Everything follows from these and from the derivatives of h.

Missing cells of r are filled with their conditional means, and `missing_information` corrects for
that. With k covariates, "the mean" is the intercept and the coefficients, (1 + k) p entries in all.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from tbfa_jax.data.inputs import as_weights
from tbfa_jax.inference.forms import (
    bilinear_forms,
    bordered,
    mean_with_mode,
    normal_curvature,
    stack_entries,
)
from tbfa_jax.inference.missing_information import (
    Incomplete,
    MissingInformation,
    few_are_missing,
    missing_information,
    missing_information_as_roots,
    total_missing_information,
)
from tbfa_jax.model.density import as_observations, residuals
from tbfa_jax.model.missing import MissingCells, complete, observed_counts
from tbfa_jax.model.params import Mode, Params, whiteners_of
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.numerics.lowrank import Whitener, solve_all
from tbfa_jax.numerics.special import expected_weight, radial_log_density, safe_sqrt
from tbfa_jax.numerics.tensor import mode_products


class ScoredSample(NamedTuple):
    """The checked data, with their weights and their regression design."""

    x: Array  # (N, d_1, …, d_M), less the covariates' part
    weights: Array  # (N,)
    missing_cells: tuple[MissingCells, ...]  # where cells are missing; empty for complete data
    design: Array  # a column of ones and any covariates, (N, 1 + k)
    contrasts: Array | None = None  # take the design's coefficients to those that are reported
    adjusted: Array | None = None  # the design for the scores of clusters, from `leverages`


class Derivatives(NamedTuple):
    """The scores, and minus the Hessian in blocks. "The rest" are the modes' P entries, and ν.

    The mean's block is large, so it is kept in pieces: it is moments ⊗ K − V V' − missing, where V
    is `columns`. `mean_block` puts them together.
    """

    delta: Array  # the squared distances, (N,)
    tau: Array  # the robust weights, (N,)
    mean_scores: Array  # ((1 + k) p, N)
    rest_scores: Array  # (P + 1, N)
    moments: Array  # Σ w τ z z' over the design's rows z, (1 + k, 1 + k)
    columns: Array  # ((1 + k) p, N), and one more for each missing cell if those are few
    missing: Array | None  # what the missing cells take from the mean's block if they are many
    cross: Array  # the block of the mean with the rest, ((1 + k) p, P + 1)
    rest: Array  # the block of the rest, (P + 1, P + 1)


def weighted_sample(
    params: Params, x: ArrayLike, weights: ArrayLike | None, max_missing: int | None
) -> tuple[Params, ScoredSample]:
    """Check a user's parameters, data and weights, and make a sample with no covariate."""
    params, x, missing_cells = as_observations(params, x, max_missing)
    counts = as_weights(weights, x.shape[: x.ndim - params.mean.ndim], x.dtype)
    x = x.reshape(-1, *params.mean.shape)
    intercept: Tensor = np.ones((len(x), 1), x.dtype)
    counts = intercept[:, 0] if counts is None else counts.ravel()
    return params, ScoredSample(x, counts, missing_cells, intercept)


def with_design(design: Array, vectors: Array) -> Array:
    """Return z_n ⊗ vec(v_n) for a design (N, 1 + k) and vectors (..., N): ((1 + k) p, N)."""
    flat = vectors.reshape(-1, len(design))
    return (design.T[:, None, :] * flat[None]).reshape(-1, len(design))


def _log_det_gradient(
    params: Params, whiteners: Sequence[Whitener], precisions: Sequence[Array]
) -> Array:
    """Return ∂ ln |Σ|/∂θ = tr(KΣ̇) for the modes' entries, (P,)."""
    gradients = []
    for mode, whitener, precision in zip(params.modes, whiteners, precisions, strict=True):
        fibres = params.mean.size // len(precision)
        of_mode = stack_entries(mode, 2 * whitener.regression(), jnp.diagonal(precision))
        gradients.append(fibres * of_mode)
    return jnp.concatenate(gradients)


def _with_conditional_covariance(
    r: Array, weighted_v: Array, covariance: Array, precisions: Sequence[Array], *, is_root: bool
) -> tuple[Array, Array]:
    """Extend the factors r and w τ v of Σ w τ r v' by the missing cells' summed covariance.

    The E-step adds the same. `covariance` is (p, p), or a root of that matrix, (p, columns).
    """
    left = covariance if is_root else jnp.eye(len(covariance), dtype=r.dtype)
    left = left.reshape(*r.shape[:-1], -1)
    right = mode_products(precisions, covariance.reshape(left.shape))
    return jnp.concatenate([r, left], -1), jnp.concatenate([weighted_v, right], -1)


def _normal_cross_block(modes: Sequence[Mode], precisions: Sequence[Array], totals: Array) -> Array:
    """Return the normal curvature between the mean and the modes, ((1 + k) p, P).

    `totals` is the mean's summed score, (1 + k, d_1, …, d_M).
    """
    blocks = []
    for axis, (mode, precision) in enumerate(zip(modes, precisions, strict=True)):
        by_covariate = jax.vmap(functools.partial(mean_with_mode, mode, precision, axis))(totals)
        blocks.append(by_covariate.reshape(totals.size, -1))
    return jnp.hstack(blocks)


def derivatives(params: Params, sample: ScoredSample) -> Derivatives:
    """Return the scores and minus the Hessian for every entry of `flatten`, pinned or not."""
    modes, p, eta, design = params.modes, params.mean.size, 1 / params.nu, sample.design
    whiteners = whiteners_of(modes)
    precisions = [whitener.precision() for whitener in whiteners]

    # The residuals r and v = K r, (d_1, …, d_M, N), and the distances.
    completion = complete(params.mean, whiteners, sample.x, sample.missing_cells)
    n_observed = observed_counts(sample.x, sample.missing_cells)
    weights = jnp.where(n_observed > 0, sample.weights, 0)
    r = residuals(params.mean, completion.x)
    # An observation without weight may be wild enough to overflow.
    r = jnp.where(lax.expand_dims(weights > 0, range(len(modes))), r, 0)
    v = solve_all(whiteners, r)  # dense precisions would lose twice the digits near the floor
    delta = (r * v).reshape(p, -1).sum(0)
    forms = bilinear_forms(modes, precisions, r, v)  # v'Σ̇v, (P, N)
    tau = expected_weight(delta, eta, n_observed)
    reciprocal = eta / (1 + delta * eta)  # 1/(ν + δ)
    _, by_eta, by_eta_twice = radial_log_density(delta, eta, n_observed)  # of h, in η = 1/ν
    twice_scores = forms * tau[None] - _log_det_gradient(params, whiteners, precisions)[:, None]
    weighted_tau = weights * tau
    weighted_v = v * lax.expand_dims(weighted_tau, range(len(modes)))

    # What the missing cells change in the scores, and take from the information.
    as_roots = few_are_missing(sample.missing_cells, p)
    loss_of = missing_information_as_roots if as_roots else missing_information
    losses: list[MissingInformation] = []
    for group, scatter in zip(sample.missing_cells, completion.scatters, strict=True):
        members = map(group.take, (jnp.moveaxis(v, -1, 0), weights, tau, design))
        loss, traces = loss_of(modes, precisions, Incomplete(group.cells, scatter, *members))
        twice_scores += group.add_rows(jnp.zeros_like(twice_scores.T), traces).T
        losses.append(loss)
    missing, moment_factors = None, (r, weighted_v)
    if losses:
        missing = total_missing_information(losses, as_roots=as_roots)
        moment_factors = _with_conditional_covariance(
            r, weighted_v, missing.covariance, precisions, is_root=as_roots
        )

    # Each block is that of normal observations with the weights w τ, less a term in ∂²h/∂δ².
    modes_block = normal_curvature(modes, precisions, *moment_factors, weights.sum())
    by_delta_twice = weighted_tau * reciprocal / 2  # w ∂²h/∂δ²
    by_delta_and_nu = weights * (delta - n_observed) * reciprocal * reciprocal / 2  # −w ∂²h/∂δ∂ν
    design_v, scaled_forms = with_design(design, v), forms * by_delta_twice[None]
    cross = _normal_cross_block(modes, precisions, jnp.moveaxis(weighted_v @ design, -1, 0))
    cross -= 2 * design_v @ scaled_forms.T
    modes_block -= scaled_forms @ forms.T
    columns = design_v * (2 * safe_sqrt(by_delta_twice))[None]
    lost_from_mean = None
    if missing is not None:
        cross, modes_block = cross - missing.cross, modes_block - missing.modes
        if as_roots:
            columns = jnp.hstack([columns, missing.mean])
        else:
            lost_from_mean = missing.mean
    by_nu_twice = (by_eta_twice * eta + 2 * by_eta) * eta**2 * eta
    rest_scores = jnp.vstack([twice_scores / 2, -by_eta * eta**2])
    return Derivatives(
        delta=delta,
        tau=tau,
        mean_scores=design_v * tau[None],
        rest_scores=jnp.where((weights > 0)[None], rest_scores, 0),
        moments=(design.T * weighted_tau[None]) @ design,
        columns=columns,
        missing=lost_from_mean,
        cross=jnp.column_stack([cross, -2 * design_v @ by_delta_and_nu]),
        rest=bordered(modes_block, -forms @ by_delta_and_nu, -weights @ by_nu_twice),
    )


def mean_block(params: Params, parts: Derivatives) -> Array:
    """Return the mean's block of minus the Hessian as a dense matrix, ((1 + k) p, (1 + k) p)."""
    precisions = [whitener.precision() for whitener in whiteners_of(params.modes)]
    block = functools.reduce(jnp.kron, precisions, parts.moments) - parts.columns @ parts.columns.T
    return block if parts.missing is None else block - parts.missing
