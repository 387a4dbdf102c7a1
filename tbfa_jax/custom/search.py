"""Maximise a user's model by Newton's method in a trust region.

It is Algorithm 4.1 of Nocedal and Wright, Numerical Optimization (2nd edition, 2006), with their
Algorithm 7.2 for the subproblem. `terrain` supplies each quadratic model, in coordinates where the
region is a ball and a unit is one standard error. docs/algorithm.md has the reasons.

The search has up to three *stages*, each of which frees more entries: those that change only the
mean, those that change a scatter, and those that change ν. From a rough start the mean moves first,
or a factor would take up its error. ν moves last, or heavy tails would take up that of the scale.
The *role* of an entry of the parameter vector θ is the stage from which it moves: `MEAN`, `SCATTER`
or `TAILS`, which are rising integers.

A *gain* is a rise of the log-likelihood less any penalty. A *scoring* step is Fisher's, which takes
the information for the curvature. The *nudge* is a small, irregular move that leaves a saddle.
"""

from typing import NamedTuple

from tbfa_jax.custom.likelihood.expansion import TAILS
from tbfa_jax.custom.terrain import Quadratic, StepRequest, Terrain, Verdict
from tbfa_jax.numerics.backends import Backend, Tensor
from tbfa_jax.numerics.conjugate_gradients import TrustRegionStep, steihaug

# The shares of its predicted gain that a step needs to be taken, to keep the radius, to widen it.
_ACCEPTED, _POOR, _GOOD = 0.1, 0.25, 0.75
_NARROWER, _WIDER = 0.25, 3.0  # the factors by which the region changes
_MOST_TRIALS = 30  # of one step, which narrow the region by 1e18
_WELL_PREDICTED = 0.6  # a gain is well predicted if actual/predicted is within this of 1
# Gains per observation with which an early stage is done: if they were well predicted, and if not.
_MODEST_GAIN, _SLIGHT_GAIN = 1.0, 0.01
_MOST_UNVERIFIED = 3  # steps in a row whose gain is lost in rounding


class Search(NamedTuple):
    """The state between two steps."""

    theta: Tensor
    radius: Tensor  # infinite at the start of a stage
    stage: Tensor  # the last of the roles `MEAN`, `SCATTER` and `TAILS` that may move
    trusts_scoring: Tensor  # whether the previous step gained about what was predicted
    unverified: Tensor  # the number of steps in a row whose gain was lost in rounding
    n_iter: Tensor
    arrived: Tensor  # Newton's whole step gained less than the tolerance
    stopped: Tensor  # that, or no step gains any more
    invalid: Tensor  # the start has no finite value or derivatives


class _Trial(NamedTuple):
    """A step that was tried, and how it turned out."""

    step: TrustRegionStep
    theta: Tensor  # where it leads
    ratio: Tensor  # of the actual to the predicted gain
    radius: Tensor  # for the next trial or step
    count: Tensor


def _next_radius(radius: Tensor, step: TrustRegionStep, ratio: Tensor, backend: Backend) -> Tensor:
    """Narrow the region after a poor step, and widen it after a good one that reached its edge."""
    xp = backend.xp
    length = xp.linalg.norm(step.step)
    widened = xp.where((ratio > _GOOD) & ~step.inside, _WIDER * radius, radius)
    return xp.where(ratio < _POOR, _NARROWER * length, widened)


def _try_steps(terrain: Terrain, model: Quadratic, theta: Tensor, radius: Tensor) -> _Trial:
    """Narrow the region until a step gains enough of what the model predicts.

    A stage begins with an infinite radius, for which the length of the scoring step is taken. Its
    first step also carries the nudge, if it gains enough to pay for that.
    """
    backend, xp, n = terrain.backend, terrain.backend.xp, terrain.n_obs
    begins = radius == xp.inf
    radius = xp.where(begins, xp.sqrt(xp.maximum(model.slope @ model.slope, n)), radius)

    def attempt(previous: _Trial) -> _Trial:
        step = steihaug(model.times_curvature, model.slope, previous.radius, backend)
        nudged = begins & (step.predicted_gain > _MODEST_GAIN * n)
        moved = theta + model.to_theta(step.step) + xp.where(nudged, model.nudge, 0)
        gain = terrain.value(moved) - model.value
        # With the rounding added to both, a step too small to verify counts as predicted.
        ratio = (gain + model.rounding) / (step.predicted_gain + model.rounding)
        ratio = xp.where(xp.isfinite(ratio), ratio, 0)
        next_radius = _next_radius(previous.radius, step, ratio, backend)
        return _Trial(step, moved, ratio, next_radius, previous.count + 1)

    def is_refused(trial: _Trial) -> Tensor:
        return (trial.ratio < _ACCEPTED) & (trial.count < _MOST_TRIALS) & model.is_finite

    zero = xp.zeros_like(radius)
    no_step = TrustRegionStep(xp.zeros_like(model.slope), zero, xp.asarray(False))
    untried = _Trial(no_step, theta, ratio=zero, radius=radius, count=xp.int32(0))
    return backend.while_loop(is_refused, attempt, untried)


def _step(terrain: Terrain, roles: Tensor, tol: Tensor, search: Search) -> Search:
    """Take one step, and decide whether the stage or the search is done."""
    xp, n = terrain.backend.xp, terrain.n_obs
    moving = terrain.free & (roles <= search.stage)
    request = StepRequest(moving, search.stage, search.trusts_scoring, tol)
    model = terrain.quadratic(search.theta, request)
    trial = _try_steps(terrain, model, search.theta, search.radius)
    accepted, gain = trial.ratio >= _ACCEPTED, trial.step.predicted_gain
    well_predicted = xp.abs(trial.ratio - 1) < _WELL_PREDICTED

    # An early stage need only come near its maximum.
    is_final = search.stage == TAILS
    stage_is_done = ~is_final & (gain < n * xp.where(well_predicted, _MODEST_GAIN, _SLIGHT_GAIN))
    next_stage = xp.where(roles > search.stage, roles, TAILS).min()

    # The final stage goes on until a whole step gains next to nothing, or none can be found.
    is_negligible = gain < xp.maximum(tol, model.rounding / 100)
    arrived = is_final & accepted & trial.step.inside & is_negligible
    unverified = xp.where(is_final & (gain < model.rounding), search.unverified + 1, 0)
    is_stuck = is_final & (~accepted | (unverified >= _MOST_UNVERIFIED))
    return Search(
        theta=xp.where(accepted, trial.theta, search.theta),
        radius=xp.where(stage_is_done, xp.inf, trial.radius),
        stage=xp.where(stage_is_done, next_stage, search.stage),
        trusts_scoring=stage_is_done | well_predicted,
        unverified=unverified,
        n_iter=search.n_iter + model.is_finite.astype("int32"),
        arrived=arrived,
        stopped=arrived | ~model.is_finite | is_stuck,
        invalid=~model.is_finite & (search.n_iter == 0),
    )


class _Round(NamedTuple):
    """A search that has run until it stopped, and the verdict on that point."""

    search: Search
    verdict: Verdict
    goes_on: Tensor  # whether the verdict had a move that gains, which `search` has then made


def maximise(
    terrain: Terrain, start: Tensor, tol: Tensor, max_iter: Tensor
) -> tuple[Search, Verdict]:
    """Search until no step gains, and examine that point. If a move gains after all, go on from it.

    Return the state at the end, and the verdict on it.
    """
    backend, xp = terrain.backend, terrain.backend.xp
    roles = terrain.roles(start)
    no, zero = xp.asarray(False), xp.int32(0)

    def fresh(theta: Tensor, stage: Tensor, n_iter: Tensor) -> Search:
        return Search(
            theta=theta,
            radius=xp.asarray(xp.inf, start.dtype),
            stage=xp.asarray(stage, "int32"),
            trusts_scoring=~no,
            unverified=zero,
            n_iter=n_iter,
            arrived=no,
            stopped=no,
            invalid=no,
        )

    def search_and_examine(previous: _Round) -> _Round:
        end = backend.while_loop(
            lambda search: ~search.stopped & (search.n_iter < max_iter),
            lambda search: _step(terrain, roles, tol, search),
            previous.search,
        )
        verdict = terrain.examine(end.theta, end.arrived, tol)
        goes_on = (verdict.escape != 0).any() & (end.n_iter < max_iter) & ~end.invalid
        escaped = fresh(end.theta + verdict.escape, TAILS, end.n_iter + 1)
        return _Round(backend.cond(goes_on, lambda: escaped, lambda: end), verdict, goes_on)

    no_verdict = Verdict(no, no, zero, xp.zeros_like(start))
    first = _Round(fresh(start, roles.min(), zero), no_verdict, goes_on=~no)
    final = backend.while_loop(lambda state: state.goes_on, search_and_examine, first)
    return final.search, final.verdict
