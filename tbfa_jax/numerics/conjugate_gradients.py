"""Conjugate gradients. JAX's own does not tell when it fails, and compiles `product` twice.

Newton's step within a trust region, by Steihaug's truncated conjugate gradients.

It is Algorithm 7.2 of Nocedal and Wright, Numerical Optimization (2nd edition, 2006), written for a
maximum: the step s maximises g's − s'Hs/2 subject to ‖s‖ ≤ Δ. The first iterate lies along g, and
later ones bend it towards H⁻¹g. H is used only in products, and need not be definite.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tbfa_jax.numerics.backends import Backend, Tensor
from tbfa_jax.runtime import loops

_MAX_STEPS = 3000
# The squared residual must fall to ε to this power, which leaves three quarters of the digits.
_PRECISION = 1.5


class _State(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    square: Array  # of the residual
    steps: Array


def conjugate_gradients(product: Callable[[Array], Array], b: Array) -> Array:
    """The solution of product(x) = b for a positive definite product, or NaN."""
    size = jnp.where(b.any(), jnp.abs(b).max(), 1)
    b, goal = b / size, float(jnp.finfo(b.dtype).eps) ** _PRECISION

    def step(last: _State) -> _State:
        image = product(last.direction)
        length = last.square / (last.direction @ image)
        residual = last.residual - length * image
        square = residual @ residual
        direction = residual + square / last.square * last.direction
        return _State(
            last.solution + length * last.direction, residual, direction, square, last.steps + 1
        )

    start = _State(jnp.zeros_like(b), residual=b, direction=b, square=b @ b, steps=jnp.int32(0))
    end = loops.while_loop(lambda s: (s.square > goal) & (s.steps < _MAX_STEPS), step, start)
    return jnp.where(end.square <= goal, end.solution * size, jnp.nan)


_MOST_PRODUCTS = 250  # a step that is cut short still gains, and the next one goes on from it
_LOOSEST_FORCING = 0.1


class Step(NamedTuple):
    """A step, and what the quadratic model says of it."""

    step: Tensor
    predicted_gain: Tensor
    inside: Tensor  # whether it ends at the model's maximum, and not at the region's edge


class _Iterate(NamedTuple):
    step: Tensor
    residual: Tensor  # g − Hs
    direction: Tensor
    at_edge: Tensor
    products: Tensor


def steihaug(
    times_hessian: Callable[[Tensor], Tensor], gradient: Tensor, radius: Tensor, backend: Backend
) -> Step:
    """Solve until the residual is min(0.1, ‖g‖) of ‖g‖, which keeps Newton's rate."""
    xp = backend.xp
    square = gradient @ gradient
    goal = square * xp.clip(square, xp.finfo(gradient.dtype).eps, _LOOSEST_FORCING**2)

    def unfinished(last: _Iterate) -> Tensor:
        unsolved = last.residual @ last.residual > goal
        return unsolved & ~last.at_edge & (last.products < _MOST_PRODUCTS)

    def advance(last: _Iterate) -> _Iterate:
        step, residual, direction = last[:3]
        image = times_hessian(direction)
        curvature, decrement = direction @ image, residual @ residual
        # The positive root t of ‖step + t·direction‖ = Δ, in the form that does not cancel.
        room, overlap = xp.maximum(radius**2 - step @ step, 0), step @ direction
        to_edge = room / (overlap + xp.sqrt(overlap**2 + direction @ direction * room))
        at_edge = ~(curvature * to_edge > decrement)  # as for any curvature that is negative
        length = xp.where(at_edge, to_edge, decrement / curvature)
        residual = residual - length * image
        conjugate = residual + residual @ residual / decrement * direction
        return _Iterate(step + length * direction, residual, conjugate, at_edge, last.products + 1)

    first = _Iterate(xp.zeros_like(gradient), gradient, gradient, xp.asarray(False), xp.int32(0))
    end = backend.while_loop(unfinished, advance, first)
    inside = ~end.at_edge & (end.products < _MOST_PRODUCTS)
    return Step(end.step, (gradient + end.residual) @ end.step / 2, inside)
