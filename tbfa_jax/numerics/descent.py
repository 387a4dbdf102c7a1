"""The safeguarded Newton iteration shared by the small problems between passes over the data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from tbfa_jax.runtime import loops
from tbfa_jax.runtime.trees import choose

# Near the minimum a gain drowns in rounding, while Newton's steps still double the correct digits.
# This many such steps in a row take a half-precise position to full precision, with one to spare.
_MAX_UNVERIFIED = 3
_BACKTRACK, _SHORTEST = 0.3, 1e-4  # a failed step is cut by the first, at most eight times


class Point(NamedTuple):
    """An objective at one position, and what it suggests next."""

    position: Any
    step: Any
    value: Array
    rounding: Array  # the error of the value
    predicted_decrease: Array  # by the step; inf insists on the step
    extra: Any = ()


class _Search(NamedTuple):
    """All of these have the value's float type."""

    gained: Array
    tries: Array
    length: Array  # the fraction of the step to try next
    unverified: Array  # steps in a row whose gain was within rounding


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
    loop: Callable[..., Any] = loops.while_loop,
) -> Point:
    """Minimise, keeping only steps that do not raise the value by more than its rounding error.

    `advance(point, length, count)` moves that fraction of `point.step` and evaluates there. It is
    traced once, which is why the start comes unevaluated. The search ends when a step predicts
    less than `tol`, or less than `forcing` times what has been gained.
    """

    def unfinished(state: tuple[Point, _Search]) -> Array:
        point, search = state
        worthwhile = point.predicted_decrease > jnp.maximum(tol, forcing * search.gained)
        stuck = (search.length < _SHORTEST) | (search.unverified >= _MAX_UNVERIFIED)
        return worthwhile & ~stuck & (search.tries < max_steps)

    def attempt(state: tuple[Point, _Search]) -> tuple[Point, _Search]:
        point, search = state
        trial = advance(point, search.length, search.tries)
        gain = point.value - trial.value
        keep = gain >= -point.rounding
        return choose(keep, trial, point), _Search(
            gained=search.gained + jnp.where(keep & (search.tries > 0), gain, 0),
            tries=search.tries + 1,
            length=jnp.where(keep, 1, search.length * _BACKTRACK),
            unverified=jnp.where(
                gain > point.rounding, 0, search.unverified + keep.astype(gain.dtype)
            ),
        )

    zero = jnp.zeros_like(start.value)
    search = _Search(gained=zero, tries=zero, length=zero + 1, unverified=zero)
    best, _ = loops.while_loop_with_packed_scalars(unfinished, attempt, (start, search), loop)
    return best
