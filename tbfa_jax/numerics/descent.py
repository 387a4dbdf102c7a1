"""The safeguarded Newton iteration shared by the small problems between passes over the data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from tbfa_jax.runtime import loops
from tbfa_jax.runtime.trees import choose

_MAX_UNVERIFIED = 3
_BACKTRACK, _SHORTEST = 0.3, 1e-4


class Point(NamedTuple):
    """An objective at one position, and what it suggests next."""

    position: Any
    step: Any
    value: Array
    noise: Array  # the rounding error of value
    promise: Array  # the decrease that the step predicts; inf insists on the step
    extra: Any = ()


def unevaluated(position: Any, step: Array, extra: Any = ()) -> Point:
    """A start for `descend`, whose first evaluation applies `step`."""
    infinite = jnp.array(jnp.inf, step.dtype)
    return Point(position, step, infinite, jnp.zeros_like(infinite), infinite, extra)


def descend(
    advance: Callable[[Point, Array, Array], Point],
    start: Point,
    tol: Array,
    max_steps: int,
    forcing: Array | float = 0.0,
) -> Point:
    """Minimise, keeping only steps that do not raise the value by more than its rounding error.

    `advance(point, length, count)` moves that share of `point.step` and evaluates there. It is
    traced once, which is why the start comes unevaluated. The search ends when a step promises
    less than `tol`, or less than `forcing` times what has been gained.
    """
    dtype = start.value.dtype

    # XLA runs one kernel per array that a loop carries, so the scalars travel as one vector.
    def unfinished(state: tuple[Any, Array]) -> Array:
        _, _, promise, gained, count, length, unverified = state[1]
        worthwhile = promise > jnp.maximum(tol, forcing * gained)
        stuck = (length < _SHORTEST) | (unverified >= _MAX_UNVERIFIED)
        return worthwhile & ~stuck & (count < max_steps)

    def unpack(state: tuple[Any, Array]) -> Point:
        position, step, extra = state[0]
        return Point(position, step, state[1][0], state[1][1], state[1][2], extra)

    def attempt(state: tuple[Any, Array]) -> tuple[Any, Array]:
        point, (gained, count, length, unverified) = unpack(state), state[1][3:]
        trial = advance(point, length, count)
        gain = point.value - trial.value
        keep = gain >= -point.noise
        best = choose(keep, trial, point)
        counters = (
            gained + jnp.where(keep & (count > 0), gain, 0),
            count + 1,
            jnp.where(keep, 1, length * _BACKTRACK),
            jnp.where(gain > point.noise, 0, unverified + keep.astype(dtype)),
        )
        scalars = jnp.stack([best.value, best.noise, best.promise, *counters])
        return (best.position, best.step, best.extra), scalars

    scalars = jnp.array([jnp.inf, 0, jnp.inf, 0, 0, 1, 0], dtype)
    state = (start.position, start.step, start.extra), scalars
    return unpack(loops.while_loop(unfinished, attempt, state))
