"""Quasi-Newton steps from those of EM, after Jamshidian and Jennrich's QN2, with limited memory.

An EM step is about Pg for the gradient g and some positive definite P. So it can stand in for the
first guess at the inverse Hessian in L-BFGS, whose products P(g − g') are differences of EM steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.runtime import loops

_MEMORY = 20  # steps; each serves for about one slow direction


class Visit(NamedTuple):
    """What is known at one point of the ascent, or with a leading axis, at the last few."""

    point: Array
    gradient: Array
    em_step: Array


def no_visits(like: Array) -> Visit:
    """NaN marks a place that is still empty."""
    return Visit(*[jnp.full((_MEMORY + 1, len(like)), jnp.nan, like.dtype)] * 3)


def remembered(visits: Visit, new: Visit) -> Visit:
    return jax.tree.map(lambda old, own: jnp.concatenate([own[None], old[:-1]]), visits, new)


def quasi_newton_step(visits: Visit) -> Array:
    """From the newest point, by the two loops of L-BFGS. A pair without curvature is left out."""
    moves, falls, em_falls = (jnp.nan_to_num(own[:-1] - own[1:]) for own in visits)
    falls, em_falls = -falls, -em_falls
    curvatures = (moves * falls).sum(1)
    pairs = moves, falls, jnp.where(curvatures > 0, 1 / curvatures, 0)

    def inward(rest: Array, pair: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        move, fall, inverse = pair
        share = inverse * (move @ rest)
        return rest - share * fall, share

    def outward(step: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
        move, fall, inverse, share = pair
        return step + (share - inverse * (fall @ step)) * move, None

    shares = loops.scan(inward, visits.gradient[0], pairs)[1]
    oldest_first = jax.tree.map(lambda own: own[::-1], (*pairs, shares))
    return loops.scan(outward, visits.em_step[0] - shares @ em_falls, oldest_first)[0]
