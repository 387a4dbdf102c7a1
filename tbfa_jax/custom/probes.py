"""Move θ along a direction until the log-likelihood changes, where derivatives cannot judge it.

A *probe* is such a move, one way along one direction. The direction has no natural unit, so the
probe finds its distance itself: it takes growing steps until it has passed a change, and bisects.
"""

from collections.abc import Callable
from typing import NamedTuple

from tbfa_jax.numerics.backends import Backend, Tensor

_GROWTH = 16.0  # of the distance, until a change is bracketed
_MOST_EVALUATIONS = 60
_FIRST_CHANGE = 100  # times the least that counts; a larger one may lie beyond a summit


class Probes(NamedTuple):
    """The first change along each of K directions, forwards and backwards. Both are (K, 2)."""

    change: Tensor  # zero where the log-likelihood stays flat
    distance: Tensor  # where it was seen, as a signed multiple of the direction


class _ChangeBracket(NamedTuple):
    """Two distances between which the log-likelihood starts to change."""

    flat_up_to: Tensor
    changed_at: Tensor  # or no longer finite; infinite until one of the two is seen
    change: Tensor  # the nearest finite change so far, or zero
    distance: Tensor  # where that was seen
    done: Tensor
    count: Tensor  # of evaluations


def _first_change(
    change_at: Callable[[Tensor], Tensor], least: Tensor, drift: Tensor, backend: Backend
) -> tuple[Tensor, Tensor]:
    """Return the nearest change of a function of the distance, and its distance. Flat gives zeros.

    A change counts if it exceeds `least`, and the rounding of `drift` for each unit of distance.
    """
    xp = backend.xp
    zero, eps = xp.zeros_like(least), float(xp.finfo(least.dtype).eps)
    farthest = zero + 0.03 / eps  # beyond, rounding alone moves θ by much of a standard error

    def attempt(bracket: _ChangeBracket) -> _ChangeBracket:
        near, far = bracket.flat_up_to, bracket.changed_at
        outwards = xp.clip(_GROWTH * near, 1, farthest)
        between = xp.where(near > 0, xp.sqrt(near * far), far / _GROWTH)
        distance = xp.where(far == xp.inf, outwards, between)
        change, limit = change_at(distance), least + drift * distance
        is_flat = xp.abs(change) <= limit
        is_change = xp.isfinite(change) & ~is_flat
        is_settled = xp.where(
            is_change, xp.abs(change) <= _FIRST_CHANGE * limit, is_flat & (distance >= farthest)
        )
        return _ChangeBracket(
            flat_up_to=xp.where(is_flat, distance, near),
            changed_at=xp.where(is_flat, far, distance),
            change=xp.where(is_change, change, bracket.change),
            distance=xp.where(is_change, distance, bracket.distance),
            done=is_settled | (far < (1 + 8 * eps) * near),
            count=bracket.count + 1,
        )

    def is_open(bracket: _ChangeBracket) -> Tensor:
        return ~bracket.done & (bracket.count < _MOST_EVALUATIONS)

    first = _ChangeBracket(zero, zero + xp.inf, zero, zero, xp.asarray(False), xp.int32(0))
    end = backend.while_loop(is_open, attempt, first)
    return end.change, end.distance


def probe(
    change_by: Callable[[Tensor], Tensor],
    directions: Tensor,
    least: Tensor,
    drifts: Tensor,
    backend: Backend,
) -> Probes:
    """Move both ways along each row of `directions`, (K, D), that is not zero.

    `change_by(move)` gives the change in the log-likelihood, and `least` is the smallest that
    counts. `drifts`, (K,), is its rounding for a move of each whole direction.
    """
    xp = backend.xp
    # Places 2k and 2k + 1 are forwards and backwards along row k. Shapes are fixed under `jit`, so
    # the places that are wanted go to the front of a queue, and the loop ends after them.
    wanted = xp.repeat((directions != 0).any(1), 2)
    queue, places = xp.argsort(~wanted), xp.arange(len(wanted))

    def advance(state: tuple[Tensor, Probes]) -> tuple[Tensor, Probes]:
        turn, probes = state
        place = queue[turn]
        sign = (1 - 2 * (place % 2)).astype(least.dtype)
        direction = directions[place // 2]
        change, distance = _first_change(
            lambda distance: change_by(sign * distance * direction),
            least,
            drifts[place // 2],
            backend,
        )
        is_this = (places == place).reshape(-1, 2)
        return turn + 1, Probes(
            xp.where(is_this, change, probes.change),
            xp.where(is_this, sign * distance, probes.distance),
        )

    zeros = xp.zeros((len(directions), 2), least.dtype)
    first = xp.int32(0), Probes(zeros, zeros)
    _, probes = backend.while_loop(lambda state: state[0] < wanted.sum(), advance, first)
    return probes
