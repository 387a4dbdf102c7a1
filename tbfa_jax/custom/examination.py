"""What kind of point θ is: a maximum or not, with which directions free, flat or on a boundary.

At an ordinary maximum the derivatives settle this. Otherwise two more things are done.

- Where the information says nothing, or the curvature is negative, θ is moved and the likelihood is
  watched, by `probes`. It may rise, stay flat, or stay flat on one side only.
- θ takes one more Newton step. That step is a thousandth of a standard error, and leaves an
  ordinary information as it is. On the way to a boundary the information shrinks by a constant
  factor with every step, whether the entry is the log of a variance, a logit or anything else.

A set of directions is a (D, D) matrix with columns of zeros for those that are absent. To *turn* a
basis is to multiply it by an orthogonal matrix. `identification` explains the other terms.
"""

from typing import NamedTuple

from tbfa_jax.custom.identification import (
    Directions,
    Rounding,
    Subspace,
    missing_cells_may_hide,
    resolve,
    rounding_at,
    without_hidden,
)
from tbfa_jax.custom.likelihood.expansion import Likelihood, LikelihoodExpansion
from tbfa_jax.custom.probes import Probes, probe
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.runtime.trees import take

SHRUNK = 0.6  # of the information; one step towards a boundary leaves 1/e of it or less
NEAR_BOUNDARY = 0.05  # the most log-likelihood that may be left to gain on the way there
_COARSEST_THETA = 0.3  # standard errors; an estimate that is rounded by more is none
_NOTICEABLE = 1e-3  # a change in the log-likelihood
_WEAK = 100  # times an entry's `scale`: a standard error beyond this may be an artefact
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
    likelihood: Likelihood, expansion: LikelihoodExpansion, free: Tensor
) -> tuple[Directions, Tensor]:
    """Return the directions that the observed cells resolve, and as columns those they hide."""
    directions = resolve(expansion, free)
    if missing_cells_may_hide(likelihood.objective):
        return without_hidden(expansion, directions)
    return directions, likelihood.backend.xp.zeros_like(directions.unresolved)


def _is_one_sided(changed: Tensor) -> Tensor:
    """Mark the directions along which only one of two probes, (K, 2), saw a change."""
    return changed[:, 0] != changed[:, 1]


class _Examiner:
    """The steps of an examination at a point that is not ordinary. Start with `run`."""

    def __init__(
        self,
        likelihood: Likelihood,
        expansion: LikelihoodExpansion,
        directions: Directions,
        rounding: Rounding,
    ) -> None:
        self.likelihood, self.expansion = likelihood, expansion
        self.directions, self.rounding = directions, rounding
        self.backend = likelihood.backend
        self.xp = xp = likelihood.backend.xp
        self.eps = float(xp.finfo(expansion.theta.dtype).eps)
        # A silent entry has no natural unit. Any will do, since a probe finds its distance itself.
        self.silent_units = xp.where(directions.silent, xp.maximum(xp.abs(expansion.theta), 1), 0)

    def in_scale(self, columns: Tensor) -> Tensor:
        """Express directions in units of each entry's `scale`."""
        scale = self.directions.scale
        return columns / self.xp.where(scale > 0, scale, self.xp.inf)[:, None]

    def outer_of_units(self, columns: Tensor) -> Tensor:
        """Return Σ uu', (D, D), over these directions, each with length 1 in units of `scale`."""
        lengths = self.xp.linalg.norm(self.in_scale(columns), axis=0)
        units = columns / self.xp.where(lengths > 0, lengths, 1)[None]
        return units @ units.T

    def only(self, mask: Tensor, columns: Tensor) -> Tensor:
        """Return the columns that a mask chooses, with zeros for the others."""
        return self.xp.where(mask[None], columns, 0)

    def weak_directions(self) -> tuple[Tensor, Tensor]:
        """Return a turn of the basis, and a mask of the columns whose curvature is in doubt.

        Along a curved ridge the curvature is only as near to zero as the gradient is. That
        matters where it stands in for the information.
        """
        scaled = self.in_scale(self.directions.resolved.basis)
        identity = self.expansion.identity()
        squares, vectors = self.backend.cond(
            self.expansion.lacks_information,
            lambda: tuple(self.backend.eigh(scaled.T @ scaled)),
            lambda: (0 * identity[0], identity),
        )
        return vectors, squares > _WEAK**2

    def way_off_a_saddle(self) -> Tensor:
        """Return the unresolved direction of the most negative curvature, as for zero loadings."""
        xp, unresolved = self.xp, self.directions.unresolved
        span = unresolved @ self.in_scale(unresolved).T + xp.diag(self.silent_units)

        def lowest() -> Tensor:
            # No law changes along these directions at first order, so their curvature is all bend.
            values, vectors = self.backend.eigh(span.T @ self.expansion.raw_bend @ span)
            return xp.where(values[0] < 0, span @ vectors[:, 0], 0)

        return self.backend.cond((span != 0).any(), lowest, lambda: span[0])

    def probe_all(self, weak: Tensor, ascents: Tensor, gain: Tensor) -> tuple[list[Probes], Tensor]:
        """Probe the silent entries, and the unresolved, the weak and the ascending directions.

        Return the probes of the first three sets, and the move that gains most, or zeros.
        """
        xp, expansion = self.xp, self.expansion
        sets = [xp.diag(self.silent_units), self.directions.unresolved, weak, ascents]
        rows = xp.concatenate(sets, 1).T
        least = _NOTICEABLE + 4 * (self.rounding.of_value + xp.minimum(gain, 1))
        drifts = 4 * self.eps * xp.linalg.norm(self.in_scale(rows.T), axis=0)

        def change_by(move: Tensor) -> Tensor:
            return self.likelihood.value(expansion.theta + move) - expansion.value

        probes = probe(change_by, rows, least, drifts, self.backend)
        # Far along a combination, θ has lost the digits that a search would need.
        is_far = xp.abs(probes.distance) * drifts[:, None] > 4 * self.eps**0.5
        rises = xp.where(is_far, 0, probes.change).ravel()
        best = rises.argmax()
        escape = xp.where(rises[best] > 0, probes.distance.ravel()[best] * rows[best // 2], 0)
        size = len(expansion.theta)
        return [take(probes, slice(k * size, (k + 1) * size)) for k in range(3)], escape

    def falls_as_predicted(self, probes: Probes, curvature: Tensor, turn: Tensor) -> Tensor:
        """Mark the weak directions along which the likelihood falls as their curvature says."""
        predicted = -(probes.distance**2) / 2 * ((curvature @ turn) * turn).sum(0)[:, None]
        ratios = probes.change / self.xp.where(predicted < 0, predicted, self.xp.inf)
        return ((ratios > 1 / _AS_PREDICTED) & (ratios < _AS_PREDICTED)).all(1)

    def newton_step(self, subspace: Subspace, curvature: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return Newton's gain, the part of the step that gains little, and any way upwards."""
        xp = self.xp
        values, vectors = self.backend.eigh(curvature)
        axes = subspace.basis @ vectors
        slopes = self.expansion.gradient @ axes
        lengths = slopes / xp.maximum(xp.abs(values), self.eps**2)
        gains = slopes * lengths / 2
        step = axes @ xp.where((values > 0) & (gains < NEAR_BOUNDARY), lengths, 0)
        upwards = xp.where(values[0] < 0, axes[:, 0] / xp.sqrt(xp.abs(values[0])), 0)
        return gains.sum(), step, upwards

    def shrinking(
        self, subspace: Subspace, curvature: Tensor, step: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Find the directions whose information shrinks in this step.

        Return a turn of the basis, a mask of its columns that are such, and those columns with
        the length of a standard error.
        """
        xp = self.xp
        after = self.likelihood.expand(self.expansion.theta + step)
        shares, vectors = self.backend.eigh(after.information(subspace.basis) + subspace.padding)
        shrunk = xp.where(shares[None] < SHRUNK, vectors, 0)
        # The other directions are to leave these entries where they are. So they must be
        # orthogonal in the curvature, which near a boundary far exceeds the information.
        stiffness, turn = self.backend.eigh(curvature + shrunk @ shrunk.T)
        chosen = (shares < SHRUNK)[::-1]  # both are sorted, so these are as many of the stiffest
        lengths = xp.where(chosen, 1 / xp.sqrt(xp.abs(stiffness)), 0)
        return turn, chosen, subspace.basis @ turn * lengths[None]

    def keep(
        self, subspace: Subspace, curvature: Tensor, turn: Tensor, kept: Tensor
    ) -> tuple[Subspace, Tensor]:
        """Return `subspace.keep(turn, kept)`, and the curvature in that basis."""
        # The curvature turns just as the padding does.
        turned = subspace._replace(padding=curvature).keep(turn, kept, self.backend)
        return subspace.keep(turn, kept, self.backend), turned.padding

    def run(self, curvature: Tensor, hidden: Tensor) -> Examination:
        """Sort every direction into the regular, the unidentified and those on a boundary."""
        xp, directions = self.xp, self.directions
        resolved, unresolved = directions.resolved, directions.unresolved

        # First, probe whatever the derivatives cannot judge.
        gain, _, upwards = self.newton_step(resolved, curvature)
        turn, is_weak = self.weak_directions()
        weak = self.only(is_weak, resolved.basis @ turn)
        ascents = xp.stack([upwards, self.way_off_a_saddle()], 1)
        (of_silent, of_unresolved, of_weak), escape = self.probe_all(weak, ascents, gain)

        # A silent entry that still changes the likelihood has gone as far as it can.
        is_stopped = (of_silent.change != 0).any(1)
        is_far = xp.abs(of_unresolved.distance) > self.eps**-0.5
        is_one_sided = _is_one_sided((of_unresolved.change != 0) & ~is_far)
        is_real = self.falls_as_predicted(of_weak, curvature, turn)
        is_weak_boundary = is_weak & _is_one_sided(of_weak.change != 0)
        is_ridge = is_weak & ~is_real & ~is_weak_boundary

        # Then, among the directions that are left, find those that head for a boundary.
        subspace, curvature = self.keep(resolved, curvature, turn, ~is_ridge & ~is_weak_boundary)
        gain, step, _ = self.newton_step(subspace, curvature)
        turn, is_shrunk, shrunk = self.shrinking(subspace, curvature, step)
        regular, curvature = self.keep(subspace, curvature, turn, ~is_shrunk)

        flat = [hidden, self.only(~is_one_sided, unresolved), self.only(is_ridge, weak)]
        idle_entries = xp.diag(xp.where(~is_stopped, self.silent_units**2, 0))
        one_sided = [self.only(is_one_sided, unresolved), self.only(is_weak_boundary, weak)]
        stopped_entries = xp.diag(xp.where(is_stopped, self.silent_units**2, 0))
        # What is flat on one side has an infinite variance, for which 1/√ε stands in.
        endless = self.outer_of_units(xp.concatenate(one_sided, 1)) + stopped_entries
        return Examination(
            regular=regular,
            curvature=curvature,
            unidentified=self.outer_of_units(xp.concatenate(flat, 1)) + idle_entries,
            boundary=shrunk @ shrunk.T + endless / self.eps**0.5,
            scale=directions.scale,
            n_parameters=directions.rank + is_stopped.sum() + is_one_sided.sum() - is_ridge.sum(),
            gain=gain,
            rounding=self.rounding.of_value,
            escape=escape,
            imprecise=(is_far & (~is_one_sided[:, None] | (of_unresolved.change > 0))).any(),
        )


def examine(
    likelihood: Likelihood, expansion: LikelihoodExpansion, free: Tensor, exact: bool = True
) -> Examination:
    """Examine the θ of an expansion, with the entries that are not `free` held.

    Unless `exact`, the information stands in for the law's curvature.
    """
    backend, xp = likelihood.backend, likelihood.backend.xp
    directions, hidden = identified_directions(likelihood, expansion, free)
    resolved, identity = directions.resolved, expansion.identity()
    rounding = rounding_at(
        expansion.value, expansion.theta, directions.scale, likelihood.sample, backend
    )
    bend = expansion.bend(resolved.basis)
    of_law = expansion.law_curvature(resolved.basis) + resolved.padding if exact else identity
    curvature = bend + of_law
    root = backend.inverse_root(curvature)
    # An inverse root is finite only for a matrix that is positive definite.
    is_ordinary = (
        (directions.rank == free.sum())
        & xp.isfinite(root).all()
        & xp.isfinite(backend.inverse_root(2 * identity - bend)).all()  # a bend below 2
        & ~xp.asarray(expansion.lacks_information)
    )

    def ordinary() -> Examination:
        zeros = 0 * identity
        return Examination(
            regular=resolved,
            curvature=curvature,
            unidentified=zeros,
            boundary=zeros,
            scale=directions.scale,
            n_parameters=directions.rank,
            gain=((root @ (expansion.gradient @ resolved.basis)) ** 2).sum() / 2,
            rounding=rounding.of_value,
            escape=zeros[0],
            imprecise=xp.asarray(False),
        )

    examiner = _Examiner(likelihood, expansion, directions, rounding)
    findings = backend.cond(is_ordinary, ordinary, lambda: examiner.run(curvature, hidden))
    return findings._replace(imprecise=findings.imprecise | (rounding.of_theta > _COARSEST_THETA))
