"""Steps in ψ that respect its floor, for the dense and the long solver alike.

Steps are relative changes, ψ ← ψ (1 + s), so a uniqueness reaches its floor in a few of them, where
steps in ln ψ would crawl.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.params import Mode
from tbfa_jax.numerics.descent import Point

MAX_STEPS = 100  # of a solver, for one S
# The next pass changes S, so a solver stops when it predicts this fraction of what it has gained.
FORCING = 3e-3

_LEAST_ROOM = 1e-12  # keeps the extra curvature finite on the floor itself
# In one step, a uniqueness that is all of its variable's conditional variance keeps this fraction
# of itself.
_LEAST_KEPT = 1 / 4
_MOST_GROWTH = 20.0  # no uniqueness grows by more than this multiple of that variance
# A uniqueness is bound for the floor if it is below the first fraction of the conditional variance,
# and a step still lowers it by the second.
_NEARLY_GONE = 0.01
_STILL_FALLING = 0.02


class Proposal(NamedTuple):
    """A step s in the shape of ψ, and the decrease of the profile that it predicts."""

    step: Array
    predicted_decrease: Array


def floor_for(mode: Mode, diagonal: Array, relative: Array | float) -> Array:
    """Return the fraction `relative` of the diagonal of S, or of its least entry for a scalar ψ."""
    return relative * (diagonal if mode.uniquenesses.ndim else diagonal.min())


def moved(point: Point, length: Array, floor: Array) -> Array:
    """Return ψ after the fraction `length` of the point's step, but not below the floor."""
    return jnp.maximum(point.position * (1 + length * point.step), floor)


def bound_curvature(psi: Array, gradient: Array, floor: Array) -> Array:
    """Return Coleman and Li's diagonal B of eq. 3.5, (d,). It shortens a step near the floor."""
    return jnp.maximum(gradient, 0) / jnp.maximum(1 - floor / psi, _LEAST_ROOM)


def limited(
    step: Array, psi: Array, gradient: Array, noise_fraction: Array, floor: Array
) -> Proposal:
    """Cut a Newton step to where its quadratic model holds. All arguments have shape (d,).

    `noise_fraction` is each uniqueness as a fraction of its variable's variance given the others.
    """
    # A uniqueness on the floor cannot fall, and its part of the step would shorten all the rest.
    step = jnp.where((psi <= floor) & (step < 0), 0, step)
    predicted = -(gradient * step).sum() / 2
    # The largest fall and the largest growth, each as a multiple of what is allowed.
    fall = (-step / (1 - _LEAST_KEPT * noise_fraction)).max()
    growth = (step * noise_fraction).max() / _MOST_GROWTH
    step = step / jnp.maximum(1, jnp.maximum(fall, growth))
    # A uniqueness bound for the floor goes all the way, however little is left to gain.
    falling = (step < -_STILL_FALLING) & (noise_fraction < _NEARLY_GONE)
    falling &= psi * (1 - _STILL_FALLING) > floor
    return Proposal(step, jnp.where(falling.any(), jnp.inf, predicted))


def isotropic_step(gradient: Array, kept: Array) -> Proposal:
    """Return the step of a scalar ψ to the mean of the eigenvalues that are left out (eq. 3.6)."""
    n_left_out = len(gradient) - kept.sum().astype(gradient.dtype)
    step = -gradient.sum() / n_left_out
    return Proposal(step, -gradient.sum() * step / 2)
