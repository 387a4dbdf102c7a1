"""Newton's step within a trust region, by Steihaug's truncated conjugate gradients.

The region is ‖s‖_M ≤ Δ, where M also preconditions. So the first iterate is along M⁻¹g, and the
later ones bend it towards Newton's step H⁻¹g. H is used only in products, and need not be definite.
The norms follow by recurrence, because each residual is orthogonal to all earlier directions.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tbfa_jax.runtime import loops

Product = Callable[[Array], Array]
_MOST_PRODUCTS = 250  # a step that is cut short still gains, and the next one goes on from it


class Step(NamedTuple):
    """For the model g's − s'Hs/2 of a function that is being maximised."""

    step: Array
    slope: Array  # g's
    curvature: Array  # s'Hs
    square: Array  # s'Ms
    inside: Array  # whether it ended at the model's maximum, and not at the region's edge

    def gain(self, length: Array | float) -> Array:
        """What the model predicts for this fraction of the step."""
        return length * self.slope - length**2 * self.curvature / 2


class _State(NamedTuple):
    step: Array
    residual: Array  # r = g − Hs
    direction: Array  # d
    decrement: Array  # r'M⁻¹r
    norms: Array  # s'Ms, s'Md and d'Md
    at_edge: Array
    products: Array


def steihaug(
    hessian: Product, solve: Product, gradient: Array, radius: Array, forcing: Array, tol: Array
) -> Step:
    """Go on until ‖r‖ is `forcing` times ‖g‖ in the norm of M⁻¹, which `solve` applies.

    A step that gains less than `tol` is taken further, until the rest could not gain that either.
    """
    first = solve(gradient)
    start = gradient @ first

    def unfinished(state: _State) -> Array:
        slight = (gradient + state.residual) @ state.step / 2 < tol
        goal = jnp.where(slight, jnp.minimum(forcing**2 * start, tol), forcing**2 * start)
        return (state.decrement > goal) & ~state.at_edge & (state.products < _MOST_PRODUCTS)

    def advance(state: _State) -> _State:
        image, (ss, sd, dd) = hessian(state.direction), state.norms
        curvature, room = state.direction @ image, jnp.maximum(radius**2 - ss, 0)
        to_edge = room / (sd + jnp.sqrt(sd**2 + dd * room))
        at_edge = ~(curvature * to_edge > state.decrement)
        length = jnp.where(at_edge, to_edge, state.decrement / curvature)
        residual = state.residual - length * image
        solved = solve(residual)
        decrement = residual @ solved
        beta = decrement / state.decrement
        norms = (
            ss + length * (2 * sd + length * dd),
            beta * (sd + length * dd),
            decrement + beta**2 * dd,
        )
        step, direction = state.step + length * state.direction, solved + beta * state.direction
        return _State(
            step, residual, direction, decrement, jnp.stack(norms), at_edge, state.products + 1
        )

    norms = jnp.stack([0 * start, 0 * start, start])
    end = _State(0 * gradient, gradient, first, start, norms, jnp.array(False), jnp.int32(0))
    end = loops.while_loop(unfinished, advance, end)
    inside = ~end.at_edge & (end.products < _MOST_PRODUCTS)
    return Step(
        end.step, gradient @ end.step, (gradient - end.residual) @ end.step, end.norms[0], inside
    )
