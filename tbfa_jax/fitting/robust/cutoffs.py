"""The two rules by which the trimmed fit sets observations aside.

The first is a cutoff on the squared distance δ from a fit to a subset. `tail_probabilities` gives
each distance's chance, and `consistency` corrects the scatter for the tail that was cut off.

The second, `in_clusters`, finds distant clusters, which a heavy tail hides from any cutoff on the
distance alone. A tail points in all directions alike, however heavy it is. If t is the part of a
whitened residual of m cells along a fixed direction, then

    r = t √((ν + m − 1)/(ν + δ − t²))

has Student's distribution on ν + m − 1 degrees of freedom. Let c be its cutoff. Even a Cauchy tail
has no more observations beyond 2c than between c and 2c, so a direction with more holds a cluster.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.model.density import Distances, residuals
from tbfa_jax.model.missing import MissingCells, complete, observed_counts
from tbfa_jax.model.outliers import predictive_law
from tbfa_jax.model.params import Params, whiteners_of
from tbfa_jax.numerics.lowrank import whiten_all
from tbfa_jax.numerics.special import distance_quantile, distance_tail
from tbfa_jax.runtime import loops
from tbfa_jax.solver.problem import Problem
from tbfa_jax.solver.regression import make_regressors

# Directions start at this many observations, whose ranks in distance grow geometrically. At
# N = 1000 each rank is 1.1 times the last, so they meet a cluster a tenth the size of its rank.
_SEEDS = 48
_PASSES = 3  # from a seed to its neighbours, to their cluster, and to its centre
_LEAST_MEMBERS = 6  # fewer are often the copies of one observation in a resample
_TAIL = 1e-3  # the probability beyond ±c
_ROUNDING = 1e-3  # a sum of unit vectors with a smaller squared length is empty


def _sample_size(weights: Array) -> Array:
    """Return the sum of counts, or Kish's effective size for weights too small to be counts."""
    return weights.sum() * jnp.maximum(1, weights.sum() / (weights**2).sum())


def tail_probabilities(params: Params, distances: Distances, fitted: Problem) -> Array:
    """Return the chance of each distance or more, (N,), where `params` were fitted to `fitted`.

    An observation of weight zero is new to the estimates, and follows `predictive_law`. One that
    they rest on has drawn them nearer, so that F(p, ν) is on the safe side for it.
    """
    assert fitted.weights is not None
    n = _sample_size(fitted.weights)
    leverage, residual_df = 1 / n, n
    if fitted.covariates is not None:
        z = make_regressors(fitted.covariates, fitted.weights).z
        leverage = (1 + (z**2).sum(1)) / n
        residual_df = jnp.maximum(n - z.shape[1], 1)
    multiplier, nu = predictive_law(params, residual_df, leverage)
    delta, _, size = distances
    if_left_out = distance_tail(delta / (multiplier * n / residual_df), nu, size, params.mean.size)
    if_fitted = distance_tail(delta, params.nu, size, params.mean.size)
    return jnp.where(fitted.weights > 0, if_fitted, if_left_out)


def consistency(nu: Array, p: int, tail: Array) -> Array:
    """Return the factor that undoes the shrinking of the scatter when this tail is cut off.

    The scale solves mean(τδ) = p, and E[τδ; δ < c] = p·P(δ' < c), where δ' has p + 2 cells. The
    exponent is the inverse slope of that equation, so for ν = ∞ the factor is exact.
    """
    cutoff = distance_quantile(tail, nu, p)
    wider_tail = distance_tail(cutoff, nu, jnp.full_like(nu, p + 2), p + 2)
    return jnp.exp((jnp.log1p(-tail) - jnp.log1p(-wider_tail)) * (1 + (p + 2) / nu))


def _whitened_residuals(params: Params, x: Array, missing_cells: tuple[MissingCells, ...]) -> Array:
    """Return the whitened residuals, (N, p), with missing cells at their conditional means."""
    whiteners = whiteners_of(params.modes)
    filled = complete(params.mean, whiteners, x, missing_cells).x
    return whiten_all(whiteners, residuals(params.mean, filled)).reshape(-1, len(x)).T


def _seeds(delta: Array, eligible: Array) -> Array:
    """Return a mask, (N, seeds), whose columns each pick an observation to start a direction."""
    powers = jnp.asarray(np.linspace(0, 1, _SEEDS), delta.dtype)
    lowest, highest = _LEAST_MEMBERS / 2, jnp.maximum(eligible.sum(dtype=delta.dtype), 1)
    places = jnp.round(lowest * (highest / lowest) ** powers).astype(int) - 1
    farthest_first = jnp.argsort(jnp.where(eligible, -delta, jnp.inf))
    chosen = farthest_first.at[places].get(mode="clip")
    return jnp.arange(len(delta), dtype=chosen.dtype)[:, None] == chosen[None]


def _cosines(directions: Array, members: Array) -> Array:
    """Return the cosine between each of the unit `directions`, (N, p), and each group's sum.

    `members`, (N, seeds), marks the groups with ones, and the result has its shape. An observation
    is measured along the sum of the other members, never along itself.
    """
    sums = directions.T @ members
    products = directions @ sums
    squares = (sums**2).sum(0)[None] - 2 * members * products + members
    return (products - members) / jnp.sqrt(jnp.where(squares > _ROUNDING, squares, jnp.inf))


def in_clusters(params: Params, x: Array, problem: Problem, core: Array, near: Array) -> Array:
    """Return a mask of the observations in distant clusters, (N,).

    Args:
        params: A fit to clean observations.
        x: The data less any covariates' part, (N, d_1, …, d_M).
        problem: It supplies their missing cells, and the weights of the whole sample.
        core: A mask of observations that are taken to be clean.
        near: A mask of those within the cutoff on the distance. Only their clusters are sought.
    """
    weights, eta, p = problem.weights, 1 / params.nu, params.mean.size
    assert weights is not None
    white = _whitened_residuals(params, x, problem.missing_cells)
    delta = (white**2).sum(1)
    usable = (weights > 0) & (delta > 0) & jnp.isfinite(delta)
    delta = jnp.where(usable, delta, 1)[:, None]
    directions = jnp.where(usable[:, None], white / jnp.sqrt(delta), 0)
    other_cells = (observed_counts(x, problem.missing_cells) - 1).reshape(-1, 1)  # m − 1
    core_weights = jnp.where(core, weights, 0)
    # ν + p − 1 degrees of freedom, lowered for the error of estimates from a core of this size.
    df = 1 / (eta / (1 + eta * (p - 1)) + 1 / _sample_size(core_weights))
    cutoff = jnp.sqrt(distance_quantile(jnp.full_like(eta, _TAIL), df, 1))
    core_shares = core_weights / core_weights.sum()

    def regroup(_: Array, masks: tuple[Array, Array]) -> tuple[Array, Array]:
        """Return masks, (N, seeds), of those beyond c and beyond 2c in each group's direction."""
        members, _ = masks
        cosine = _cosines(directions, members.astype(x.dtype))
        across = delta * jnp.maximum(1 - cosine**2, 0)  # δ − t²
        r = cosine * jnp.sqrt(delta * (1 + eta * other_cells) / (1 + eta * across))
        # Where the model understates the core's own spread, that spread is the unit.
        r -= (core_shares @ r)[None]
        r /= jnp.sqrt(jnp.maximum(core_shares @ r**2, 1))[None]
        return (r > cutoff) & usable[:, None], (r > 2 * cutoff) & usable[:, None]

    seeds = _seeds(delta[:, 0], usable & ~core)
    beyond, far = loops.fori_loop(0, _PASSES, regroup, (seeds, seeds))
    mostly_far = 2 * weights @ far.astype(x.dtype) > weights @ beyond.astype(x.dtype)
    # Each direction costs a few clean observations, so none is spent on what is out anyway.
    is_cluster = mostly_far & (far.sum(0) >= _LEAST_MEMBERS) & (far & near[:, None]).any(0)
    return (beyond & is_cluster[None]).any(1)
