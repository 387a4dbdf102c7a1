"""A mixture's program: the default step on each component, weighted by its responsibilities."""

import functools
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
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import lane_by_lane
from tbfa_jax.runtime.trees import take
from tbfa_jax.solver.auto import INNER_TOLERANCE, auto_step
from tbfa_jax.solver.convergence import Assessment, Ending, assess, has_dependent_variables, iterate
from tbfa_jax.solver.e_step import State, expect
from tbfa_jax.solver.problem import Controls, Data, Plan, Problem, prepare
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
# Of k-means. One run often splits the large group, and the tightest of four seldom does. Bounded
# points get one, which keeps the starts varied.
_RUNS = 4
# Two starts share a maximum if they end within this many tolerances, plus rounding errors.
_SAME_MAXIMUM = 100


class _State(NamedTuple):
    components: State  # with a leading axis K
    log_proportions: Array
    responsibilities: Array  # (K, N), for the next step
    log_densities: Array


def _posterior(log_proportions: Array, distances: Distances, nu: Array) -> tuple[Array, Array]:
    joint = log_proportions[:, None] + jax.vmap(Distances.log_density)(distances, nu)
    return jax.nn.softmax(joint, 0), jax.nn.logsumexp(joint, 0)


def _step(shared_nu: bool, data: Data, controls: Controls, state: _State, length: Array) -> _State:
    weights = jnp.maximum(state.responsibilities, _LEAST_RESPONSIBILITY) * data.weights[None]
    own = controls._replace(free_nu=controls.free_nu & (not shared_nu))

    def update(pair: tuple[State, Array]) -> State:
        component, weights = pair
        return auto_step(
            component, data._replace(weights=weights, total=weights.sum()), own, length
        )

    components = lax.map(update, (state.components, weights))
    distances, nu = components.expectation.distances, components.params.nu
    if shared_nu:
        pooled = (
            jnp.broadcast_to(a.reshape(len(nu), -1), weights.shape).ravel() for a in distances
        )
        common, *_ = maximise_tails(
            Distances(*pooled),
            weights.ravel(),
            nu[0],
            controls.free_nu,
            INNER_TOLERANCE * controls.tol,
            with_scale=False,
        )
        nu = jnp.full_like(nu, common)
        components = components._replace(params=components.params._replace(nu=nu))
    log_proportions = jnp.log(weights.sum(1) / weights.sum())
    return _State(components, log_proportions, *_posterior(log_proportions, distances, nu))


class _Verdict(NamedTuple):
    assessment: Assessment
    collapsed: Array  # which components, (K,)


def _assess(pooled: State, data: Data, controls: Controls, state: _State) -> _Verdict:
    """The mixture as the loop sees it, and which components have collapsed."""
    weights = state.responsibilities * data.weights[None]
    each = jax.vmap(assess, (0, 0, None))(state.components, weights, controls.floor)
    distances, eps = pooled.expectation.distances, float(jnp.finfo(weights.dtype).eps)
    log_det = state.components.expectation.distances.log_det.reshape(len(weights), -1).mean(1)
    shrunk = ~(
        log_det > distances.log_det.mean() + _SHRUNK * np.log(eps).item() * distances.size.mean()
    )
    members = jnp.where(data.weights[None] > 0, state.responsibilities, 0).sum(1)
    collapsed = each.degenerate | shrunk | (members < LEAST_MEMBERS)
    whole = Assessment(
        (each.estimates, state.log_proportions),
        state.log_densities,
        each.rounding.max(),
        each.floor_cost.max(),
        collapsed.any(),
        each.may_stop.all(),
    )
    return _Verdict(whole, collapsed)


def _mix(
    plan: Plan, count: int, shared_nu: bool, problem: Problem, given: Array
) -> tuple[MixtureFit, MixtureStarts]:
    data, controls, in_range = prepare(problem)
    pooled, valid = cold_start(plan, data, controls)
    valid &= in_range & ((given >= UNLABELLED) & (given < count)).all()
    bounded, unbounded = scaled_points(pooled, data)
    copies = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), pooled)
    step = functools.partial(_step, shared_nu, data, controls)
    judge = functools.partial(_assess, pooled, data, controls)

    def from_start(whitened: Array, index: Array) -> tuple[Array, tuple[MixtureFit, Array]]:
        """Start −1 shares the data equally, so each component becomes the fit to all of them.

        That whitens the data for the even starts, with no second copy of the solver to compile.
        The odd ones only scale the data: whitening hides groups that differ along a factor.
        """
        assert problem.key is not None
        is_pilot, is_even, is_bounded = index < 0, index % 2 == 0, index % 4 == 1
        members = k_means(
            jax.random.fold_in(problem.key, index + 1),
            jnp.where(is_even, whitened, jnp.where(is_bounded, bounded, unbounded)),
            data.weights,
            jnp.where(index == 0, given, UNLABELLED),
            count,
            runs=jnp.where(is_pilot | is_bounded, 1, jnp.int32(_RUNS)),
        )
        members = jnp.where(is_pilot, 1 / count, members)
        proportions = jnp.maximum(members @ data.weights / data.total, _LEAST_RESPONSIBILITY)
        # EM raises this bound whatever the partition, where the likelihood itself might fall.
        bound = pooled.log_densities + jnp.log(proportions) @ members
        start = _State(copies, jnp.log(proportions), members, bound)
        tol = jnp.where(is_pilot, _PILOT_TOL * data.total, controls.tol)
        end = iterate(
            step, lambda s: judge(s).assessment, start, data.weights, valid, tol, plan.max_iter
        )
        points = whitened_points(take(end.state.components, 0), data)
        whitened = jnp.where(is_pilot & jnp.isfinite(points).all(), points, whitened)
        return whitened, (result_of(end), judge(end.state).assessment.rounding)

    def result_of(end: Ending) -> MixtureFit:
        _, log_proportions = end.estimates
        order = jnp.argsort(-log_proportions)
        ((params, whiteners, _), log_proportions), diagnostics = take(
            (end.estimates, end.state.components.diagnostics), order
        )
        distances = lax.map(
            lambda own: expect(**own, data=data).distances,
            {"mean": params.mean, "whiteners": whiteners},
        )
        responsibilities, log_densities = _posterior(log_proportions, distances, params.nu)
        owned = jnp.where(responsibilities > 0.5, data.weights[None], 0)
        collapsed = jax.vmap(has_dependent_variables, (0, 0, 0, 0, None))(
            params, whiteners, diagnostics, owned, controls.floor
        )
        collapsed = valid & (collapsed | judge(end.state).collapsed[order])
        blank: Any = dict.fromkeys(("log_likelihood", "status", "n_iter", "trace", "n_obs"))
        each = jax.vmap(lambda own: make_fit(own, controls, **blank))(params)
        spared = (count - 1) * (controls.free_nu & shared_nu).astype(jnp.int32)
        return MixtureFit(
            proportions=jnp.exp(log_proportions),
            components=tuple(take(each.params, k) for k in range(count)),
            responsibilities=responsibilities.T,
            log_likelihood=jnp.where(valid, data.weights @ log_densities, jnp.nan),
            status=jnp.where(collapsed.any(), int(Status.DEGENERATE), end.status),
            collapsed=collapsed,
            n_iter=end.n_iter,
            trace=end.trace,
            n_obs=data.total,
            n_parameters=count * (each.n_parameters[0] + 1) - 1 - spared,
            entropy=-xlogy(responsibilities, responsibilities).sum(0) @ data.weights,
            at_floor=each.at_floor,
        )

    ends = loops.scan(from_start, bounded, jnp.arange(-1, plan.n_starts, dtype=jnp.int32))[1]
    fits, rounding = take(ends, slice(1, None))
    best, rounding = take((fits, rounding), best_index(fits.status, fits.log_likelihood))
    tol = jnp.maximum(controls.tol, DEFAULT_TOL * jnp.minimum(1, data.weights.max()))
    near = best.log_likelihood - fits.log_likelihood <= _SAME_MAXIMUM * tol + data.total * rounding
    at_best = near & is_sound(fits.status)
    return best, MixtureStarts(fits.log_likelihood, fits.status, fits.labels, at_best)


@compiled("plan", "count", "shared_nu")
def solve_mixture(
    plan: Plan, count: int, shared_nu: bool, problem: Problem, given: Array
) -> tuple[MixtureFit, MixtureStarts]:
    """The best start's fit, and how all ended. `given` holds the first one's group numbers."""
    return lane_by_lane(functools.partial(_mix, plan, count, shared_nu))(problem, given)
