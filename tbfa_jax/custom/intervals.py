"""The work behind `Model.confidence_intervals`.

Confidence limits from the profile likelihood, of θ's entries or of any function g of it.

A stiff penalty pulls one value of g towards a target, and all of θ is fitted again. Wherever that
fit ends, it is the maximum for the value of g that it has reached, and so a point of the profile.
This needs no derivative at the estimate, so it serves an estimate on a boundary too. The limit is
where r = √(2(ℓ̂ − ℓ)) reaches the normal quantile. It is bracketed, and then found by secants.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.tree_util import Partial

from tbfa_jax.checks.order import rows_in_order
from tbfa_jax.custom.covariance import MOST_GAIN
from tbfa_jax.custom.likelihood import first_stage
from tbfa_jax.custom.messages import explain_errors, require_a_maximum
from tbfa_jax.custom.methods import MAX_ITER, Question, Stated, pose, spread_of
from tbfa_jax.custom.model_fit import TOL, Task, fit_model, terrain_of
from tbfa_jax.custom.setting import Setting, delivered
from tbfa_jax.data.messages import warn
from tbfa_jax.inference.dependence import cluster_df
from tbfa_jax.inference.intervals import t_quantile
from tbfa_jax.numerics.backends import TRACED, Backend, Tensor
from tbfa_jax.runtime.closures import Closure
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import lane_by_lane
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.runtime.trees import PyTree, is_concrete
from tbfa_jax.solver.result import Status

_STIFFNESS = 400.0  # the penalty's curvature per squared distance; a fit then falls 1% short
_GROWTH, _MOST_GROWTHS = 4.0, 12  # of the distance, before a limit counts as infinite
_MOST_FITS = 40  # for one limit
_STALLED = 0.3  # of the way to the target: a fit that falls so short has met the end of g's range
_ZERO = 1e-4  # of what it fell short by: that end is then zero, as for a variance


class Profile(NamedTuple):
    """The limits that are asked for, as a pytree whose vectors have an entry per value of g."""

    task: Task  # which starts at the maximum
    of: Closure | None  # g, or None for θ itself
    wanted: Tensor  # a mask
    cutoffs: Tensor  # of r
    first_distances: Tensor  # from the estimate, where the limits are thought to lie


class _Point(NamedTuple):
    distance: Tensor  # of the target from the estimate
    root: Tensor  # r


class _Bracket(NamedTuple):
    theta: Tensor  # of the fit at `inside`
    inside: _Point
    outside: _Point  # at an infinite distance until one is found
    last: _Point
    target: Tensor  # the next distance
    limit: Tensor
    done: Tensor
    count: Tensor


def _value(of: Closure | None, chosen: Array, theta: Array) -> Array:
    return jnp.where(chosen, theta if of is None else of(theta), 0).sum()


def _pull(value: Partial, target: Array, distance: Array, theta: Array) -> Array:
    return _STIFFNESS / 2 * ((value(theta) - target) / distance) ** 2


def _next_distance(last: _Bracket, here: _Point, cutoff: Tensor, backend: Backend) -> Tensor:
    """Follow the secant through the last two points, as far as it stays in the bracket."""
    xp, low, high = backend.xp, last.inside.distance, last.outside.distance
    slope = (here.root - last.last.root) / (here.distance - last.last.distance)
    secant = here.distance + (cutoff - here.root) / slope
    farthest = xp.where(high < xp.inf, high, _GROWTH * low)
    otherwise = xp.where(high < xp.inf, (low + high) / 2, farthest)
    return xp.where((secant > low) & (secant < farthest), secant, otherwise)


def _limit(profile: Profile, number: Tensor, sign: Tensor, backend: Backend) -> Tensor:
    """Return one limit of one value. It is NaN if the fit at it did not converge."""
    xp, task, cutoff = backend.xp, profile.task, profile.cutoffs[number]
    value = Partial(_value, profile.of, xp.arange(len(profile.wanted)) == number)
    estimate = backend.receive(first_stage.evaluate(value, task.start))
    maximum, zero = terrain_of(task, backend).value(task.start), xp.zeros_like(estimate)
    tolerance = xp.maximum(1e-4, 4 * xp.finfo(zero.dtype).eps * xp.abs(maximum))

    def advance(last: _Bracket) -> _Bracket:
        penalty = Partial(_pull, value, estimate + sign * last.target, last.target)
        pulled = task._replace(objective=task.objective._replace(penalty=penalty), start=last.theta)
        fit = fit_model(pulled, backend)
        reached = backend.receive(first_stage.evaluate(value, fit.theta))
        here = _Point(last.target, xp.sqrt(2 * xp.maximum(maximum - fit.log_likelihood, 0)))
        short = last.target - sign * (reached - estimate)
        # Any θ within the cutoff is in the confidence region, whether or not it is a maximum.
        is_inside = here.root < cutoff
        found = xp.abs(here.root - cutoff) < tolerance
        stalled = is_inside & (short > _STALLED * last.target)
        endless = is_inside & (last.outside.distance == xp.inf) & (last.count >= _MOST_GROWTHS)
        end_of_range = sign * xp.inf
        if profile.of is not None:
            end_of_range = xp.where(xp.abs(reached) < _ZERO * short, 0, reached)
        limit = xp.where(found & (fit.status == int(Status.CONVERGED)), reached, xp.nan)
        inside, outside, theta = backend.cond(
            is_inside,
            lambda: (here, last.outside, fit.theta),
            lambda: (last.inside, here, last.theta),
        )
        bracket = last._replace(inside=inside, outside=outside)
        return _Bracket(
            theta,
            inside,
            outside,
            here,
            target=_next_distance(bracket, here, cutoff, backend),
            limit=xp.where(stalled, end_of_range, xp.where(endless, sign * xp.inf, limit)),
            done=found | stalled | endless | xp.isnan(here.root),
            count=last.count + 1,
        )

    origin, nowhere = _Point(zero, zero), _Point(zero + xp.inf, zero)
    target, no = profile.first_distances[number], xp.asarray(False)
    first = _Bracket(task.start, origin, nowhere, origin, target, zero, no, xp.int32(0))
    return backend.while_loop(lambda at: ~at.done & (at.count < _MOST_FITS), advance, first).limit


def _limits(profile: Profile, backend: Backend) -> Tensor:
    xp, dtype = backend.xp, profile.task.start.dtype
    wanted = xp.repeat(profile.wanted, 2)
    queue, places = xp.argsort(~wanted), xp.arange(len(wanted))

    def advance(state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        turn, limits = state
        place = queue[turn]
        limit = _limit(profile, place // 2, (2 * (place % 2) - 1).astype(dtype), backend)
        return turn + 1, xp.where(places == place, limit, limits)

    first = xp.int32(0), xp.full(len(wanted), xp.nan, dtype)
    limits = backend.while_loop(lambda state: state[0] < wanted.sum(), advance, first)[1]
    return limits.reshape(-1, 2).T


@compiled()
def _traced_limits(profile: Profile) -> Array:
    return lane_by_lane(lambda one: _limits(one, TRACED))(jax.lax.stop_gradient(profile))


def profile_limits(profile: Profile, backend: Backend) -> Tensor:
    """Return the lower and the upper limits, (2, K), with NaN where none is wanted."""
    if backend is TRACED:
        return _traced_limits(profile)
    with np.errstate(all="ignore"):
        return _limits(profile, backend)


def _quantile(question: Question, level: float) -> float:
    """Return the normal quantile, or with clusters that of t on their number less one."""
    dependence = question.request.dependence
    if dependence.clusters is None or not is_concrete(dependence):
        return float(scipy.special.ndtri((1 + level) / 2))
    return float(t_quantile(level, cluster_df(dependence)))


def _by_profile(question: Question, wanted: np.ndarray, level: float, setting: Setting) -> Tensor:
    """With the sandwich, the cutoff grows by as much as that exceeds the observed error."""
    xp, request = setting.backend.xp, question.request
    if request.objective.penalty is not None:
        raise ValueError("A profile interval needs a likelihood, and so takes no penalty.")
    observed = spread_of(question._replace(kind="observed"), setting)
    require_a_maximum(observed)
    errors = observed.errors()
    cutoffs = xp.full_like(errors, _quantile(question, level))
    if question.kind == "sandwich":
        ratios = spread_of(question, setting).errors() / xp.where(errors > 0, errors, xp.nan)
        cutoffs *= xp.where(errors > 0, ratios, 1)
    distances = xp.where(errors > 0, cutoffs * errors, xp.maximum(xp.abs(observed.values), 1))
    constant = errors == 0  # as a fixed entry is
    sought = wanted & ~constant & xp.isfinite(cutoffs) & (observed.gain <= MOST_GAIN)
    tol = xp.asarray(TOL, errors.dtype)
    task = Task(request.objective, request.theta, request.free, tol, np.int32(MAX_ITER))
    with heartbeat("profiling the likelihood", show=is_concrete(task)):
        limits = profile_limits(
            Profile(task, request.of, sought, cutoffs, distances), setting.backend
        )
    limits = xp.where(constant[None], observed.values[None], limits)
    if is_concrete(limits) and (failed := wanted & np.isnan(limits).any(0)).any():
        warn(f"The profile gave no limit for {question.layout.describe(failed)}: a refit failed.")
    return limits


def confidence_intervals(
    stated: Stated, level: float, method: str, only: Sequence[str] | None, setting: Setting
) -> tuple[PyTree, PyTree]:
    """Return the lower and the upper limits, as pytrees."""
    xp, question = setting.backend.xp, pose(stated, setting)
    names = question.layout.names()
    rows = rows_in_order([only] if isinstance(only, str) else only, names, "only")
    wanted = np.isin(np.arange(len(names)), rows)
    if method == "profile":
        limits = _by_profile(question, wanted, level, setting)
    else:
        spread = spread_of(question, setting)
        masks = ("unidentified", "at_boundary", "alone")
        shown = spread._replace(**{name: getattr(spread, name) & wanted for name in masks})
        explain_errors(shown, question.layout, question.request.dependence)
        margins = _quantile(question, level) * spread.errors()
        limits = xp.stack([spread.values - margins, spread.values + margins])
    trees = [question.layout.tree(xp.where(wanted, ends, xp.nan)) for ends in limits]
    low, high = jax.tree.map(lambda leaf: delivered(leaf, question.dtype), trees)
    return low, high
