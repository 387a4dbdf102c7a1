"""Each observation's score, and minus the Hessian of the log-likelihood, in closed form.

An observation's log-density is h(δ, ν) − ½ ln |Σ|. With K = Σ⁻¹, v = K r and Σ̇ = ∂Σ/∂θ,
−∂δ/∂θ is v'Σ̇v for an entry of a mode, and 2v for the mean. Everything follows from these and from
the derivatives of h.

With holes, r is filled with conditional means, and `missing_information` gives the rest.

With covariates, "the mean" is the intercept and the coefficients, (1 + k) p entries in all.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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
    are_few,
    missing_information,
    missing_roots,
)
from tbfa_jax.model.density import as_observations, residuals
from tbfa_jax.model.missing import Holes, complete, observed_counts
from tbfa_jax.model.params import Params, whiteners_of
from tbfa_jax.numerics.lowrank import solve_all
from tbfa_jax.numerics.special import expected_weight, radial_log_density, safe_sqrt
from tbfa_jax.numerics.tensor import mode_products


class Sample(NamedTuple):
    x: Array  # (N, d_1, …, d_M), less the covariates' part
    weights: Array  # (N,)
    holes: tuple[Holes, ...]
    design: Array  # a column of ones and any covariates, (N, 1 + k)
    contrasts: Array | None = None  # take the design's coefficients to those that are reported
    adjusted: Array | None = None  # the design for the scores of clusters, from `leverages`


class Derivatives(NamedTuple):
    """The scores, and minus the Hessian in blocks. "The rest" are the modes' P entries, and ν.

    The mean's block is moments ⊗ K − V V' − missing, where V is `columns`.
    """

    delta: Array  # (N,)
    tau: Array
    mean_scores: Array  # ((1 + k) p, N)
    rest_scores: Array  # (P + 1, N)
    moments: Array  # Σ w τ z z', (1 + k, 1 + k)
    columns: Array  # ((1 + k) p, N), and one more for each hole if they are few
    missing: Array | None  # what the holes take otherwise
    cross: Array  # ((1 + k) p, P + 1)
    rest: Array  # (P + 1, P + 1)


def weighted_sample(
    params: Params, x: Any, weights: Any, max_missing: int | None
) -> tuple[Params, Sample]:
    params, x, holes = as_observations(params, x, max_missing)
    weights = as_weights(weights, x.shape[: x.ndim - params.mean.ndim], x.dtype)
    x = x.reshape(-1, *params.mean.shape)
    ones: Any = np.ones((len(x), 1), x.dtype)
    return params, Sample(x, ones[:, 0] if weights is None else weights.ravel(), holes, ones)


def with_design(design: Array, vectors: Array) -> Array:
    """z_n ⊗ vec(v_n) for each of the last axis's n: ((1 + k) p, n)."""
    flat = vectors.reshape(-1, len(design))
    return (design.T[:, None, :] * flat[None]).reshape(-1, len(design))


def _total(groups: list[MissingInformation], few: bool) -> MissingInformation:
    mean, cross, modes, covariance = zip(*groups, strict=True)
    add = functools.partial(functools.reduce, jnp.add)
    join: Any = jnp.hstack if few else add
    return MissingInformation(join(mean), add(cross), add(modes), join(covariance))


def derivatives(params: Params, sample: Sample) -> Derivatives:
    """For every entry of `flatten`, pinned or not."""
    modes, p, eta, z = params.modes, params.mean.size, 1 / params.nu, sample.design
    whiteners = whiteners_of(modes)
    precisions = [whitener.precision() for whitener in whiteners]
    completion = complete(params.mean, whiteners, sample.x, sample.holes)
    size = observed_counts(sample.x, sample.holes)
    weights = jnp.where(size > 0, sample.weights, 0)
    r = residuals(params.mean, completion.x)
    r = jnp.where(lax.expand_dims(weights > 0, range(len(modes))), r, 0)  # it may lie anywhere
    v = solve_all(whiteners, r)  # dense precisions would lose twice the digits near the floor
    delta, forms = (r * v).reshape(p, -1).sum(0), bilinear_forms(modes, precisions, r, v)
    tau, shrink = expected_weight(delta, eta, size), eta / (1 + delta * eta)  # 1/(ν + δ)
    _, by_eta, by_eta_twice = radial_log_density(delta, eta, size)
    of_log_det = [
        p // len(k) * stack_entries(mode, 2 * whitener.regression(), jnp.diagonal(k))
        for mode, whitener, k in zip(modes, whiteners, precisions, strict=True)
    ]
    scores = forms * tau[None] - jnp.concatenate(of_log_det)[:, None]

    weighted_tau = weights * tau
    weighted = v * lax.expand_dims(weighted_tau, range(len(modes)))
    few, losses, moment = are_few(sample.holes, p), [], (r, weighted)
    for group, scatter in zip(sample.holes, completion.scatters, strict=True):
        own = map(group.take, (jnp.moveaxis(v, -1, 0), weights, tau, z))
        lost, traces = (missing_roots if few else missing_information)(
            modes, precisions, Incomplete(group.cells, scatter, *own)
        )
        scores += group.add_rows(jnp.zeros_like(scores.T), traces).T
        losses.append(lost)
    missing = _total(losses, few) if losses else None
    if missing is not None:  # the holes' covariance adds to Σ w τ r r', as in the E-step
        units = missing.covariance if few else jnp.eye(p, dtype=r.dtype)
        units = units.reshape(*params.mean.shape, -1)
        solved = mode_products(precisions, missing.covariance.reshape(units.shape))
        moment = jnp.concatenate([r, units], -1), jnp.concatenate([weighted, solved], -1)
    of_modes = normal_curvature(modes, precisions, *moment, weights.sum())

    by_delta_twice = weighted_tau * shrink / 2  # w ∂²h/∂δ²
    by_delta_and_nu = weights * (delta - size) * shrink * shrink / 2  # −w ∂²h/∂δ∂ν
    of_mean, scaled_forms = with_design(z, v), forms * by_delta_twice[None]
    totals = jnp.moveaxis(weighted @ z, -1, 0)
    cross = jnp.hstack(
        [
            jax.vmap(functools.partial(mean_with_mode, mode, precisions[m], m))(totals).reshape(
                len(of_mean), -1
            )
            for m, mode in enumerate(modes)
        ]
    )
    cross -= 2 * of_mean @ scaled_forms.T
    of_modes -= scaled_forms @ forms.T
    columns = of_mean * (2 * safe_sqrt(by_delta_twice))[None]
    if missing is not None:
        cross, of_modes = cross - missing.cross, of_modes - missing.modes
        columns = jnp.hstack([columns, missing.mean]) if few else columns
    by_nu_twice = (by_eta_twice * eta + 2 * by_eta) * eta**2 * eta
    return Derivatives(
        delta=delta,
        tau=tau,
        mean_scores=of_mean * tau[None],
        rest_scores=jnp.where((weights > 0)[None], jnp.vstack([scores / 2, -by_eta * eta**2]), 0),
        moments=(z.T * weighted_tau[None]) @ z,
        columns=columns,
        missing=None if missing is None or few else missing.mean,
        cross=jnp.column_stack([cross, -2 * of_mean @ by_delta_and_nu]),
        rest=bordered(of_modes, -forms @ by_delta_and_nu, -weights @ by_nu_twice),
    )


def mean_block(params: Params, parts: Derivatives) -> Array:
    """The mean's block of minus the Hessian, as a dense matrix."""
    precisions = [whitener.precision() for whitener in whiteners_of(params.modes)]
    block = functools.reduce(jnp.kron, precisions, parts.moments) - parts.columns @ parts.columns.T
    return block if parts.missing is None else block - parts.missing
