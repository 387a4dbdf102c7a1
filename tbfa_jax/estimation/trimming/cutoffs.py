"""The law of the distances from a fit to a subset, and the effect of cutting its tail."""

import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.density import Distances
from tbfa_jax.model.outliers import predictive_law
from tbfa_jax.model.params import Params
from tbfa_jax.numerics.special import distance_quantile, distance_tail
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
