"""Maximise a user's model by Newton's method in a trust region.

It is Algorithm 4.1 of Nocedal and Wright, Numerical Optimization (2nd edition, 2006), with their
Algorithm 7.2 for the subproblem. `terrain` supplies each quadratic model, in coordinates where the
region is a ball and a unit is one standard error. docs/algorithm.md has the reasons.
"""

from typing import NamedTuple

from tbfa_jax.custom.likelihood.expansion import TAILS
from tbfa_jax.custom.terrain import Quadratic, Stance, Terrain, Verdict
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.numerics.conjugate_gradients import Step, steihaug

# Of the predicted gain: to take a step, not to narrow the region, and to widen it.
_ACCEPTED, _POOR, _GOOD = 0.1, 0.25, 0.75
_NARROWER, _WIDER = 0.25, 3.0
_MOST_TRIALS = 30  # of one step, which narrow the region by 1e18
_WELL_PREDICTED = 0.6  # how far from 1 the ratio of the actual to the predicted gain may then be
# Gains per observation with which an early stage is done: if they were well predicted, and if not.
_MODEST_GAIN, _SLIGHT_GAIN = 1.0, 0.01
_MOST_UNVERIFIED = 3  # steps in a row whose gain is lost in rounding


class Search(NamedTuple):
    """The state between two steps."""

    theta: Tensor
    radius: Tensor  # infinite at the start of a stage
    stage: Tensor  # the last of the roles `MEAN`, `SCATTER` and `TAILS` that may move
    trusts_scoring: Tensor
    unverified: Tensor
    n_iter: Tensor
    arrived: Tensor  # Newton's whole step gained less than the tolerance
    stopped: Tensor  # that, or no step gains any more
    invalid: Tensor  # the start has no finite value or derivatives


class _Trial(NamedTuple):
    step: Step
    theta: Tensor
    ratio: Tensor  # of the actual to the predicted gain
    radius: Tensor  # for the next trial or step
    count: Tensor


def _try_steps(terrain: Terrain, model: Quadratic, theta: Tensor, radius: Tensor) -> _Trial:
    """Narrow the region until a step gains enough of what the model predicts.

    A stage begins with an infinite radius, for which the length of the scoring step is taken. Its
    first step also carries the nudge, if it gains enough to pay for that.
    """
    backend, xp, n = terrain.backend, terrain.backend.xp, terrain.n_obs
    begins = radius == xp.inf
    radius = xp.where(begins, xp.sqrt(xp.maximum(model.slope @ model.slope, n)), radius)

    def attempt(last: _Trial) -> _Trial:
        step = steihaug(model.times_curvature, model.slope, last.radius, backend)
        nudged = begins & (step.predicted_gain > _MODEST_GAIN * n)
        moved = theta + model.to_theta(step.step) + xp.where(nudged, model.nudge, 0)
        gain = terrain.value(moved) - model.value
        # With the rounding added to both, a step too small to verify counts as predicted.
        ratio = (gain + model.rounding) / (step.predicted_gain + model.rounding)
        ratio, length = xp.where(xp.isfinite(ratio), ratio, 0), xp.linalg.norm(step.step)
        widened = xp.where((ratio > _GOOD) & ~step.inside, _WIDER * last.radius, last.radius)
        return _Trial(
            step, moved, ratio, xp.where(ratio < _POOR, _NARROWER * length, widened), last.count + 1
        )

    def is_refused(last: _Trial) -> Tensor:
        return (last.ratio < _ACCEPTED) & (last.count < _MOST_TRIALS) & model.is_finite

    zero = xp.zeros_like(radius)
    no_step = Step(xp.zeros_like(model.slope), zero, xp.asarray(False))
    return backend.while_loop(
        is_refused, attempt, _Trial(no_step, theta, zero, radius, xp.int32(0))
    )


def _step(terrain: Terrain, roles: Tensor, tol: Tensor, last: Search) -> Search:
    """Take one step, and decide whether the stage or the search is done."""
    xp, n = terrain.backend.xp, terrain.n_obs
    stance = Stance(terrain.free & (roles <= last.stage), last.stage, last.trusts_scoring, tol)
    model = terrain.quadratic(last.theta, stance)
    trial = _try_steps(terrain, model, last.theta, last.radius)
    step, accepted, gain = trial.step, trial.ratio >= _ACCEPTED, trial.step.predicted_gain
    well_predicted = xp.abs(trial.ratio - 1) < _WELL_PREDICTED

    is_final = last.stage == TAILS
    stage_is_done = ~is_final & (gain < n * xp.where(well_predicted, _MODEST_GAIN, _SLIGHT_GAIN))
    next_stage = xp.where(roles > last.stage, roles, TAILS).min()
    arrived = is_final & accepted & step.inside & (gain < xp.maximum(tol, model.rounding / 100))
    unverified = xp.where(is_final & (gain < model.rounding), last.unverified + 1, 0)
    return Search(
        theta=xp.where(accepted, trial.theta, last.theta),
        radius=xp.where(stage_is_done, xp.inf, trial.radius),
        stage=xp.where(stage_is_done, next_stage, last.stage),
        trusts_scoring=stage_is_done | well_predicted,
        unverified=unverified,
        n_iter=last.n_iter + model.is_finite.astype("int32"),
        arrived=arrived,
        stopped=arrived
        | ~model.is_finite
        | is_final & (~accepted | (unverified >= _MOST_UNVERIFIED)),
        invalid=~model.is_finite & (last.n_iter == 0),
    )


def maximise(
    terrain: Terrain, start: Tensor, tol: Tensor, max_iter: Tensor
) -> tuple[Search, Verdict]:
    """Search until no step gains, and examine that point. If a move gains after all, go on from it.

    From a rough start the mean moves first, or a factor would take up its error. ν moves last, or
    heavy tails would take up the error of the scale.
    """
    backend, xp, roles = terrain.backend, terrain.backend.xp, terrain.roles(start)
    no, zero = xp.asarray(False), xp.int32(0)

    def fresh(theta: Tensor, stage: Tensor, n_iter: Tensor) -> Search:
        radius = xp.asarray(xp.inf, start.dtype)
        return Search(theta, radius, xp.asarray(stage, "int32"), ~no, zero, n_iter, no, no, no)

    def search_and_examine(state: tuple[Search, Verdict, Tensor]) -> tuple[Search, Verdict, Tensor]:
        end = backend.while_loop(
            lambda last: ~last.stopped & (last.n_iter < max_iter),
            lambda last: _step(terrain, roles, tol, last),
            state[0],
        )
        verdict = terrain.examine(end.theta, end.arrived, tol)
        goes_on = (verdict.escape != 0).any() & (end.n_iter < max_iter) & ~end.invalid
        escaped = fresh(end.theta + verdict.escape, TAILS, end.n_iter + 1)
        return backend.cond(goes_on, lambda: escaped, lambda: end), verdict, goes_on

    first = fresh(start, roles.min(), zero), Verdict(no, no, zero, xp.zeros_like(start)), ~no
    end, verdict, _ = backend.while_loop(lambda state: state[2], search_and_examine, first)
    return end, verdict
