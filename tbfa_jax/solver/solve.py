"""The whole fit: start, iterate, diagnose and identify."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import lane_by_lane
from tbfa_jax.runtime.trees import choose, take
from tbfa_jax.solver.auto import auto_step
from tbfa_jax.solver.collapse import has_dependent_variables
from tbfa_jax.solver.convergence import assess, iterate
from tbfa_jax.solver.data import Data, prepare
from tbfa_jax.solver.e_step import latent_weights
from tbfa_jax.solver.mode.long import is_long
from tbfa_jax.solver.mode.restarts import ModeDiagnostics
from tbfa_jax.solver.mode.spectrum import unexplained_variance
from tbfa_jax.solver.moments import dense_scatter, weigh
from tbfa_jax.solver.paper import PAPER_STEPS
from tbfa_jax.solver.problem import Controls, Plan, Problem
from tbfa_jax.solver.result import Fit, Status, best_index, make_fit
from tbfa_jax.solver.start import cold_start, random_start, with_loadings
from tbfa_jax.solver.state import State, state_at

STEPS = {"auto": auto_step, **PAPER_STEPS}


@compiled("plan")
def solve(plan: Plan, problem: Problem) -> Fit:
    return lane_by_lane(functools.partial(_solve, plan))(problem)


def _solve(plan: Plan, problem: Problem) -> Fit:
    data, controls, in_range = prepare(problem)
    state, valid = cold_start(plan, data, controls)
    if plan.method != "auto":
        state = state_at(choose(valid, with_loadings(state, data, controls), state.params), data)
    if problem.init is not None:
        state = state_at(choose(problem.use_init, problem.init, state.params), data)
        valid &= jnp.isfinite(state.expectation.distances.delta).all()
    valid &= in_range
    if plan.n_starts == 1:
        return _fit_from(state, plan, data, controls, valid)

    def from_start(index: Array) -> Fit:
        assert problem.key is not None
        other = random_start(jax.random.fold_in(problem.key, index), state.params, controls.active)
        start = state_at(choose(index > 0, other, state.params), data)
        return _fit_from(start, plan, data, controls, valid)

    fits = lax.map(from_start, jnp.arange(plan.n_starts))
    return take(fits, best_index(fits.status, fits.log_likelihood))


def _fit_from(start: State, plan: Plan, data: Data, controls: Controls, valid: Array) -> Fit:
    outcome = iterate(
        lambda state, length: STEPS[plan.method](state, data, controls, length),
        lambda state: assess(state, data.weights, controls.floor),
        start,
        data.weights,
        valid,
        controls.tol,
        plan.max_iter,
    )
    (params, whiteners), last = outcome.estimates, outcome.state
    diagnostics = last.diagnostics if plan.method == "auto" else diagnose(last, data)
    dependent = has_dependent_variables(
        params, whiteners, diagnostics, data.weights, controls.floor
    )
    return make_fit(
        params,
        controls,
        log_likelihood=outcome.log_likelihood,
        status=jnp.where(valid & dependent, int(Status.DEGENERATE), outcome.status),
        n_iter=outcome.n_iter,
        trace=outcome.trace,
        n_obs=data.total,
    )


def diagnose(state: State, data: Data) -> tuple[ModeDiagnostics, ...]:
    """The diagnostics, for methods that do not make them on their way."""
    params, expectation = state.params, state.expectation
    weighted = weigh(data, expectation, latent_weights(params, expectation), expanded=True)

    def of_mode(axis: int, blank: ModeDiagnostics) -> ModeDiagnostics:
        if is_long(params.modes[axis]):
            return blank
        scatter = dense_scatter(params.mean, expectation.whiteners, weighted, axis)
        return blank._replace(unexplained=unexplained_variance(scatter))

    return tuple(of_mode(axis, blank) for axis, blank in enumerate(state.diagnostics))
