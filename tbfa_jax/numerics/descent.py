"""A safeguarded Newton iteration, for the small problems between passes over the data.

The caller evaluates the objective and proposes a step. `descend` keeps the step if it does not
raise the value, shortens it if it does, and decides when to stop.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tbfa_jax.runtime import loops
from tbfa_jax.runtime.trees import PyTree, choose

# Near the minimum a gain drowns in rounding, while Newton's steps still double the correct digits.
# This many such steps in a row take a half-precise position to full precision, with one to spare.
_MAX_UNVERIFIED = 3
# A failed step is cut to this fraction of its length, until it is shorter than `_SHORTEST`. That
# happens after eight failures.
_BACKTRACK = 0.3
_SHORTEST = 1e-4


class Point(NamedTuple):
    """An objective at one position, and the step that it suggests from there."""

    position: Array
    step: Array
    value: Array
    rounding: Array  # the rounding error of the value
    predicted_decrease: Array  # by the step; inf insists on the step
    extra: PyTree = ()  # whatever else the caller wants to keep of the evaluation


class _LineSearch(NamedTuple):
    """The progress of `descend`. The counts too have the value's float type."""

    gained: Array  # the decrease since the first evaluation
    tries: Array  # evaluations so far
    length: Array  # the fraction of the step to try next
    unverified: Array  # steps in a row whose gain was within rounding


def unevaluated(position: Array, step: Array, extra: PyTree = ()) -> Point:
    """Return a start for `descend`, whose first evaluation applies `step` and is always kept.

    `extra` must have the shapes of the `extra` that the evaluations give.
    """
    infinite = jnp.array(jnp.inf, step.dtype)
    return Point(
        position,
        step,
        value=infinite,
        rounding=jnp.zeros_like(infinite),
        predicted_decrease=infinite,
        extra=extra,
    )


def descend(
    advance: Callable[[Point, Array, Array], Point],
    start: Point,
    tol: Array,
    max_steps: int,
    forcing: Array | float = 0.0,
    loop: Callable[..., PyTree] = loops.while_loop,
) -> Point:
    """Minimise, keeping only steps that do not raise the value by more than its rounding error.

    Args:
        advance: `advance(point, length, count)` moves by the fraction `length` of `point.step` and
            evaluates there; `count` is the number of evaluations before. It is traced only once,
            which is why the start comes from `unevaluated`.
        start: Where to begin.
        tol: The search ends when a step predicts a smaller decrease than this.
        max_steps: The most evaluations.
        forcing: It also ends when a step predicts less than this fraction of the gain so far.
        loop: What runs the iteration, with the arguments of `jax.lax.while_loop`.

    Returns:
        The last point that was kept.
    """

    def unfinished(state: tuple[Point, _LineSearch]) -> Array:
        point, search = state
        worthwhile = point.predicted_decrease > jnp.maximum(tol, forcing * search.gained)
        stuck = (search.length < _SHORTEST) | (search.unverified >= _MAX_UNVERIFIED)
        return worthwhile & ~stuck & (search.tries < max_steps)

    def attempt(state: tuple[Point, _LineSearch]) -> tuple[Point, _LineSearch]:
        point, search = state
        trial = advance(point, search.length, search.tries)
        gain = point.value - trial.value
        keep = gain >= -point.rounding
        verified = gain > point.rounding
        return choose(keep, trial, point), _LineSearch(
            # The first gain is from the start's infinite value, and does not count.
            gained=search.gained + jnp.where(keep & (search.tries > 0), gain, 0),
            tries=search.tries + 1,
            length=jnp.where(keep, 1, search.length * _BACKTRACK),
            unverified=jnp.where(verified, 0, search.unverified + keep.astype(gain.dtype)),
        )

    zero = jnp.zeros_like(start.value)
    search = _LineSearch(gained=zero, tries=zero, length=zero + 1, unverified=zero)
    best, _ = loop(unfinished, attempt, (start, search))
    return best
