"""Conjugate gradients. JAX's own does not tell when it fails, and compiles `product` twice."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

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
