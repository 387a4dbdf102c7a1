"""The whole fit: start, iterate, diagnose and identify."""

import functools
from typing import NamedTuple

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
from tbfa_jax.solver.regression import Design, make_design, with_regression
from tbfa_jax.solver.result import Fit, Status, best_index, make_fit
from tbfa_jax.solver.start import cold_start, random_start, with_loadings
from tbfa_jax.solver.state import State, state_at

STEPS = {"auto": auto_step, **PAPER_STEPS}


class Solution(NamedTuple):
    fit: Fit
    coefficients: Array | None  # of the covariates, (k, d_1, …, d_M)


@compiled("plan")
def solve(plan: Plan, problem: Problem) -> Solution:
    return lane_by_lane(functools.partial(_solve, plan))(problem)


def _solve(plan: Plan, problem: Problem) -> Solution:
    data, controls, in_range = prepare(problem)
    init, design, coefficients = problem.init, None, None
    if problem.covariates is not None:
        design = make_design(problem.x, problem.covariates, data.weights)
        in_range &= design.valid
        coefficients = jnp.zeros((design.z.shape[1], *problem.x.shape[1:]), problem.x.dtype)
        if init is not None and problem.init_coefficients is not None:
            init, given = design.inward(init, problem.init_coefficients)
            coefficients = jnp.where(problem.use_init, given, coefficients)
            data = design.residual_data(data, coefficients)
    state, valid = cold_start(plan, data, controls)
    if plan.method != "auto":
        state = state_at(choose(valid, with_loadings(state, data, controls), state.params), data)
    if init is not None:
        state = state_at(choose(problem.use_init, init, state.params), data)
        valid &= jnp.isfinite(state.expectation.distances.delta).all()

    def fit_from(start: State) -> Solution:
        start = start._replace(coefficients=coefficients)
        return _fit_from(start, plan, data, design, controls, valid & in_range)

    if plan.n_starts == 1:
        return fit_from(state)

    def from_start(index: Array) -> Solution:
        assert problem.key is not None
        other = random_start(jax.random.fold_in(problem.key, index), state.params, controls.active)
        return fit_from(state_at(choose(index > 0, other, state.params), data))

    solutions = lax.map(from_start, jnp.arange(plan.n_starts))
    return take(solutions, best_index(solutions.fit.status, solutions.fit.log_likelihood))


def _fit_from(
    start: State, plan: Plan, data: Data, design: Design | None, controls: Controls, valid: Array
) -> Solution:
    step = STEPS[plan.method] if design is None else with_regression(STEPS[plan.method], design)
    outcome = iterate(
        lambda state, length: step(state, data, controls, length),
        lambda state: assess(state, data.weights, controls.floor),
        start,
        data.weights,
        valid,
        controls.tol,
        plan.max_iter,
    )
    (params, whiteners, coefficients), last = outcome.estimates, outcome.state
    if design is not None:
        data = design.residual_data(data, last.coefficients)
        params, coefficients = design.outward(params, coefficients)
    diagnostics = last.diagnostics if plan.method == "auto" else diagnose(last, data)
    dependent = has_dependent_variables(
        params, whiteners, diagnostics, data.weights, controls.floor
    )
    fit = make_fit(
        params,
        controls,
        log_likelihood=outcome.log_likelihood,
        status=jnp.where(valid & dependent, int(Status.DEGENERATE), outcome.status),
        n_iter=outcome.n_iter,
        trace=outcome.trace,
        n_obs=data.total,
    )
    if design is not None:
        fit = fit._replace(n_parameters=fit.n_parameters + coefficients.size)
    return Solution(fit, coefficients)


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
