"""What kind of point θ is: a maximum or not, with which directions free, flat or on a boundary.

At an ordinary maximum the derivatives settle this. Otherwise two more things are done.

- Where the information says nothing, or the curvature is negative, θ is moved and the likelihood is
  watched. It may rise, stay flat, or stay flat on one side only.
- θ takes one more Newton step. That step is a thousandth of a standard error, and leaves an
  ordinary information as it is. On the way to a boundary the information shrinks by a constant
  factor with every step, whether the entry is the log of a variance, a logit or anything else.

Move along a direction until the log-likelihood changes, where derivatives cannot judge it.
"""

from collections.abc import Callable
from typing import NamedTuple

from tbfa_jax.custom.identification import (
    Directions,
    Precision,
    Subspace,
    holes_may_hide,
    precision_at,
    resolve,
    without_hidden,
)
from tbfa_jax.custom.likelihood.expansion import Expansion, Likelihood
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


SHRUNK = 0.6  # of the information; one step towards a boundary leaves 1/e of it or less
NEAR_BOUNDARY = 0.05  # the most log-likelihood that may be left to gain on the way there
COARSEST_THETA = 0.3  # standard errors; an estimate that is rounded by more is none
_NOTICEABLE = 1e-3  # a change in the log-likelihood
_WEAK = 100  # times the error of one entry alone, from which a curvature may be an artefact
_AS_PREDICTED = 3  # the factor within which a fall then has to be the curvature's


class Examination(NamedTuple):
    """The findings at one θ. Two sets of directions are given as sums of their outer products."""

    regular: Subspace  # the directions that have standard errors
    curvature: Tensor  # minus the Hessian in their basis, with its padding
    unidentified: Tensor  # (D, D), of directions whose length is 1 in units of `scale`
    boundary: Tensor  # (D, D), of directions whose length is a standard error, if they have one
    scale: Tensor  # (D,), as in `Directions`
    n_parameters: Tensor
    gain: Tensor  # what Newton's step would still add to the log-likelihood
    rounding: Tensor  # that of the log-likelihood
    escape: Tensor  # a move that gains although the gradient does not show it, or zeros, (D,)
    imprecise: Tensor  # whether the float type fails to resolve a direction that matters


def identified_directions(
    likelihood: Likelihood, here: Expansion, free: Tensor
) -> tuple[Directions, Tensor]:
    """Return the directions that the observed cells resolve, and as columns those they hide."""
    directions = resolve(here, free)
    if holes_may_hide(likelihood.objective):
        return without_hidden(here, directions)
    return directions, likelihood.backend.xp.zeros_like(directions.unresolved)


class _Examiner:
    """The steps of an examination at a point that is not ordinary."""

    def __init__(
        self, likelihood: Likelihood, here: Expansion, directions: Directions, precision: Precision
    ) -> None:
        self.likelihood, self.here, self.directions = likelihood, here, directions
        self.backend, self.xp = likelihood.backend, likelihood.backend.xp
        self.precision = precision
        self.eps = float(self.xp.finfo(here.theta.dtype).eps)
        # An entry without information has no natural unit, and a probe finds its own distance.
        self.silent = self.xp.where(
            directions.silent, self.xp.maximum(self.xp.abs(here.theta), 1), 0
        )

    def in_scale(self, columns: Tensor) -> Tensor:
        """Express directions in each entry's own standard error."""
        scale = self.directions.scale
        return columns / self.xp.where(scale > 0, scale, self.xp.inf)[:, None]

    def outer_of_units(self, columns: Tensor) -> Tensor:
        lengths = self.xp.linalg.norm(self.in_scale(columns), axis=0)
        units = columns / self.xp.where(lengths > 0, lengths, 1)[None]
        return units @ units.T

    def weak_directions(self) -> tuple[Tensor, Tensor]:
        """Return a turn of the basis, and a mask of the columns whose curvature is in doubt.

        Along a curved ridge the curvature is only as near to zero as the gradient is. That
        matters where it stands in for the information.
        """
        scaled, identity = self.in_scale(self.directions.resolved.basis), self.here.identity()
        squares, vectors = self.backend.cond(
            self.here.lacks_information,
            lambda: tuple(self.backend.eigh(scaled.T @ scaled)),
            lambda: (0 * identity[0], identity),
        )
        return vectors, squares > _WEAK**2

    def way_off_a_saddle(self) -> Tensor:
        """Return the unresolved direction of the most negative curvature, as for zero loadings."""
        xp, unresolved = self.xp, self.directions.unresolved
        span = unresolved @ self.in_scale(unresolved).T + xp.diag(self.silent)

        def lowest() -> Tensor:
            # No law changes along these directions at first order, so their curvature is all bend.
            values, vectors = self.backend.eigh(span.T @ self.here.raw_bend @ span)
            return xp.where(values[0] < 0, span @ vectors[:, 0], 0)

        return self.backend.cond((span != 0).any(), lowest, lambda: span[0])

    def probe(self, columns: list[Tensor], gain: Tensor) -> tuple[list[Probes], Tensor]:
        """Probe along each set of columns. Return the findings, and the move that gains most."""
        xp, here, rows = self.xp, self.here, self.xp.concatenate(columns, 1).T
        least = _NOTICEABLE + 4 * (self.precision.of_value + xp.minimum(gain, 1))
        drifts = 4 * self.eps * xp.linalg.norm(self.in_scale(rows.T), axis=0)
        found = probe(
            lambda move: self.likelihood.value(here.theta + move) - here.value,
            rows,
            least,
            drifts,
            self.backend,
        )
        # Far along a combination, θ has lost the digits that a search would need.
        rises = xp.where(self.is_far(found, drifts), 0, found.change).ravel()
        best = rises.argmax()
        escape = xp.where(rises[best] > 0, found.distance.ravel()[best] * rows[best // 2], 0)
        size = len(here.theta)
        return [Probes(*(a[k * size : (k + 1) * size] for a in found)) for k in range(3)], escape

    def is_far(self, found: Probes, drifts: Tensor) -> Tensor:
        return self.xp.abs(found.distance) * drifts[:, None] > 4 * self.eps**0.5

    def newton_step(self, subspace: Subspace, curvature: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return Newton's gain, the part of the step that gains little, and any way upwards."""
        xp = self.xp
        values, vectors = self.backend.eigh(curvature)
        axes = subspace.basis @ vectors
        slopes = self.here.gradient @ axes
        lengths = slopes / xp.maximum(xp.abs(values), self.eps**2)
        gains = slopes * lengths / 2
        step = axes @ xp.where((values > 0) & (gains < NEAR_BOUNDARY), lengths, 0)
        return (
            gains.sum(),
            step,
            xp.where(values[0] < 0, axes[:, 0] / xp.sqrt(xp.abs(values[0])), 0),
        )

    def shrinking(
        self, subspace: Subspace, curvature: Tensor, step: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Find the directions whose information shrinks in this step.

        Return a turn of the basis, a mask of its columns that are such, and those columns with
        the length of a standard error.
        """
        xp, after = self.xp, self.likelihood.expand(self.here.theta + step)
        left, vectors = self.backend.eigh(after.information(subspace.basis) + subspace.padding)
        shrunk = xp.where(left[None] < SHRUNK, vectors, 0)
        # The other directions are to leave these entries where they are. So they must be
        # orthogonal in the curvature, which near a boundary far exceeds the information.
        stiffness, turn = self.backend.eigh(curvature + shrunk @ shrunk.T)
        chosen = (left < SHRUNK)[::-1]  # both are sorted, so these are as many of the stiffest
        errors = xp.where(chosen, 1 / xp.sqrt(xp.abs(stiffness)), 0)
        return turn, chosen, subspace.basis @ turn * errors[None]

    def keep(
        self, subspace: Subspace, curvature: Tensor, turn: Tensor, kept: Tensor
    ) -> tuple[Subspace, Tensor]:
        """`Subspace.keep`, with the curvature in the new basis. That turns as the padding does."""
        turned = subspace._replace(padding=curvature).keep(turn, kept, self.backend)
        return subspace.keep(turn, kept, self.backend), turned.padding

    def run(self, curvature: Tensor, hidden: Tensor) -> Examination:
        xp, directions, resolved = self.xp, self.directions, self.directions.resolved
        gain, _, upwards = self.newton_step(resolved, curvature)
        turn, is_weak = self.weak_directions()
        weak = xp.where(is_weak[None], resolved.basis @ turn, 0)
        ascents = xp.stack([upwards, self.way_off_a_saddle()], 1)
        columns = [xp.diag(self.silent), directions.unresolved, weak, ascents]
        (of_entries, of_combinations, of_weak), escape = self.probe(columns, gain)

        # An entry without information that still changes the likelihood has gone as far as it can.
        stopped = (of_entries.change != 0).any(1)
        far = xp.abs(of_combinations.distance) > self.eps**-0.5
        one_sided = _is_one_sided((of_combinations.change != 0) & ~far)
        predicted = -(of_weak.distance**2) / 2 * ((curvature @ turn) * turn).sum(0)[:, None]
        ratios = of_weak.change / xp.where(predicted < 0, predicted, xp.inf)
        is_real = ((ratios > 1 / _AS_PREDICTED) & (ratios < _AS_PREDICTED)).all(1)
        weak_boundary = is_weak & _is_one_sided(of_weak.change != 0)
        weak_ridge = is_weak & ~is_real & ~weak_boundary

        subspace, curvature = self.keep(resolved, curvature, turn, ~weak_ridge & ~weak_boundary)
        gain, step, _ = self.newton_step(subspace, curvature)
        turn, is_shrunk, shrunk = self.shrinking(subspace, curvature, step)
        regular, curvature = self.keep(subspace, curvature, turn, ~is_shrunk)

        def part(mask: Tensor, columns: Tensor) -> Tensor:
            return xp.where(mask[None], columns, 0)

        flat = [hidden, part(~one_sided, directions.unresolved), part(weak_ridge, weak)]
        # A direction that is flat on one side has an infinite error, for which this stands in.
        endless = self.outer_of_units(
            xp.concatenate([part(one_sided, directions.unresolved), part(weak_boundary, weak)], 1)
        )
        of_stopped, of_idle = (xp.where(mask, self.silent**2, 0) for mask in (stopped, ~stopped))
        return Examination(
            regular=regular,
            curvature=curvature,
            unidentified=self.outer_of_units(xp.concatenate(flat, 1)) + xp.diag(of_idle),
            boundary=shrunk @ shrunk.T + (endless + xp.diag(of_stopped)) / self.eps**0.5,
            scale=directions.scale,
            n_parameters=directions.rank + stopped.sum() + one_sided.sum() - weak_ridge.sum(),
            gain=gain,
            rounding=self.precision.of_value,
            escape=escape,
            imprecise=(far & (~one_sided[:, None] | (of_combinations.change > 0))).any(),
        )


def _is_one_sided(changed: Tensor) -> Tensor:
    return changed[:, 0] != changed[:, 1]


def examine(
    likelihood: Likelihood, here: Expansion, free: Tensor, exact: bool = True
) -> Examination:
    """Examine the θ of an expansion, with the entries that are not `free` held.

    Unless `exact`, the information stands in for the law's curvature.
    """
    backend, xp, theta = likelihood.backend, likelihood.backend.xp, here.theta
    directions, hidden = identified_directions(likelihood, here, free)
    resolved, identity = directions.resolved, here.identity()
    precision = precision_at(here.value, theta, directions.scale, likelihood.sample, backend)
    bend = here.bend(resolved.basis)
    curvature = bend + (
        here.law_curvature(resolved.basis) + resolved.padding if exact else identity
    )
    root = backend.inverse_root(curvature)
    is_ordinary = (
        (directions.rank == free.sum())
        & xp.isfinite(root).all()
        & xp.isfinite(backend.inverse_root(2 * identity - bend)).all()
        & ~xp.asarray(here.lacks_information)
    )

    def ordinary() -> Examination:
        gain, none = ((root @ (here.gradient @ resolved.basis)) ** 2).sum() / 2, 0 * identity
        rounding, no = precision.of_value, xp.asarray(False)
        return Examination(
            resolved,
            curvature,
            none,
            none,
            directions.scale,
            directions.rank,
            gain,
            rounding,
            none[0],
            no,
        )

    examiner = _Examiner(likelihood, here, directions, precision)
    found = backend.cond(is_ordinary, ordinary, lambda: examiner.run(curvature, hidden))
    return found._replace(imprecise=found.imprecise | (precision.of_theta > COARSEST_THETA))
