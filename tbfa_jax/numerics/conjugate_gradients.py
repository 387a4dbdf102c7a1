"""Conjugate gradients, which use a matrix only through its products with vectors.

`conjugate_gradients` solves a positive definite system, and `steihaug` takes Newton's step within a
trust region. They are Algorithms 5.3 and 7.2 of Nocedal and Wright, Numerical Optimization (2nd
edition, 2006). JAX's solver is not used: it does not tell when it fails, and compiles the product
twice.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tbfa_jax.numerics.backends import Backend, Tensor
from tbfa_jax.runtime import loops

# `solve_precisely` takes at most this many steps.
_MAX_PRECISE_STEPS = 3000
# Its squared residual must fall to ε to this power, which leaves three quarters of the digits.
_PRECISION = 1.5

# A step of `steihaug` that is cut short still gains, and the next one goes on from it.
_MOST_PRODUCTS = 250
# The largest residual that it accepts, as a fraction of the gradient.
_LOOSEST_FORCING = 0.1


class LinearSolution(NamedTuple):
    """An approximate solution x of Ax = b."""

    solution: Array  # in the shape of b
    converged: Array  # whether the residual reached its goal


class _LinearIterate(NamedTuple):
    solution: Array  # x
    residual: Array  # r = b − Ax
    direction: Array  # along which x moves next
    scaled_square: Array  # r'D⁻¹r, for the preconditioner D
    steps: Array


def conjugate_gradients(
    product: Callable[[Array], Array],
    right_side: Array,
    *,
    goal: Array | float,
    max_steps: int,
    diagonal: Array | None = None,
) -> LinearSolution:
    """Solve Ax = b for a positive definite A, starting from x = 0.

    Args:
        product: The map from x to Ax. Each step calls it once.
        right_side: b, of any shape. Inner products run over all of its entries.
        goal: The iteration stops when ‖b − Ax‖² is no more than this.
        max_steps: It also stops after this many steps.
        diagonal: A positive preconditioner D in the shape of b, such as the diagonal of A.
    """

    def precondition(residual: Array) -> Array:
        return residual if diagonal is None else residual / diagonal

    def unfinished(iterate: _LinearIterate) -> Array:
        unsolved = jnp.vdot(iterate.residual, iterate.residual) > goal
        return unsolved & (iterate.steps < max_steps)

    def advance(iterate: _LinearIterate) -> _LinearIterate:
        image = product(iterate.direction)
        length = iterate.scaled_square / jnp.vdot(iterate.direction, image)
        residual = iterate.residual - length * image
        scaled = precondition(residual)
        scaled_square = jnp.vdot(residual, scaled)
        return _LinearIterate(
            solution=iterate.solution + length * iterate.direction,
            residual=residual,
            direction=scaled + scaled_square / iterate.scaled_square * iterate.direction,
            scaled_square=scaled_square,
            steps=iterate.steps + 1,
        )

    direction = precondition(right_side)
    start = _LinearIterate(
        solution=jnp.zeros_like(right_side),
        residual=right_side,
        direction=direction,
        scaled_square=jnp.vdot(right_side, direction),
        steps=jnp.int32(0),
    )
    end = loops.while_loop(unfinished, advance, start)
    return LinearSolution(end.solution, converged=jnp.vdot(end.residual, end.residual) <= goal)


def solve_precisely(product: Callable[[Array], Array], right_side: Array) -> Array:
    """Return the x with product(x) = b to three quarters of the digits, or NaN if that fails."""
    # With a largest entry of one, no square overflows or underflows.
    size = jnp.where(right_side.any(), jnp.abs(right_side).max(), 1)
    goal = float(jnp.finfo(right_side.dtype).eps) ** _PRECISION
    solution, converged = conjugate_gradients(
        product, right_side / size, goal=goal, max_steps=_MAX_PRECISE_STEPS
    )
    return jnp.where(converged, solution * size, jnp.nan)


class TrustRegionStep(NamedTuple):
    """A step within a trust region, and what the quadratic model says of it."""

    step: Tensor  # (K,)
    predicted_gain: Tensor
    inside: Tensor  # whether it ends at the model's maximum, and not at the region's edge


class _SteihaugIterate(NamedTuple):
    step: Tensor  # s
    residual: Tensor  # g − Hs
    direction: Tensor  # along which s moves next
    at_edge: Tensor  # whether ‖s‖ has reached Δ
    products: Tensor  # with H so far


def steihaug(
    times_hessian: Callable[[Tensor], Tensor], gradient: Tensor, radius: Tensor, backend: Backend
) -> TrustRegionStep:
    """Return a step s that about maximises g's − s'Hs/2 subject to ‖s‖ ≤ Δ.

    The first iterate lies along the gradient g, (K,), and later ones bend it towards H⁻¹g. H need
    not be definite. The iteration ends at the `radius` Δ, or when the residual is min(0.1, ‖g‖) of
    ‖g‖, which keeps Newton's rate of convergence.
    """
    xp = backend.xp
    square = gradient @ gradient
    goal = square * xp.clip(square, xp.finfo(gradient.dtype).eps, _LOOSEST_FORCING**2)

    def unfinished(iterate: _SteihaugIterate) -> Tensor:
        unsolved = iterate.residual @ iterate.residual > goal
        return unsolved & ~iterate.at_edge & (iterate.products < _MOST_PRODUCTS)

    def advance(iterate: _SteihaugIterate) -> _SteihaugIterate:
        step, direction = iterate.step, iterate.direction
        image = times_hessian(direction)
        curvature = direction @ image
        squared_residual = iterate.residual @ iterate.residual
        # The positive root t of ‖step + t·direction‖ = Δ, in the form that does not cancel.
        room = xp.maximum(radius**2 - step @ step, 0)
        overlap = step @ direction
        to_edge = room / (overlap + xp.sqrt(overlap**2 + direction @ direction * room))
        # The maximum along the direction lies beyond the edge, or the curvature is negative.
        at_edge = ~(curvature * to_edge > squared_residual)
        length = xp.where(at_edge, to_edge, squared_residual / curvature)
        residual = iterate.residual - length * image
        return _SteihaugIterate(
            step=step + length * direction,
            residual=residual,
            direction=residual + residual @ residual / squared_residual * direction,
            at_edge=at_edge,
            products=iterate.products + 1,
        )

    start = _SteihaugIterate(
        step=xp.zeros_like(gradient),
        residual=gradient,
        direction=gradient,
        at_edge=xp.asarray(False),
        products=xp.int32(0),
    )
    end = backend.while_loop(unfinished, advance, start)
    inside = ~end.at_edge & (end.products < _MOST_PRODUCTS)
    return TrustRegionStep(end.step, (gradient + end.residual) @ end.step / 2, inside)
