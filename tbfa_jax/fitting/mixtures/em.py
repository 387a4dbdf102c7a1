"""The compiled EM algorithm of a mixture of K components.

An iteration gives each component one step of the solver's default method, with each observation's
weight multiplied by its *responsibility*: its probability of belonging to that component. Then the
proportions and the responsibilities are updated. Every start is a partition by k-means.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import xlogy

from tbfa_jax.fitting.mixtures.mixture_result import MixtureFit, MixtureStarts
from tbfa_jax.fitting.mixtures.partition import UNLABELLED, k_means, scaled_points, whitened_points
from tbfa_jax.fitting.options import DEFAULT_TOL
from tbfa_jax.model.density import Distances
from tbfa_jax.numerics.lowrank import Whitener
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import lane_by_lane
from tbfa_jax.runtime.trees import take
from tbfa_jax.solver.auto import INNER_TOLERANCE, auto_step
from tbfa_jax.solver.convergence import Assessment, Ending, assess, has_dependent_variables, iterate
from tbfa_jax.solver.e_step import IterationState, expect
from tbfa_jax.solver.problem import ArrangedSample, Controls, Plan, Problem, prepare
from tbfa_jax.solver.result import Status, best_index, is_sound, make_fit
from tbfa_jax.solver.start import cold_start
from tbfa_jax.solver.tails import maximise_tails

# A component needs this many observations: two fit any mean and give a singular scatter.
LEAST_MEMBERS = 2.5
# No weight may be exactly zero, which would tell the step that the distance is not needed.
_LEAST_RESPONSIBILITY = 1e-30
# A component has collapsed once its variances are below the sample's by ε to this power. Rounding
# stops them at about ε².
_SHRUNK = 1.5
# The fit to all the data only whitens them, so this tolerance per observation is enough.
_PILOT_TOL = 1e-2
# One run of k-means often splits the large group, and the tightest of four seldom does. Bounded
# points get one, which keeps the starts varied.
_K_MEANS_RUNS = 4
# Two starts share a maximum if they end within this many tolerances, plus rounding errors.
_SAME_MAXIMUM = 100


class _MixtureState(NamedTuple):
    """What one iteration hands to the next."""

    components: IterationState  # the solver's state, with a leading axis K
    log_proportions: Array  # (K,)
    responsibilities: Array  # (K, N), for the next step
    log_densities: Array  # of the mixture, (N,)


class _MixtureAssessment(NamedTuple):
    """The mixture as the solver's loop sees it, and which of its components have collapsed."""

    assessment: Assessment
    collapsed: Array  # (K,)


def _posterior(log_proportions: Array, distances: Distances, nu: Array) -> tuple[Array, Array]:
    """Return the responsibilities, (K, N), and the mixture's log-densities, (N,)."""
    log_joint = log_proportions[:, None] + jax.vmap(Distances.log_density)(distances, nu)
    return jax.nn.softmax(log_joint, 0), jax.nn.logsumexp(log_joint, 0)


def _with_common_nu(
    components: IterationState, weights: Array, controls: Controls
) -> IterationState:
    """Give all components the ν that best fits their K·N distances with these weights, (K, N)."""
    distances, nu = components.expectation.distances, components.params.nu
    pooled = Distances._make(
        jnp.broadcast_to(field.reshape(len(nu), -1), weights.shape).ravel() for field in distances
    )
    common_nu, *_ = maximise_tails(
        pooled,
        weights.ravel(),
        nu[0],
        controls.free_nu,
        INNER_TOLERANCE * controls.tol,
        with_scale=False,
    )
    return components._replace(params=components.params._replace(nu=jnp.full_like(nu, common_nu)))


def _em_step(
    shared_nu: bool,
    data: ArrangedSample,
    controls: Controls,
    state: _MixtureState,
    last_length: Array,
) -> _MixtureState:
    """Take one iteration. `last_length` is the size of the step before, as `iterate` gives it."""
    weights = jnp.maximum(state.responsibilities, _LEAST_RESPONSIBILITY) * data.weights[None]
    component_controls = controls._replace(free_nu=controls.free_nu & (not shared_nu))

    def update(pair: tuple[IterationState, Array]) -> IterationState:
        component, component_weights = pair
        weighted = data._replace(weights=component_weights, total=component_weights.sum())
        return auto_step(component, weighted, component_controls, last_length)

    components = lax.map(update, (state.components, weights))
    if shared_nu:
        components = _with_common_nu(components, weights, controls)
    log_proportions = jnp.log(weights.sum(1) / weights.sum())
    responsibilities, log_densities = _posterior(
        log_proportions, components.expectation.distances, components.params.nu
    )
    return _MixtureState(components, log_proportions, responsibilities, log_densities)


def _has_shrunk(components: IterationState, pooled: IterationState) -> Array:
    """Return a mask, (K,), of the components whose scatter has vanished beside the sample's."""
    log_dets, sample = components.expectation.distances.log_det, pooled.expectation.distances
    log_dets = log_dets.reshape(len(log_dets), -1).mean(1)
    log_eps = np.log(float(jnp.finfo(log_dets.dtype).eps)).item()
    least = sample.log_det.mean() + _SHRUNK * log_eps * sample.size.mean()
    return ~(log_dets > least)  # which NaN also fails


def _assess_mixture(
    pooled: IterationState, data: ArrangedSample, controls: Controls, state: _MixtureState
) -> _MixtureAssessment:
    """Assess every component, and combine them. `pooled` is the start for the whole sample."""
    weights = state.responsibilities * data.weights[None]
    by_component = jax.vmap(assess, (0, 0, None))(state.components, weights, controls.floor)
    shrunk = _has_shrunk(state.components, pooled)
    n_members = jnp.where(data.weights[None] > 0, state.responsibilities, 0).sum(1)
    collapsed = by_component.degenerate | shrunk | (n_members < LEAST_MEMBERS)
    assessment = Assessment(
        estimates=(by_component.estimates, state.log_proportions),
        log_densities=state.log_densities,
        rounding=by_component.rounding.max(),
        floor_cost=by_component.floor_cost.max(),
        degenerate=collapsed.any(),
        may_stop=by_component.may_stop.all(),
    )
    return _MixtureAssessment(assessment, collapsed)


def _mixture_fit(
    end: Ending,
    pooled: IterationState,
    data: ArrangedSample,
    controls: Controls,
    shared_nu: bool,
    valid: Array,
) -> MixtureFit:
    """Return the result of one start, with the components sorted by falling proportion."""
    _, log_proportions = end.estimates
    count = len(log_proportions)
    order = jnp.argsort(-log_proportions)
    (params, whiteners, _), log_proportions = take(end.estimates, order)
    diagnostics = take(end.state.components.diagnostics, order)

    def distances_at(component: tuple[Array, Sequence[Whitener]]) -> Distances:
        mean, component_whiteners = component
        return expect(mean, component_whiteners, data).distances

    # The last good estimates may be older than the last state, so they are evaluated again.
    distances = lax.map(distances_at, (params.mean, whiteners))
    responsibilities, log_densities = _posterior(log_proportions, distances, params.nu)
    member_weights = jnp.where(responsibilities > 0.5, data.weights[None], 0)
    dependent = jax.vmap(has_dependent_variables, (0, 0, 0, 0, None))(
        params, whiteners, diagnostics, member_weights, controls.floor
    )
    collapsed = _assess_mixture(pooled, data, controls, end.state).collapsed[order]
    collapsed = valid & (dependent | collapsed)

    # `make_fit` identifies a component and counts its parameters. Its other fields are not needed.
    unused: dict[str, Any] = dict.fromkeys(("log_likelihood", "status", "n_iter", "trace", "n_obs"))
    fits = jax.vmap(lambda component: make_fit(component, controls, **unused))(params)
    saved_by_sharing = (count - 1) * (controls.free_nu & shared_nu).astype(jnp.int32)
    return MixtureFit(
        proportions=jnp.exp(log_proportions),
        components=tuple(take(fits.params, k) for k in range(count)),
        responsibilities=responsibilities.T,
        log_likelihood=jnp.where(valid, data.weights @ log_densities, jnp.nan),
        status=jnp.where(collapsed.any(), int(Status.DEGENERATE), end.status),
        collapsed=collapsed,
        n_iter=end.n_iter,
        trace=end.trace,
        n_obs=data.total,
        # Each component has a proportion too, and the proportions sum to one.
        n_parameters=count * (fits.n_parameters[0] + 1) - 1 - saved_by_sharing,
        entropy=-xlogy(responsibilities, responsibilities).sum(0) @ data.weights,
        at_floor=fits.at_floor,
    )


def _best_start(
    fits: MixtureFit, roundings: Array, data: ArrangedSample, controls: Controls
) -> tuple[MixtureFit, MixtureStarts]:
    """Return the best of the fits, which lie along a leading axis, and where each ended.

    `roundings` holds each fit's rounding error in one log-density.
    """
    best, rounding = take((fits, roundings), best_index(fits.status, fits.log_likelihood))
    tol = jnp.maximum(controls.tol, DEFAULT_TOL * jnp.minimum(1, data.weights.max()))
    near = best.log_likelihood - fits.log_likelihood <= _SAME_MAXIMUM * tol + data.total * rounding
    at_best = near & is_sound(fits.status)
    return best, MixtureStarts(fits.log_likelihood, fits.status, fits.labels, at_best)


def _run_starts(
    plan: Plan, count: int, shared_nu: bool, problem: Problem, init_groups: Array
) -> tuple[MixtureFit, MixtureStarts]:
    """Run EM from each start in turn.

    Start −1 is a pilot. It shares the data equally, so each component becomes the fit to all of
    them. That whitens the data for the even starts, with no second copy of the solver to compile.
    The odd ones only scale the data, since whitening hides groups that differ along a factor. They
    take the bounded and the unbounded points of `scaled_points` in turn.
    """
    data, controls, in_range = prepare(problem)
    pooled, valid = cold_start(plan, data, controls)
    valid &= in_range & ((init_groups >= UNLABELLED) & (init_groups < count)).all()
    bounded, unbounded = scaled_points(pooled, data)
    copies = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), pooled)
    step = functools.partial(_em_step, shared_nu, data, controls)

    def assessment_of(state: _MixtureState) -> Assessment:
        return _assess_mixture(pooled, data, controls, state).assessment

    def from_start(whitened: Array, index: Array) -> tuple[Array, tuple[MixtureFit, Array]]:
        """Return the whitened points for later starts, and this start's fit and rounding error."""
        assert problem.key is not None
        is_pilot, is_even, is_bounded = index < 0, index % 2 == 0, index % 4 == 1
        members = k_means(
            jax.random.fold_in(problem.key, index + 1),
            jnp.where(is_even, whitened, jnp.where(is_bounded, bounded, unbounded)),
            data.weights,
            jnp.where(index == 0, init_groups, UNLABELLED),
            count,
            runs=jnp.where(is_pilot | is_bounded, 1, jnp.int32(_K_MEANS_RUNS)),
        )
        members = jnp.where(is_pilot, 1 / count, members)
        proportions = jnp.maximum(members @ data.weights / data.total, _LEAST_RESPONSIBILITY)
        # EM raises this bound whatever the partition, where the likelihood itself might fall.
        lower_bound = pooled.log_densities + jnp.log(proportions) @ members
        start = _MixtureState(copies, jnp.log(proportions), members, lower_bound)
        tol = jnp.where(is_pilot, _PILOT_TOL * data.total, controls.tol)
        end = iterate(step, assessment_of, start, data.weights, valid, tol, plan.max_iter)

        points = whitened_points(take(end.state.components, 0), data)
        whitened = jnp.where(is_pilot & jnp.isfinite(points).all(), points, whitened)
        fit = _mixture_fit(end, pooled, data, controls, shared_nu, valid)
        return whitened, (fit, assessment_of(end.state).rounding)

    _, ends = loops.scan(from_start, bounded, jnp.arange(-1, plan.n_starts, dtype=jnp.int32))
    fits, roundings = take(ends, slice(1, None))  # all but the pilot
    return _best_start(fits, roundings, data, controls)


@compiled("plan", "count", "shared_nu")
def solve_mixture(
    plan: Plan, count: int, shared_nu: bool, problem: Problem, init_groups: Array
) -> tuple[MixtureFit, MixtureStarts]:
    """Fit `count` components from each start, and return the best fit and where all ended.

    `init_groups`, (N,), holds the first start's group numbers, or `UNLABELLED`.
    """
    run_starts = functools.partial(_run_starts, plan, count, shared_nu)
    return lane_by_lane(run_starts)(problem, init_groups)
