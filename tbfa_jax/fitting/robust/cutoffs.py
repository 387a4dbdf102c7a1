"""The law of the distances from a fit to a subset, and the effect of cutting its tail.

Distant clusters, which a heavy tail hides from any cutoff on the distance alone.

A tail points in all directions alike, however heavy it is. If t is the part of a whitened residual
of m cells along a fixed direction, then

    r = t √((ν + m − 1)/(ν + δ − t²))

has Student's law on ν + m − 1 degrees of freedom. Let c be its cutoff. Even a Cauchy tail has no
more observations beyond 2c than between c and 2c, so a direction that has more holds a cluster.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.model.density import Distances, residuals
from tbfa_jax.model.missing import complete, observed_counts
from tbfa_jax.model.outliers import predictive_law
from tbfa_jax.model.params import Params, whiteners_of
from tbfa_jax.numerics.lowrank import whiten_all
from tbfa_jax.numerics.special import distance_quantile, distance_tail
from tbfa_jax.runtime import loops
from tbfa_jax.solver.problem import Problem
from tbfa_jax.solver.regression import make_regressors


def sample_size(weights: Array) -> Array:
    """The sum of counts, or Kish's effective size for weights too small to be counts."""
    return weights.sum() * jnp.maximum(1, weights.sum() / (weights**2).sum())


def tail_probabilities(params: Params, distances: Distances, fitted: Problem) -> Array:
    """The chance of each distance or more, where `params` are the estimates from `fitted`.

    An observation of weight zero is new to the estimates, and follows `predictive_law`. One that
    they rest on has drawn them nearer, so that F(p, ν) is on the safe side for it.
    """
    assert fitted.weights is not None
    n = sample_size(fitted.weights)
    leverage, free = 1 / n, n
    if fitted.covariates is not None:
        z = make_regressors(fitted.covariates, fitted.weights).z
        leverage, free = (1 + (z**2).sum(1)) / n, jnp.maximum(n - z.shape[1], 1)
    multiplier, nu = predictive_law(params, free, leverage)
    delta, _, size = distances
    new = distance_tail(delta / (multiplier * n / free), nu, size, params.mean.size)
    old = distance_tail(delta, params.nu, size, params.mean.size)
    return jnp.where(fitted.weights > 0, old, new)


def consistency(nu: Array, p: int, tail: Array) -> Array:
    """The factor that undoes the shrinking of the scatter when this tail is cut off.

    The scale solves mean(τδ) = p, and E[τδ; δ < c] = p·P(δ' < c), where δ' has p + 2 cells. The
    exponent is the inverse slope of that equation, so for ν = ∞ the factor is exact.
    """
    wider = distance_tail(distance_quantile(tail, nu, p), nu, jnp.full_like(nu, p + 2), p + 2)
    return jnp.exp((jnp.log1p(-tail) - jnp.log1p(-wider)) * (1 + (p + 2) / nu))


# Directions start at this many observations, whose ranks in distance grow geometrically. At
# N = 1000 each rank is 1.1 times the last, so they meet a cluster a tenth the size of its rank.
_SEEDS = 48
_PASSES = 3  # from a seed to its neighbours, to their cluster, and to its centre
_LEAST_MEMBERS = 6  # fewer are often the copies of one observation in a resample
_TAIL = 1e-3  # beyond ±c
_ROUNDING = 1e-3  # a sum of unit vectors with a smaller squared length is empty


def _whitened(params: Params, x: Array, problem: Problem) -> Array:
    whiteners = whiteners_of(params.modes)
    residual = residuals(params.mean, complete(params.mean, whiteners, x, problem.holes).x)
    return whiten_all(whiteners, residual).reshape(-1, len(x)).T


def _seeds(delta: Array, eligible: Array) -> Array:
    """A mask, (N, seeds), with one eligible observation in each column."""
    powers = jnp.asarray(np.linspace(0, 1, _SEEDS), delta.dtype)
    first, last = _LEAST_MEMBERS / 2, jnp.maximum(eligible.sum(dtype=delta.dtype), 1)
    ranks = jnp.round(first * (last / first) ** powers).astype(int) - 1
    chosen = jnp.argsort(jnp.where(eligible, -delta, jnp.inf)).at[ranks].get(mode="clip")
    return jnp.arange(len(delta), dtype=chosen.dtype)[:, None] == chosen[None]


def in_clusters(params: Params, x: Array, problem: Problem, core: Array, near: Array) -> Array:
    """A mask of the observations in distant clusters, (N,).

    Args:
        params: A fit to clean observations.
        x: The data, less any covariates.
        problem: Its holes, and the weights of the whole sample.
        core: A mask of observations that are taken to be clean.
        near: A mask of those within the cutoff on the distance. Only their clusters are sought.
    """
    weights, eta, p = problem.weights, 1 / params.nu, params.mean.size
    assert weights is not None
    white = _whitened(params, x, problem)
    delta = (white**2).sum(1)
    usable = (weights > 0) & (delta > 0) & jnp.isfinite(delta)
    delta = jnp.where(usable, delta, 1)[:, None]
    unit = jnp.where(usable[:, None], white / jnp.sqrt(delta), 0)
    others = (observed_counts(x, problem.holes) - 1).reshape(-1, 1)
    clean = jnp.where(core, weights, 0)
    df = 1 / (eta / (1 + eta * (p - 1)) + 1 / sample_size(clean))
    cutoff = jnp.sqrt(distance_quantile(jnp.full_like(eta, _TAIL), df, 1))
    normalised_weights = clean / clean.sum()

    def project(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        members = state[0].astype(x.dtype)
        total = unit.T @ members
        # Each observation is measured along the sum of the other members, never along itself.
        products = unit @ total
        squares = (total**2).sum(0)[None] - 2 * members * products + members
        cosine = (products - members) / jnp.sqrt(jnp.where(squares > _ROUNDING, squares, jnp.inf))
        rest = delta * jnp.maximum(1 - cosine**2, 0)
        r = cosine * jnp.sqrt(delta * (1 + eta * others) / (1 + eta * rest))
        # Where the model understates the core's own spread, that spread is the unit.
        r -= (normalised_weights @ r)[None]
        r /= jnp.sqrt(jnp.maximum(normalised_weights @ r**2, 1))[None]
        return (r > cutoff) & usable[:, None], (r > 2 * cutoff) & usable[:, None]

    seeds = _seeds(delta[:, 0], usable & ~core)
    beyond, far = loops.fori_loop(0, _PASSES, project, (seeds, seeds))
    apart = 2 * weights @ far.astype(x.dtype) > weights @ beyond.astype(x.dtype)
    # Each direction costs a few clean observations, so none is spent on what is out anyway.
    found = apart & (far.sum(0) >= _LEAST_MEMBERS) & (far & near[:, None]).any(0)
    return (beyond & found[None]).any(1)
