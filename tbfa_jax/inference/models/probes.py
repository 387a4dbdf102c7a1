"""Move along a direction until the log-likelihood changes, where derivatives cannot judge it."""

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


class _Bracket(NamedTuple):
    flat_up_to: Tensor
    changed_at: Tensor  # or no longer finite; infinite until one of the two is seen
    change: Tensor
    distance: Tensor
    done: Tensor
    count: Tensor


def _first_change(
    change_at: Callable[[Tensor], Tensor], least: Tensor, drift: Tensor, backend: Backend
) -> tuple[Tensor, Tensor]:
    """Bracket the nearest change by growing steps, and close in on it by bisection.

    A change counts if it exceeds `least`, and the rounding of `drift` for each unit of distance.
    """
    xp = backend.xp
    zero, eps = xp.zeros_like(least), float(xp.finfo(least.dtype).eps)
    farthest = zero + 0.03 / eps  # beyond, rounding alone moves θ by a good part of an error

    def attempt(last: _Bracket) -> _Bracket:
        near, far = last.flat_up_to, last.changed_at
        outwards = xp.clip(_GROWTH * near, 1, farthest)
        distance = xp.where(
            far == xp.inf, outwards, xp.where(near > 0, xp.sqrt(near * far), far / _GROWTH)
        )
        change, limit = change_at(distance), least + drift * distance
        is_flat = xp.abs(change) <= limit
        counts = xp.isfinite(change) & ~is_flat
        arrived = xp.where(
            counts, xp.abs(change) <= _FIRST_CHANGE * limit, is_flat & (distance >= farthest)
        )
        return _Bracket(
            flat_up_to=xp.where(is_flat, distance, near),
            changed_at=xp.where(is_flat, far, distance),
            change=xp.where(counts, change, last.change),
            distance=xp.where(counts, distance, last.distance),
            done=arrived | (far < (1 + 8 * eps) * near),
            count=last.count + 1,
        )

    first = _Bracket(zero, zero + xp.inf, zero, zero, xp.asarray(False), xp.int32(0))
    end = backend.while_loop(
        lambda last: ~last.done & (last.count < _MOST_EVALUATIONS), attempt, first
    )
    return end.change, end.distance


def probe(
    change_by: Callable[[Tensor], Tensor],
    directions: Tensor,
    least: Tensor,
    drifts: Tensor,
    backend: Backend,
) -> Probes:
    """Move both ways along each row of `directions`, (K, D), that is not zero.

    `change_by(move)` gives the change in the log-likelihood. `drifts`, (K,), is its rounding for a
    move of each whole direction.
    """
    xp = backend.xp
    wanted = xp.repeat((directions != 0).any(1), 2)
    queue, places = xp.argsort(~wanted), xp.arange(len(wanted))

    def advance(state: tuple[Tensor, Probes]) -> tuple[Tensor, Probes]:
        turn, found = state
        place = queue[turn]
        sign, direction = (1 - 2 * (place % 2)).astype(least.dtype), directions[place // 2]
        change, distance = _first_change(
            lambda distance: change_by(sign * distance * direction),
            least,
            drifts[place // 2],
            backend,
        )
        is_this = (places == place).reshape(-1, 2)
        return turn + 1, Probes(
            xp.where(is_this, change, found.change),
            xp.where(is_this, sign * distance, found.distance),
        )

    zeros = xp.zeros((len(directions), 2), least.dtype)
    first = xp.int32(0), Probes(zeros, zeros)
    return backend.while_loop(lambda state: state[0] < wanted.sum(), advance, first)[1]
