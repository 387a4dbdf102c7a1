"""The steps for ν, which sets the weight of the tails. They need only the distances, and no pass.

`maximise_tails` is the default method's step. `ecme_tails` and `em_tails` are those of the paper's
algorithms, and can be differentiated.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.model.density import Distances
from tbfa_jax.model.params import NU_MAX, NU_MIN, nu_at_bound
from tbfa_jax.numerics.descent import Point, descend, unevaluated
from tbfa_jax.numerics.special import Jet, expected_weight, log_minus_digamma, radial_log_density
from tbfa_jax.numerics.tensor import precise_dot, weighted_sums
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.trees import PyTree

_MAX_STEPS = 40
_LONGEST_STEP = 2.0  # on the log scale, beyond which the quadratic model is no guide
_BISECTIONS = 56  # take the range of ln ν down to float64's resolution
_ROUNDINGS = 8  # in one log-density, in units of ε times its size

# A function of ν and of a pytree of inputs, whose root in ν is wanted.
_Equation = Callable[[Array, PyTree], Array]


class Tails(NamedTuple):
    """The result of a step for ν."""

    nu: Array
    scale: Array  # the multiplier of the scatter
    log_densities: Array  # at both, (N,)


class _Derivatives(NamedTuple):
    """The log-likelihood's gradient g and minus its Hessian h, in t and the log-scale (eq. 5.2)."""

    g_t: Array
    g_scale: Array
    h_t: Array
    h_scale: Array
    h_mixed: Array


def _derivatives(
    radial: Jet, delta: Array, eta: Array, eta_by_t: Array, p: Array, weights: Array
) -> _Derivatives:
    """Add up the terms of eq. 5.2. `radial` is the radial log-density at the scaled distances δ."""
    shrink = 1 / (1 + delta * eta)
    half_tau_delta = (1 + p * eta) * (delta * shrink) / 2
    return _Derivatives(
        g_t=precise_dot(weights, eta_by_t * radial.first),
        g_scale=precise_dot(weights, half_tau_delta - p / 2),
        h_t=precise_dot(weights, -eta_by_t * (eta_by_t * radial.second + radial.first)),
        h_scale=precise_dot(weights, half_tau_delta * shrink),
        h_mixed=precise_dot(weights, eta_by_t * (delta * shrink) * ((delta - p) * shrink) / 2),
    )


def _newton_step(derivatives: _Derivatives, t_limits: Array, ridge: Array) -> tuple[Array, Array]:
    """Return Newton's step in (t, log-scale), (2,), and the gain that it predicts.

    The scale is eliminated first. The step in t then points uphill whatever its curvature, and
    stays between the two `t_limits`.
    """
    g_t, g_scale, h_t, h_scale, h_mixed = derivatives
    curvature = jnp.abs(h_t - h_mixed**2 / h_scale) + ridge
    t_step = jnp.clip((g_t - h_mixed * g_scale / h_scale) / curvature, *t_limits)
    scale_step = (g_scale - h_mixed * t_step) / h_scale
    step = jnp.stack([t_step, scale_step])
    predicted_gain = jnp.abs(g_t * t_step + g_scale * scale_step) / 2
    return step / jnp.maximum(1, jnp.abs(step).max() / _LONGEST_STEP), predicted_gain


def maximise_tails(
    distances: Distances, weights: Array, nu: Array, free: Array, tol: Array, *, with_scale: bool
) -> Tails:
    """Return the ν, and `with_scale` the overall scale, that maximise the likelihood (eq. 5.1).

    The search starts from `nu`, which stays as it is unless it is `free`. Newton's method runs in
    the logarithm of the scale and in t = ln(η + 1/p), for η = 1/ν. The information for t is nearly
    constant, from the Gaussian to the heaviest tails.
    """
    p = distances.size
    offset = 1 / jnp.maximum(p.max(), 1)
    least_eta = jnp.where(free, 1 / NU_MAX, 1 / nu)
    most_eta = jnp.where(free, 1 / NU_MIN, 1 / nu)
    eps = float(jnp.finfo(nu.dtype).eps)

    # A point's position is (η, log-scale), and its step is in (t, log-scale). Its `extra` holds
    # the log-densities but for their log-determinants, (N,).
    def advance(point: Point, length: Array, count: Array) -> Point:
        eta, log_scale = point.position
        t_step, scale_step = length * point.step
        eta = jnp.clip(eta + (eta + offset) * jnp.expm1(t_step), least_eta, most_eta)
        log_scale += scale_step

        delta = distances.delta * jnp.exp(-log_scale)
        radial = radial_log_density(delta, eta, p)
        values = radial.value - p * log_scale / 2
        total, magnitude, gain = weighted_sums(weights, jnp.abs(values), values - point.extra)

        eta_by_t = eta + offset
        derivatives = _derivatives(radial, delta, eta, eta_by_t, p, weights)
        if not with_scale:
            zero = jnp.zeros_like(gain)
            derivatives = derivatives._replace(g_scale=zero, h_mixed=zero)
        t_limits = jnp.log1p((jnp.stack([least_eta, most_eta]) - eta) / eta_by_t)
        # The step may pass a bound by a rounding error, so that the clip lands exactly on it.
        t_limits *= 1 + 2 * _ROUNDINGS * eps
        step, predicted_gain = _newton_step(derivatives, t_limits, ridge=eps * total)
        return Point(
            position=jnp.stack([eta, log_scale]),
            step=step,
            # The loss counts from the start, since a sum of changes is exact enough in any order.
            value=jnp.where(count == 0, 0, point.value - gain),
            rounding=_ROUNDINGS * eps * (magnitude + total / offset),
            predicted_decrease=predicted_gain,
            extra=values,
        )

    position = jnp.stack([1 / nu, jnp.zeros_like(nu)])
    start = unevaluated(position, jnp.zeros_like(position), jnp.zeros_like(weights))
    best = descend(advance, start, tol, _MAX_STEPS)
    eta, log_scale = best.position
    log_densities = jnp.where(p > 0, best.extra - distances.log_det / 2, 0)
    return Tails(jnp.where(free, 1 / eta, nu), jnp.exp(log_scale), log_densities)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _as_root(equation: _Equation, nu: Array, inputs: PyTree) -> Array:
    """Return a ν that solves `equation(ν, inputs) = 0`, with the derivative that keeps it so."""
    return nu


@_as_root.defjvp
def _as_root_jvp(
    equation: _Equation, primals: tuple[Array, PyTree], tangents: tuple[Array, PyTree]
) -> tuple[Array, Array]:
    """Apply the implicit function theorem. A ν at its bound is no root, and does not move."""
    _, inputs = primals
    _, input_changes = tangents
    nu = _as_root(equation, *primals)
    held = nu_at_bound(nu)
    safe_nu = jnp.where(held, 1, nu)
    _, equation_change = jax.jvp(functools.partial(equation, safe_nu), (inputs,), (input_changes,))
    slope = jax.grad(equation)(safe_nu, inputs)
    return nu, equation_change * jnp.where(held, 0, -1 / slope)


def _likelihood_equation(nu: Array, inputs: tuple[Distances, Array]) -> Array:
    """Return the log-likelihood's slope in η = 1/ν, for these distances and weights."""
    distances, weights = inputs
    return (weights * radial_log_density(distances.delta, 1 / nu, distances.size).first).sum()


def ecme_tails(distances: Distances, weights: Array, nu: Array, free: Array, tol: Array) -> Tails:
    """Return ECME's ν, which maximises the likelihood at a fixed scale. It has a derivative."""
    constants = lax.stop_gradient((distances, weights, nu, free, tol))
    tails = maximise_tails(*constants, with_scale=False)
    root = _as_root(_likelihood_equation, tails.nu, (distances, weights))
    return tails._replace(nu=jnp.where(free, root, nu))


def _em_equation(nu: Array, target: Array) -> Array:
    """Return ln(ν/2) − digamma(ν/2) − target, which falls as ν grows."""
    return log_minus_digamma(1 / nu, jnp.zeros_like(nu)) - target


def em_tails(distances: Distances, weights: Array, nu: Array, alpha: Array) -> Array:
    """Return AECM's ν, which maximises the expected log-density of τ ~ α Gamma(ν/2, ν/2)."""
    tau = expected_weight(distances.delta, 1 / nu, distances.size) / alpha
    # E[τ − 1 − ln τ] for each observation, where τ is in units of α.
    gaps = tau - 1 - jnp.log(tau) + log_minus_digamma(1 / nu, distances.size)
    target = (weights * gaps).sum() / weights.sum()

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        root_is_above = _em_equation(jnp.exp(middle), target) > 0
        return jnp.where(root_is_above, middle, low), jnp.where(root_is_above, high, middle)

    log_range = jnp.full_like(nu, math.log(NU_MIN)), jnp.full_like(nu, math.log(NU_MAX))
    log_nu, _ = loops.fori_loop(0, _BISECTIONS, halve, log_range)
    return _as_root(_em_equation, jnp.exp(log_nu), target)
