"""Tests of the distances' distribution, and of independence from one observation to the next."""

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


class Tails(NamedTuple):
    statistic: Array
    nu_was_free: Array  # then the statistic has two degrees of freedom, and otherwise three
    gap: Array  # between the empirical and the fitted distribution function
    levels: Array  # each distance's place in the fitted distribution, from 0 to 1, (N,)


def _polynomials(levels: Array) -> Array:
    """Legendre's of degrees 3, 4 and 2 on (0, 1). The last is the one that a free ν absorbs."""
    t = 2 * levels - 1
    return jnp.stack([(5 * t**2 - 3) * t, (35 * t**2 - 30) * t**2 + 3, 3 * t**2 - 1])


def _standardised_means(functions: Array, mass: Array, means: Array) -> Array:
    """Make functions on the grid orthonormal in turn, and carry their sample means along."""

    def remove(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        functions, means = state
        products = (functions * (mass * functions[k])[None]).sum(1)
        variance = jnp.where(products[k] == 0, 1, products[k])
        slopes = products / variance
        rest = functions - jnp.outer(slopes, functions[k]), means - slopes * means[k]
        return rest, means[k] * lax.rsqrt(variance)

    return loops.scan(remove, (functions, means), jnp.arange(len(means)))[1]


def _studentised(sample: Whitened, n_covariates: Array) -> Array:
    """The distances without the covariates' uneven pull, which is strongest where τ is large."""
    relative = sample.tau * (sample.weights.sum() / (sample.weights * sample.tau).sum())
    leverage = n_covariates / sample.effective_n
    return (
        sample.delta * (1 - leverage) / jnp.maximum(1 - leverage * relative, _LEAST_VARIANCE_LEFT)
    )


def tails_test(params: Params, sample: Whitened, n_covariates: Array, fixed_nu: Array) -> Tails:
    """Neyman's smooth test of δ/p ~ F(p, ν), less what the estimated scale and ν explain."""
    shape, dtype, n = params.mean.shape, sample.u.dtype, len(sample.delta)
    normalised_weights, eta = sample.weights / sample.weights.sum(), 1 / params.nu
    # A ν at its bound solves no equation, and tails lighter than the Gaussian's should show.
    free = ~fixed_nu & ~nu_at_bound(params.nu)
    typical = (normalised_weights * sample.size).sum()

    # The k parameters of the scatter take 2k/(Np) of the variance of in-sample distances, as
    # more cells would. An estimated ν has already absorbed that.
    k = count_parameters(shape, ranks_of(params), isotropy_of(params)) - math.prod(shape) - 1
    left = jnp.maximum(1 - 2 * k / (sample.effective_n * typical), _LEAST_VARIANCE_LEFT)
    left = jnp.where(free, 1, left)
    cells = typical / left

    spread = jnp.sqrt(2 / cells + 2 * eta + (2 / cells) ** 2 + (2 * eta) ** 2)
    grid = cells * jnp.exp(jnp.clip(spread * _GRID.astype(dtype), -_WIDEST_LOG, _WIDEST_LOG))
    studentised = _studentised(sample, n_covariates) / left
    deltas = jnp.concatenate([studentised, grid])
    sizes = jnp.concatenate([sample.size / left, jnp.full_like(grid, cells)])
    places = 1 - distance_tail(deltas, params.nu, sizes, params.mean.size)
    levels, edges = places[:n], places[n:]

    points = jnp.concatenate([studentised, sample.delta / left, jnp.sqrt(grid[1:] * grid[:-1])])
    scale_score = expected_weight(points, eta, cells) * points / cells
    nu_score = jnp.where(free, scaled_log1p(points / cells, eta * cells)[1], 0)
    scores = jnp.stack([jnp.ones_like(points), scale_score, nu_score])
    moved, original, nuisance = jnp.split(scores, [n, 2 * n], axis=1)
    functions = jnp.concatenate([nuisance, _polynomials((edges[1:] + edges[:-1]) / 2)])
    # At the estimates the original distances' scores are centred, so only their change counts.
    means = (
        jnp.concatenate([moved - original, _polynomials(levels)]) * normalised_weights[None]
    ).sum(1)
    *_, third, fourth, second = _standardised_means(functions, edges[1:] - edges[:-1], means)
    statistic = sample.effective_n * (third**2 + fourth**2 + jnp.where(free, 0, second**2))

    percentiles = _PERCENTILES.astype(dtype)
    below = jnp.where(levels[None] > percentiles[:, None], 0, normalised_weights[None]).sum(1)
    gap = jnp.where(jnp.isnan(statistic), jnp.nan, jnp.abs(below - percentiles).max())
    return Tails(statistic, free, gap, levels)


def _serial(values: Array, used: Array, before: Array, slack: Array | int) -> tuple[Array, Array]:
    """The squared z-value and the size of the lag-1 autocorrelation of columns, (k, N).

    `slack` is how far regressors can have moved the autocorrelation, times N.
    """
    n = used.sum()
    centred = (values - (values * used[None]).sum(1, keepdims=True) / n) * used[None]
    variance = (centred**2).sum() / n
    products = (centred * centred.at[:, before].get(mode="clip")).sum(0) / variance
    # In a random order, centred values have the autocorrelation −1/(N − 1).
    terms = jnp.where(before < 0, 0, used * (products + 1 / (n - 1)))
    total = terms.sum()
    return jnp.maximum(jnp.abs(total) - slack, 0) ** 2 / (terms**2).sum(), total / (n - 1)


def independence_test(sample: Whitened, levels: Array, n_covariates: Array) -> tuple[Array, Array]:
    """A χ² on two degrees of freedom, and the larger of its two autocorrelations.

    One is of the residuals, and one of their distances' levels, which sees clustered volatility.
    Every row that has weight counts once, and its neighbour is the last such row before it.
    """
    n, counted = len(levels), sample.weights > 0
    latest = lax.cummax(jnp.where(counted, jnp.arange(n, dtype=jnp.int32), -1))
    before = jnp.pad(latest[:-1], (1, 0), constant_values=-1)
    used = counted.astype(levels.dtype)
    of_residuals, first = _serial(sample.u.reshape(-1, n), used, before, n_covariates)
    of_levels, second = _serial(levels[None], used, before, 0)
    return of_residuals + of_levels, jnp.where(jnp.abs(second) > jnp.abs(first), second, first)
