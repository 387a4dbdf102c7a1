"""Confidence limits for θ's entries, or for any function g of θ: Wald's, and the profile's.

Wald's limits are the estimate ± z standard errors. The rest of this file is about the profile.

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
from tbfa_jax.custom.functions import MethodCall
from tbfa_jax.custom.likelihood import first_stage
from tbfa_jax.custom.messages import explain_errors, require_a_maximum
from tbfa_jax.custom.model_fit import MAX_ITER, TOL, FitTask, fit_model, terrain_of
from tbfa_jax.custom.setting import Setting, as_jax_arrays
from tbfa_jax.custom.standard_errors import CovarianceProblem, covariance_problem, spread_of
from tbfa_jax.data.messages import warn
from tbfa_jax.inference.dependence import cluster_df
from tbfa_jax.inference.intervals import t_quantile
from tbfa_jax.numerics.backends import TRACED, Backend, Tensor
from tbfa_jax.runtime.closures import Closure
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import lane_by_lane
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.runtime.trees import PyTree, is_concrete

_STIFFNESS = 400.0  # the penalty's curvature per squared distance; a fit then falls 1% short
_GROWTH, _MOST_GROWTHS = 4.0, 12  # of the distance, before a limit counts as infinite
_MOST_FITS = 40  # for one limit
_STALLED = 0.3  # of the way to the target: a fit that falls so short has met the end of g's range
_ZERO = 1e-4  # of what it fell short by: that end is then zero, as for a variance


class ProfileTask(NamedTuple):
    """The limits that are asked for, as a pytree whose vectors, (K,), have an entry per value."""

    task: FitTask  # the fit, which starts at the maximum
    of: Closure | None  # g, or None for θ itself
    wanted: Tensor  # a mask
    cutoffs: Tensor  # of r
    first_distances: Tensor  # from the estimate, where the limits are thought to lie


class _ProfilePoint(NamedTuple):
    """How far the likelihood has fallen, with one value of g pulled towards a target."""

    distance: Tensor  # of the target from the estimate
    root: Tensor  # r


class _LimitBracket(NamedTuple):
    """The state of the search for one limit, which lies between `inside` and `outside`."""

    theta: Tensor  # of the fit at `inside`, from which the next one starts
    inside: _ProfilePoint
    outside: _ProfilePoint  # at an infinite distance until one is found
    latest: _ProfilePoint
    target: Tensor  # the next distance
    limit: Tensor
    done: Tensor
    count: Tensor  # of fits


def _chosen_value(of: Closure | None, chosen: Array, theta: Array) -> Array:
    """Return the one value of g that a mask chooses. With a mask, all values share a program."""
    return jnp.where(chosen, theta if of is None else of(theta), 0).sum()


def _pull(value: Partial, target: Array, distance: Array, theta: Array) -> Array:
    """Return the penalty that pulls `value(theta)` to a target so far from the estimate."""
    return _STIFFNESS / 2 * ((value(theta) - target) / distance) ** 2


def _next_distance(
    bracket: _LimitBracket, point: _ProfilePoint, cutoff: Tensor, backend: Backend
) -> Tensor:
    """Follow the secant through the latest point and this one. If it leaves the bracket, bisect."""
    xp, low, high = backend.xp, bracket.inside.distance, bracket.outside.distance
    slope = (point.root - bracket.latest.root) / (point.distance - bracket.latest.distance)
    secant = point.distance + (cutoff - point.root) / slope
    farthest = xp.where(high < xp.inf, high, _GROWTH * low)
    otherwise = xp.where(high < xp.inf, (low + high) / 2, farthest)
    return xp.where((secant > low) & (secant < farthest), secant, otherwise)


def _limit(profile: ProfileTask, number: Tensor, sign: Tensor, backend: Backend) -> Tensor:
    """Return a value's lower limit for a sign of −1, or its upper one. A failed fit gives NaN."""
    xp, task, cutoff = backend.xp, profile.task, profile.cutoffs[number]
    value = Partial(_chosen_value, profile.of, xp.arange(len(profile.wanted)) == number)
    estimate = backend.receive(first_stage.evaluate(value, task.start))
    maximum = terrain_of(task, backend).value(task.start)
    zero = xp.zeros_like(estimate)
    tolerance = xp.maximum(1e-4, 4 * xp.finfo(zero.dtype).eps * xp.abs(maximum))

    def advance(bracket: _LimitBracket) -> _LimitBracket:
        distance = bracket.target
        penalty = Partial(_pull, value, estimate + sign * distance, distance)
        pulled = task.objective._replace(penalty=penalty)
        fit = fit_model(task._replace(objective=pulled, start=bracket.theta), backend)
        reached = backend.receive(first_stage.evaluate(value, fit.theta))
        point = _ProfilePoint(distance, xp.sqrt(2 * xp.maximum(maximum - fit.log_likelihood, 0)))
        shortfall = distance - sign * (reached - estimate)

        # Any θ within the cutoff is in the confidence region, whether or not it is a maximum.
        is_inside = point.root < cutoff
        at_cutoff = xp.abs(point.root - cutoff) < tolerance
        stalled = is_inside & (shortfall > _STALLED * distance)
        is_open = bracket.outside.distance == xp.inf
        endless = is_inside & is_open & (bracket.count >= _MOST_GROWTHS)

        end_of_range = sign * xp.inf
        if profile.of is not None:
            end_of_range = xp.where(xp.abs(reached) < _ZERO * shortfall, 0, reached)
        limit = xp.where(at_cutoff & fit.converged, reached, xp.nan)
        limit = xp.where(stalled, end_of_range, xp.where(endless, sign * xp.inf, limit))

        inside, outside, theta = backend.cond(
            is_inside,
            lambda: (point, bracket.outside, fit.theta),
            lambda: (bracket.inside, point, bracket.theta),
        )
        narrowed = bracket._replace(theta=theta, inside=inside, outside=outside)
        return narrowed._replace(
            latest=point,
            target=_next_distance(narrowed, point, cutoff, backend),
            limit=limit,
            done=at_cutoff | stalled | endless | xp.isnan(point.root),
            count=bracket.count + 1,
        )

    def is_unfinished(bracket: _LimitBracket) -> Tensor:
        return ~bracket.done & (bracket.count < _MOST_FITS)

    at_estimate = _ProfilePoint(zero, zero)
    first = _LimitBracket(
        theta=task.start,
        inside=at_estimate,
        outside=_ProfilePoint(zero + xp.inf, zero),
        latest=at_estimate,
        target=profile.first_distances[number],
        limit=zero,
        done=xp.asarray(False),
        count=xp.int32(0),
    )
    return backend.while_loop(is_unfinished, advance, first).limit


def _limits(profile: ProfileTask, backend: Backend) -> Tensor:
    """Return the lower and the upper limits, (2, K), with NaN where none is wanted."""
    xp, dtype = backend.xp, profile.task.start.dtype
    # Places 2k and 2k + 1 are the two limits of value k. Shapes are fixed under `jit`, so the
    # places that are wanted go to the front of a queue, and the loop ends after them.
    wanted = xp.repeat(profile.wanted, 2)
    queue, places = xp.argsort(~wanted), xp.arange(len(wanted))

    def advance(state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        turn, limits = state
        place = queue[turn]
        number, sign = place // 2, (2 * (place % 2) - 1).astype(dtype)
        limit = _limit(profile, number, sign, backend)
        return turn + 1, xp.where(places == place, limit, limits)

    first = xp.int32(0), xp.full(len(wanted), xp.nan, dtype)
    _, limits = backend.while_loop(lambda state: state[0] < wanted.sum(), advance, first)
    return limits.reshape(-1, 2).T


@compiled()
def _traced_limits(profile: ProfileTask) -> Array:
    return lane_by_lane(lambda profile: _limits(profile, TRACED))(jax.lax.stop_gradient(profile))


def _run_profile(profile: ProfileTask, backend: Backend) -> Tensor:
    """Return `_limits`, from one program or from the host."""
    if backend is TRACED:
        return _traced_limits(profile)
    with np.errstate(all="ignore"):
        return _limits(profile, backend)


def _quantile(problem: CovarianceProblem, level: float) -> float:
    """Return the normal quantile, or with clusters that of t on their number less one."""
    dependence = problem.request.dependence
    if dependence.clusters is None or not is_concrete(dependence):
        return float(scipy.special.ndtri((1 + level) / 2))
    return float(t_quantile(level, cluster_df(dependence)))


def _profile_limits(
    problem: CovarianceProblem, wanted: np.ndarray, level: float, setting: Setting
) -> Tensor:
    """Return the profile likelihood's limits, (2, K), and warn of those that were not found.

    For a sandwich, the cutoff grows by the ratio of its standard error to the observed one.
    """
    xp, request = setting.backend.xp, problem.request
    if request.objective.penalty is not None:
        raise ValueError("A profile interval needs a likelihood, and so takes no penalty.")
    observed = spread_of(problem._replace(kind="observed"), setting)
    require_a_maximum(observed)
    errors = observed.errors()
    cutoffs = xp.full_like(errors, _quantile(problem, level))
    if problem.kind == "sandwich":
        ratios = spread_of(problem, setting).errors() / xp.where(errors > 0, errors, xp.nan)
        cutoffs *= xp.where(errors > 0, ratios, 1)
    # The search starts at Wald's limit. On a boundary there is none, so any distance has to do.
    distances = xp.where(errors > 0, cutoffs * errors, xp.maximum(xp.abs(observed.values), 1))
    constant = errors == 0  # as a fixed entry is
    sought = wanted & ~constant & xp.isfinite(cutoffs) & (observed.gain <= MOST_GAIN)
    tol = xp.asarray(TOL, errors.dtype)
    task = FitTask(request.objective, request.theta, request.free, tol, np.int32(MAX_ITER))
    profile = ProfileTask(task, request.of, sought, cutoffs, distances)
    with heartbeat("profiling the likelihood", show=is_concrete(task)):
        limits = _run_profile(profile, setting.backend)
    limits = xp.where(constant[None], observed.values[None], limits)
    if is_concrete(limits):
        failed = wanted & np.isnan(limits).any(0)
        if failed.any():
            names = problem.layout.describe(failed)
            warn(f"The profile gave no limit for {names}: a refit failed.")
    return limits


def _wald_limits(
    problem: CovarianceProblem, wanted: np.ndarray, level: float, setting: Setting
) -> Tensor:
    """Return Wald's limits, (2, K), and warn of the wanted values that have no standard error."""
    spread = spread_of(problem, setting)
    of_wanted = spread._replace(
        unidentified=spread.unidentified & wanted,
        at_boundary=spread.at_boundary & wanted,
        alone=spread.alone & wanted,
    )
    explain_errors(of_wanted, problem.layout, problem.request.dependence)
    margins = _quantile(problem, level) * spread.errors()
    return setting.backend.xp.stack([spread.values - margins, spread.values + margins])


def confidence_intervals(
    call: MethodCall,
    kind: str,
    level: float,
    method: str,
    only: Sequence[str] | None,
    setting: Setting,
) -> tuple[PyTree, PyTree]:
    """Return the lower and the upper confidence limits, as pytrees with NaN outside `only`."""
    xp = setting.backend.xp
    problem = covariance_problem(call, kind, setting)
    names = problem.layout.names()
    rows = rows_in_order([only] if isinstance(only, str) else only, names, "only")
    wanted = np.isin(np.arange(len(names)), rows)
    find_limits = _profile_limits if method == "profile" else _wald_limits
    limits = find_limits(problem, wanted, level, setting)
    trees = [problem.layout.tree(xp.where(wanted, ends, xp.nan)) for ends in limits]
    low, high = jax.tree.map(lambda leaf: as_jax_arrays(leaf, problem.result_type), trees)
    return low, high
