"""The steps for ν, which need only the distances."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.model.density import Distances
from tbfa_jax.model.params import NU_MAX, NU_MIN, nu_at_bound
from tbfa_jax.numerics.descent import Point, descend, unevaluated
from tbfa_jax.numerics.special import expected_weight, log_minus_digamma, radial_log_density
from tbfa_jax.numerics.tensor import weighted_sums
from tbfa_jax.runtime import loops

_MAX_STEPS = 40
_LONGEST_STEP = 2.0  # on the log scale, beyond which the quadratic model is no guide
_BISECTIONS = 56  # take the range of ln ν down to float64's resolution
_ROUNDINGS = 8  # in one log-density, in units of ε times its size


class Tails(NamedTuple):
    nu: Array
    scale: Array  # the multiplier of the scatter
    log_densities: Array  # at both, (N,)


def maximise_tails(
    distances: Distances, weights: Array, nu: Array, free: Array, tol: Array, *, with_scale: bool
) -> Tails:
    """The ν, and on request the scale, that maximise the likelihood itself (eq. 5.1).

    Newton's method runs in t = ln(1/ν + 1/p) and in the logarithm of the scale.
    """
    p = distances.size
    offset = 1 / jnp.maximum(p.max(), 1)
    low, high = jnp.where(free, 1 / NU_MAX, 1 / nu), jnp.where(free, 1 / NU_MIN, 1 / nu)
    eps = float(jnp.finfo(nu.dtype).eps)

    def advance(point: Point, length: Array, count: Array) -> Point:
        (eta, log_scale), (t_step, scale_step) = point.position, length * point.step
        eta = jnp.clip(eta + (eta + offset) * jnp.expm1(t_step), low, high)
        log_scale += scale_step
        delta, eta_by_t = distances.delta * jnp.exp(-log_scale), eta + offset
        radial, by_eta, by_eta_twice = radial_log_density(delta, eta, p)
        radial -= p * log_scale / 2
        shrink = 1 / (1 + delta * eta)
        half_tau_delta = (1 + p * eta) * (delta * shrink) / 2
        # The gradient g and minus the Hessian h of eq. 5.2.
        total, magnitude, gain, g_t, h_t, g_scale, h_scale, h_both = weighted_sums(
            weights,
            jnp.abs(radial),
            radial - point.extra,
            eta_by_t * by_eta,
            -eta_by_t * (eta_by_t * by_eta_twice + by_eta),
            half_tau_delta - p / 2,
            half_tau_delta * shrink,
            eta_by_t * (delta * shrink) * ((delta - p) * shrink) / 2,
        )
        if not with_scale:
            g_scale, h_both = jnp.zeros_like(gain), jnp.zeros_like(gain)
        curvature = jnp.abs(h_t - h_both**2 / h_scale) + eps * total
        # The step may pass a bound by a rounding error, so that the clip lands exactly on it.
        room = jnp.log1p((jnp.stack([low, high]) - eta) / eta_by_t) * (1 + 2 * _ROUNDINGS * eps)
        t_step = jnp.clip((g_t - h_both * g_scale / h_scale) / curvature, *room)
        scale_step = (g_scale - h_both * t_step) / h_scale
        step = jnp.stack([t_step, scale_step])
        return Point(
            position=jnp.stack([eta, log_scale]),
            step=step / jnp.maximum(1, jnp.abs(step).max() / _LONGEST_STEP),
            # The loss counts from the start, since a sum of changes is exact enough in any order.
            value=jnp.where(count == 0, 0, point.value - gain),
            rounding=_ROUNDINGS * eps * (magnitude + total / offset),
            predicted_decrease=jnp.abs(g_t * t_step + g_scale * scale_step) / 2,
            extra=radial,
        )

    position = jnp.stack([1 / nu, jnp.zeros_like(nu)])
    start = unevaluated(position, jnp.zeros_like(position), jnp.zeros_like(weights))
    best = descend(advance, start, tol, _MAX_STEPS)
    eta, log_scale = best.position
    log_densities = jnp.where(p > 0, best.extra - distances.log_det / 2, 0)
    return Tails(jnp.where(free, 1 / eta, nu), jnp.exp(log_scale), log_densities)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _as_root(equation: Callable[[Array, Any], Array], nu: Array, given: Any) -> Array:
    """A ν that solves `equation(ν, given) = 0`, with the derivative that keeps it a solution."""
    return nu


@_as_root.defjvp
def _root_change(equation: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    nu, given = _as_root(equation, *primals), primals[1]
    held = nu_at_bound(nu)
    inside = jnp.where(held, 1, nu)
    _, moved = jax.jvp(functools.partial(equation, inside), (given,), (tangents[1],))
    return nu, moved * jnp.where(held, 0, -1 / jax.grad(equation)(inside, given))


def _likelihood_equation(nu: Array, given: tuple[Distances, Array]) -> Array:
    distances, weights = given
    return (weights * radial_log_density(distances.delta, 1 / nu, distances.size)[1]).sum()


def ecme_tails(distances: Distances, weights: Array, nu: Array, free: Array, tol: Array) -> Tails:
    """ECME's ν: that of `maximise_tails`, with a derivative."""
    found = maximise_tails(
        *lax.stop_gradient((distances, weights, nu, free, tol)), with_scale=False
    )
    root = _as_root(_likelihood_equation, found.nu, (distances, weights))
    return found._replace(nu=jnp.where(free, root, nu))


def _em_equation(nu: Array, target: Array) -> Array:
    return log_minus_digamma(1 / nu, jnp.zeros_like(nu)) - target


def em_tails(distances: Distances, weights: Array, nu: Array, alpha: Array) -> Array:
    """AECM's ν, which maximises the expected log-density of τ ~ α Gamma(ν/2, ν/2)."""
    tau = expected_weight(distances.delta, 1 / nu, distances.size) / alpha
    gaps = tau - 1 - jnp.log(tau) + log_minus_digamma(1 / nu, distances.size)
    target = (weights * gaps).sum() / weights.sum()

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        above = _em_equation(jnp.exp(middle), target) > 0
        return jnp.where(above, middle, low), jnp.where(above, high, middle)

    bounds = jnp.full_like(nu, math.log(NU_MIN)), jnp.full_like(nu, math.log(NU_MAX))
    log_nu, _ = loops.fori_loop(0, _BISECTIONS, halve, bounds)
    return _as_root(_em_equation, jnp.exp(log_nu), target)
