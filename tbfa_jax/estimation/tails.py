"""The steps for ν, which need only the distances."""

import math

import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.density import Distances
from tbfa_jax.model.params import NU_MAX, NU_MIN
from tbfa_jax.numerics.descent import Point, descend, unevaluated
from tbfa_jax.numerics.special import expected_weight, log_minus_digamma, radial_log_density
from tbfa_jax.numerics.tensor import weighted_sums
from tbfa_jax.runtime import loops

_MAX_STEPS = 40
_LONGEST_STEP = 2.0
_BISECTIONS = 56


def maximise_tails(
    distances: Distances, weights: Array, nu: Array, free: Array, tol: Array, with_scale: bool
) -> tuple[Array, Array, Array]:
    """The ν, and on request the factor on the scatter, that maximise the likelihood itself.

    The observations' log-densities there come third. Newton's method runs in ln(1/ν + 1/p), where
    the information is nearly constant from the Gaussian to the heaviest tails, and in the logarithm
    of the factor.
    """
    p = distances.size
    offset = 1 / jnp.maximum(p.max(), 1)
    low, high = jnp.where(free, 1 / NU_MAX, 1 / nu), jnp.where(free, 1 / NU_MIN, 1 / nu)
    eps = float(jnp.finfo(nu.dtype).eps)

    def advance(point: Point, length: Array, count: Array) -> Point:
        eta, log_scale = point.position
        eta = jnp.clip(eta + (eta + offset) * jnp.expm1(length * point.step[0]), low, high)
        log_scale = log_scale + length * point.step[1]
        delta, chain = distances.delta * jnp.exp(-log_scale), eta + offset
        value, slope, bend = radial_log_density(delta, eta, p)
        shrink = 1 / (1 + delta * eta)
        pull = (1 + p * eta) * (delta * shrink) / 2
        value -= p * log_scale / 2
        total, size, gain, g_tail, h_tail, g_scale, h_scale, h_both = weighted_sums(
            weights,
            jnp.abs(value),
            value - point.extra,
            chain * slope,
            -chain * (chain * bend + slope),
            pull - p / 2,
            pull * shrink,
            chain * (delta * shrink) * ((delta - p) * shrink) / 2,
        )
        if not with_scale:
            g_scale, h_both = jnp.zeros_like(gain), jnp.zeros_like(gain)
        curvature = jnp.abs(h_tail - h_both**2 / h_scale) + eps * total
        tail = (g_tail - h_both * g_scale / h_scale) / curvature
        # The step may pass a bound by a rounding error, so that the clip lands exactly on it.
        room = jnp.log1p((jnp.stack([low, high]) - eta) / chain) * (1 + 16 * eps)
        tail = jnp.clip(tail, room[0], room[1])
        scale = (g_scale - h_both * tail) / h_scale
        step = jnp.stack([tail, scale])
        promise = jnp.abs(g_tail * tail + g_scale * scale) / 2
        step /= jnp.maximum(1, jnp.abs(step).max() / _LONGEST_STEP)
        # The loss counts from the start, since a sum of changes is exact enough in any order.
        loss = jnp.where(count == 0, 0, point.value - gain)
        noise = 8 * eps * (size + total / offset)
        return Point(jnp.stack([eta, log_scale]), step, loss, noise, promise, value)

    position = jnp.stack([1 / nu, jnp.zeros_like(nu)])
    start = unevaluated(position, jnp.zeros_like(position), jnp.zeros_like(weights))
    best = descend(advance, start, tol, _MAX_STEPS)
    log_densities = jnp.where(p > 0, best.extra - distances.log_det / 2, 0)
    return jnp.where(free, 1 / best.position[0], nu), jnp.exp(best.position[1]), log_densities


def em_tails(distances: Distances, weights: Array, nu: Array, alpha: Array) -> Array:
    """AECM's ν, which maximises the expected log-density of τ ~ α Gamma(ν/2, ν/2)."""
    excess = expected_weight(distances.delta, 1 / nu, distances.size) / alpha
    gaps = excess - 1 - jnp.log(excess) + log_minus_digamma(1 / nu, distances.size)
    target = (weights * gaps).sum() / weights.sum()

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        above = log_minus_digamma(jnp.exp(-middle), jnp.zeros_like(nu)) > target
        return jnp.where(above, middle, bracket[0]), jnp.where(above, bracket[1], middle)

    bounds = jnp.full_like(nu, math.log(NU_MIN)), jnp.full_like(nu, math.log(NU_MAX))
    return jnp.exp(loops.fori_loop(0, _BISECTIONS, halve, bounds)[0])
