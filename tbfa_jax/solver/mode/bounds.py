"""Steps in ψ that respect its floor, for the dense and the long solver alike.

Steps are relative changes, ψ ← ψ (1 + s), so a uniqueness reaches its floor in a few of them, where
steps in ln ψ would crawl.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.params import Mode
from tbfa_jax.numerics.descent import Point

MAX_STEPS = 100
# The next pass changes S, so a solver stops when it predicts this fraction of what it has gained.
FORCING = 3e-3

_LEAST_ROOM = 1e-12  # keeps the extra curvature finite on the floor itself
# In one step, a uniqueness that is all of its variable's conditional variance keeps this fraction
# of itself, and none grows by more than this multiple of that variance.
_LEAST_KEPT, _MOST_GROWTH = 1 / 4, 20.0
# A uniqueness is bound for the floor if it is below the first fraction of the conditional variance,
# and a step still lowers it by the second.
_NEARLY_GONE, _STILL_FALLING = 0.01, 0.02


class Proposal(NamedTuple):
    step: Array
    predicted_decrease: Array


def floor_for(mode: Mode, diagonal: Array, relative: Array | float) -> Array:
    """A fraction of the diagonal of S, in the shape of the mode's uniquenesses."""
    return relative * (diagonal if mode.uniquenesses.ndim else diagonal.min())


def moved(point: Point, length: Array, floor: Array) -> Array:
    return jnp.maximum(point.position * (1 + length * point.step), floor)


def bound_curvature(psi: Array, gradient: Array, floor: Array) -> Array:
    """Coleman and Li's diagonal B of eq. 3.5, which shortens a step as it nears the floor."""
    return jnp.maximum(gradient, 0) / jnp.maximum(1 - floor / psi, _LEAST_ROOM)


def limited(
    step: Array, psi: Array, gradient: Array, noise_fraction: Array, floor: Array
) -> Proposal:
    """A Newton step, cut to where its quadratic model holds."""
    # A uniqueness on the floor cannot fall, and its part of the step would shorten all the rest.
    step = jnp.where((psi <= floor) & (step < 0), 0, step)
    predicted = -(gradient * step).sum() / 2
    fall = (-step / (1 - _LEAST_KEPT * noise_fraction)).max()
    growth = (step * noise_fraction).max() / _MOST_GROWTH
    step = step / jnp.maximum(1, jnp.maximum(fall, growth))
    # A uniqueness bound for the floor goes all the way, however little is left to gain.
    falling = (step < -_STILL_FALLING) & (noise_fraction < _NEARLY_GONE)
    falling &= psi * (1 - _STILL_FALLING) > floor
    return Proposal(step, jnp.where(falling.any(), jnp.inf, predicted))


def isotropic_step(gradient: Array, kept: Array) -> Proposal:
    """Straight to the mean of the eigenvalues that are left out (eq. 3.6)."""
    step = -gradient.sum() / (len(gradient) - kept.sum().astype(gradient.dtype))
    return Proposal(step, -gradient.sum() * step / 2)
