"""Tests of the distances' distribution, and of independence from one observation to the next.

Under the model, a squared distance δ of p cells has δ/p ~ F(p, ν). Its *level* is the value of that
distribution function, so the levels are uniform on (0, 1).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tbfa_jax.inference.fit_tests.scatter import Whitened
from tbfa_jax.model.params import Params, count_parameters, isotropy_of, nu_at_bound, ranks_of
from tbfa_jax.numerics.special import distance_tail, expected_weight, scaled_log1p
from tbfa_jax.runtime import loops

# Expectations under the model are sums over this grid of ln(δ/p), in standard deviations.
_GRID = np.sinh(np.linspace(-3.2, 3.2, 257))
_WIDEST_LOG = 20.0  # keeps the square of a score within float32
_LEAST_VARIANCE_LEFT = 0.1  # the first-order allowance for in-sample distances ends here
_PERCENTILES = np.arange(1, 100) / 100


class TailTest(NamedTuple):
    """The test of the tails."""

    statistic: Array
    nu_was_free: Array  # then the statistic has two degrees of freedom, and otherwise three
    gap: Array  # the largest between the empirical and the fitted distribution function
    levels: Array  # each distance's place in the fitted distribution, from 0 to 1, (N,)


def _polynomials(levels: Array) -> Array:
    """Return Legendre's polynomials of degrees 3, 4 and 2 at levels in (0, 1): (3, levels).

    Degree 2 comes last because a free ν absorbs it, as the fitted scale absorbs degree 1.
    """
    t = 2 * levels - 1
    return jnp.stack([(5 * t**2 - 3) * t, (35 * t**2 - 30) * t**2 + 3, 3 * t**2 - 1])


def _standardised_means(functions: Array, mass: Array, means: Array) -> Array:
    """Make functions orthonormal in turn, by Gram and Schmidt, and return their new sample means.

    `functions` holds their values on a grid, (functions, points), `mass` the points' probabilities
    under the model, and `means` their means in the sample, (functions,).
    """

    def project_out(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        functions, means = state
        products = (functions * (mass * functions[k])[None]).sum(1)
        variance = jnp.where(products[k] == 0, 1, products[k])
        slopes = products / variance
        rest = functions - jnp.outer(slopes, functions[k]), means - slopes * means[k]
        return rest, means[k] * lax.rsqrt(variance)

    return loops.scan(project_out, (functions, means), jnp.arange(len(means)))[1]


def _studentised(sample: Whitened, n_covariates: Array) -> Array:
    """Return the distances without the covariates' uneven pull, which is strongest at large τ."""
    relative_tau = sample.tau * (sample.weights.sum() / (sample.weights * sample.tau).sum())
    leverage = n_covariates / sample.effective_n
    variance_left = jnp.maximum(1 - leverage * relative_tau, _LEAST_VARIANCE_LEFT)
    return sample.delta * (1 - leverage) / variance_left


def _variance_left(params: Params, n_cells: Array) -> Array:
    """Return the share of the distances' variance that is left after fitting the scatter.

    Its k parameters take 2k/(Np), where Np is `n_cells`, those of the whole sample.
    """
    shape = params.mean.shape
    k = count_parameters(shape, ranks_of(params), isotropy_of(params)) - math.prod(shape) - 1
    return jnp.maximum(1 - 2 * k / n_cells, _LEAST_VARIANCE_LEFT)


def _nuisance_scores(delta: Array, eta: Array, p: Array, nu_is_free: Array) -> Array:
    """Return functions of δ that span a constant and the scores of the scale and ν: (3, points)."""
    scale_score = expected_weight(delta, eta, p) * delta / p
    nu_score = jnp.where(nu_is_free, scaled_log1p(delta / p, eta * p)[1], 0)
    return jnp.stack([jnp.ones_like(delta), scale_score, nu_score])


def tails_test(params: Params, sample: Whitened, n_covariates: Array, fixed_nu: Array) -> TailTest:
    """Return Neyman's smooth test of δ/p ~ F(p, ν), less what the estimated scale and ν explain."""
    dtype, n = sample.u.dtype, len(sample.delta)
    shares, eta = sample.weights / sample.weights.sum(), 1 / params.nu
    # A ν at its bound solves no equation, and tails lighter than the Gaussian's should show.
    nu_is_free = ~fixed_nu & ~nu_at_bound(params.nu)

    # Distances from a fitted scatter vary less, as those of more cells would. An estimated ν has
    # already absorbed that.
    mean_size = (shares * sample.size).sum()
    variance_left = jnp.where(nu_is_free, 1, _variance_left(params, sample.effective_n * mean_size))
    cells = mean_size / variance_left

    # The levels of the sample's distances, and of a grid that stands for the model.
    spread = jnp.sqrt(2 / cells + 2 * eta + (2 / cells) ** 2 + (2 * eta) ** 2)  # about that of ln δ
    grid = cells * jnp.exp(jnp.clip(spread * _GRID.astype(dtype), -_WIDEST_LOG, _WIDEST_LOG))
    studentised = _studentised(sample, n_covariates) / variance_left
    deltas = jnp.concatenate([studentised, grid])
    sizes = jnp.concatenate([sample.size / variance_left, jnp.full_like(grid, cells)])
    all_levels = 1 - distance_tail(deltas, params.nu, sizes, params.mean.size)
    levels, edges = all_levels[:n], all_levels[n:]

    # The polynomials are made orthogonal to the scores of what was estimated.
    midpoints = jnp.sqrt(grid[1:] * grid[:-1])
    points = jnp.concatenate([studentised, sample.delta / variance_left, midpoints])
    scores = _nuisance_scores(points, eta, cells, nu_is_free)
    at_studentised, at_original, at_midpoints = jnp.split(scores, [n, 2 * n], axis=1)
    on_grid = jnp.concatenate([at_midpoints, _polynomials((edges[1:] + edges[:-1]) / 2)])
    # At the estimates the original distances' scores are centred, so only their change counts.
    in_sample = jnp.concatenate([at_studentised - at_original, _polynomials(levels)])
    means = (in_sample * shares[None]).sum(1)
    *_, cubic, quartic, quadratic = _standardised_means(on_grid, edges[1:] - edges[:-1], means)
    statistic = sample.effective_n * (
        cubic**2 + quartic**2 + jnp.where(nu_is_free, 0, quadratic**2)
    )

    percentiles = _PERCENTILES.astype(dtype)
    empirical = jnp.where(levels[None] > percentiles[:, None], 0, shares[None]).sum(1)
    gap = jnp.where(jnp.isnan(statistic), jnp.nan, jnp.abs(empirical - percentiles).max())
    return TailTest(statistic, nu_is_free, gap, levels)


def _lag_one_test(
    values: Array, used: Array, previous: Array, slack: Array | int
) -> tuple[Array, Array]:
    """Return the squared z-value of a lag-1 autocorrelation, and that autocorrelation.

    Args:
        values: The series, (series, N), whose autocorrelations are pooled.
        used: 1 for an observation that counts, and otherwise 0, (N,).
        previous: The number of each observation's predecessor, or −1 if it has none, (N,).
        slack: How far regressors can have moved the autocorrelation, times N.
    """
    n = used.sum()
    centred = (values - (values * used[None]).sum(1, keepdims=True) / n) * used[None]
    variance = (centred**2).sum() / n
    products = (centred * centred.at[:, previous].get(mode="clip")).sum(0) / variance
    # In a random order, centred values have the autocorrelation −1/(N − 1).
    terms = jnp.where(previous < 0, 0, used * (products + 1 / (n - 1)))
    total = terms.sum()
    return jnp.maximum(jnp.abs(total) - slack, 0) ** 2 / (terms**2).sum(), total / (n - 1)


def independence_test(sample: Whitened, levels: Array, n_covariates: Array) -> tuple[Array, Array]:
    """Return a χ² on two degrees of freedom, and the larger of its two lag-1 autocorrelations.

    One is of the residuals, and one of their distances' `levels`, which sees clustered volatility.
    Every row that has weight counts once, and its neighbour is the last such row before it.
    """
    n, counted = len(levels), sample.weights > 0
    latest = lax.cummax(jnp.where(counted, jnp.arange(n, dtype=jnp.int32), -1))
    previous = jnp.pad(latest[:-1], (1, 0), constant_values=-1)
    used = counted.astype(levels.dtype)
    residual_test, residual_rho = _lag_one_test(
        sample.u.reshape(-1, n), used, previous, n_covariates
    )
    level_test, level_rho = _lag_one_test(levels[None], used, previous, 0)
    larger_rho = jnp.where(jnp.abs(level_rho) > jnp.abs(residual_rho), level_rho, residual_rho)
    return residual_test + level_test, larger_rho
