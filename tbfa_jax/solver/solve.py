"""The whole fit: start, iterate, diagnose and identify."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.model.params import Mode, Params
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.bundles import in_bundles
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.gathering import gathered
from tbfa_jax.runtime.placement import ACCELERATOR, current_path, lane_by_lane
from tbfa_jax.runtime.trees import choose, take
from tbfa_jax.solver.auto import auto_step
from tbfa_jax.solver.bundle.iteration import iterate_in_bundle, suits_bundle
from tbfa_jax.solver.convergence import assess_since, has_dependent_variables, iterate
from tbfa_jax.solver.e_step import State, latent_weights, state_at
from tbfa_jax.solver.mode.long import is_long
from tbfa_jax.solver.mode.profile import unexplained_variance
from tbfa_jax.solver.mode.restarts import ModeDiagnostics
from tbfa_jax.solver.moments import dense_scatter, weigh
from tbfa_jax.solver.paper import PAPER_STEPS
from tbfa_jax.solver.problem import Controls, Data, Plan, Problem, counted_weights, prepare
from tbfa_jax.solver.regression import Regressors, make_regressors, with_regression
from tbfa_jax.solver.result import Fit, Status, best_index, make_fit
from tbfa_jax.solver.start import cold_start, may_be_saddle, nudged, random_start, with_loadings

STEPS = {"auto": auto_step, **PAPER_STEPS}
_MOST_NUDGES = 3  # a second and third only if the one before led to another suspect point
_CLEAR_GAIN = 10  # tolerances; a nudge that gains less came back to the same maximum


class Solution(NamedTuple):
    fit: Fit
    coefficients: Array | None  # of the covariates, (k, d_1, …, d_M)


class _Maximum(NamedTuple):
    """Where one start led, in the solver's own form of the parameters."""

    params: Params
    coefficients: Array | None
    log_likelihood: Array
    status: Array
    n_iter: Array
    trace: Array


class _Attempts(NamedTuple):
    best: _Maximum
    number: Array
    again: Array


@gathered(1)
@compiled("plan")
def solve(plan: Plan, problem: Problem) -> Solution:
    alone = functools.partial(_solve, plan)
    if suits_bundle(plan, problem):
        return in_bundles(alone, functools.partial(_solve_in_bundle, plan), plan.bundled)(problem)
    return lane_by_lane(alone)(problem)


def _solve_in_bundle(plan: Plan, problem: Problem) -> tuple[Solution, Array]:
    end, plain = iterate_in_bundle(plan, problem)
    params, *_ = end.estimates
    best = _Maximum(params, None, end.log_likelihood, end.status, end.n_iter, end.trace)
    total = counted_weights(problem.x, problem.weights, ()).sum()
    return _solution(best, None, problem.controls, total), plain


def _solve(plan: Plan, problem: Problem) -> Solution:
    data, controls, in_range = prepare(problem)
    init, regressors, coefficients, at_start = problem.init, None, None, data
    if problem.covariates is not None:
        regressors = make_regressors(problem.covariates, data.weights)
        in_range &= regressors.valid
        coefficients = jnp.zeros((regressors.z.shape[1], *problem.x.shape[1:]), problem.x.dtype)
        if init is not None and problem.init_coefficients is not None:
            init, given = regressors.inward(init, problem.init_coefficients)
            coefficients = jnp.where(problem.use_init, given, coefficients)
            at_start = regressors.residual_data(data, coefficients)
    cold, valid = cold_start(plan, at_start, controls)
    from_state = functools.partial(
        _maximum_from, plan, data, regressors, controls, cold.params, valid & in_range
    )
    if plan.method == "auto" and plan.n_starts == 1 and init is None and not data.holes:
        # S alone decides, so no saddle holds the iteration.
        best = from_state(cold._replace(coefficients=coefficients))
    else:
        usual = cold.params
        if plan.method != "auto":
            usual = choose(valid, with_loadings(cold, at_start, controls), usual)
        if init is not None:
            usual = choose(problem.use_init, init, usual)

        def from_params(params: Params, coefficients: Array | None) -> _Maximum:
            own = data if regressors is None else regressors.residual_data(data, coefficients)
            state, done = state_at(params, own), jnp.logical_not(problem.use_restarts)
            return from_state(state._replace(coefficients=coefficients, restarted=done))

        best = _best_of_starts(from_params, _unfitted(plan, usual, coefficients), plan, problem)
    return _solution(best, regressors, controls, data.total)


def _unfitted(plan: Plan, params: Params, coefficients: Array | None) -> _Maximum:
    trace = jnp.full(plan.max_iter + 1, jnp.nan, params.mean.dtype)
    return _Maximum(
        params, coefficients, trace[0], jnp.int32(Status.INVALID_INPUT), jnp.int32(0), trace
    )


def _best_of_starts(
    from_params: Callable[[Params, Array | None], _Maximum],
    usual: _Maximum,
    plan: Plan,
    problem: Problem,
) -> _Maximum:
    """The usual start, any random ones, and then a nudge from the best if it may be a saddle."""
    active, tol = problem.controls.active, problem.controls.tol

    def start_of(number: Array) -> Params:
        if plan.n_starts == 1:
            return usual.params
        assert problem.key is not None
        other = random_start(jax.random.fold_in(problem.key, number), usual.params, active)
        return choose(number > 0, other, usual.params)

    # An accelerator runs all starts at once, and each nudge in as many places.
    together = plan.n_starts if current_path() == ACCELERATOR else 1

    def attempt(last: _Attempts) -> _Attempts:
        nudging = last.number >= plan.n_starts

        def from_start(number: Array) -> _Maximum:
            return from_params(
                choose(nudging, nudged(last.best.params, active), start_of(number)),
                choose(nudging, last.best.coefficients, usual.coefficients),
            )

        if together == 1:
            found = from_start(last.number)
        else:
            each = jax.vmap(from_start)(jnp.arange(together, dtype=jnp.int32))
            found = take(each, best_index(each.status, each.log_likelihood))
        value = last.best.log_likelihood
        margin = _CLEAR_GAIN * (tol + float(jnp.finfo(value.dtype).eps) * jnp.abs(value))
        values = jnp.stack([value + jnp.where(nudging, margin, 0), found.log_likelihood])
        better = best_index(jnp.stack([last.best.status, found.status]), values) == 1
        best = choose(better | (last.number == 0), found, last.best)
        number = jnp.maximum(last.number + 1, together)
        suspect = may_be_saddle(best.params, active, bool(problem.holes)) & problem.use_nudges
        suspect &= (best.status == int(Status.CONVERGED)) & (better | ~nudging)
        again = (number < plan.n_starts) | suspect & (number < plan.n_starts + _MOST_NUDGES)
        return _Attempts(best, number, again)

    first = _Attempts(usual, number=jnp.int32(0), again=jnp.array(True))
    return loops.while_loop(lambda last: last.again, attempt, first).best


def _maximum_from(
    plan: Plan,
    data: Data,
    regressors: Regressors | None,
    controls: Controls,
    diagonal: Params,
    valid: Array,
    start: State,
) -> _Maximum:
    step = (
        STEPS[plan.method]
        if regressors is None
        else with_regression(STEPS[plan.method], regressors)
    )

    valid &= jnp.isfinite(start.expectation.distances.delta).all()
    outcome = iterate(
        lambda state, length: step(state, data, controls, length),
        lambda state: assess_since(diagonal, state, data.weights, controls.floor),
        start,
        data.weights,
        valid,
        controls.tol,
        plan.max_iter,
    )
    (params, whiteners, coefficients), last = outcome.estimates, outcome.state
    diagnostics = last.diagnostics
    if plan.method != "auto":
        own = data if regressors is None else regressors.residual_data(data, last.coefficients)
        diagnostics = diagnose(last, own)
    dependent = has_dependent_variables(
        params, whiteners, diagnostics, data.weights, controls.floor
    )
    status = jnp.where(valid & dependent, int(Status.DEGENERATE), outcome.status)
    return _Maximum(
        params, coefficients, outcome.log_likelihood, status, outcome.n_iter, outcome.trace
    )


def _solution(
    best: _Maximum, regressors: Regressors | None, controls: Controls, n_obs: Array
) -> Solution:
    outcome = best._asdict()
    params, coefficients = outcome.pop("params"), outcome.pop("coefficients")
    if regressors is not None:
        params, coefficients = regressors.outward(params, coefficients)
    fit = make_fit(params, controls, n_obs=n_obs, **outcome)
    if coefficients is not None:
        fit = fit._replace(n_parameters=fit.n_parameters + coefficients.size)
    return Solution(fit, coefficients)


def blank_solution(plan: Plan, problem: Problem) -> Solution:
    """Ones in the shapes of a solution, in NumPy: a start for a loop, or an `init` not in use."""
    shape, ones = problem.x.shape[1:], functools.partial(np.ones, dtype=problem.x.dtype)
    sizes = zip(shape, plan.widths, plan.isotropic, strict=True)
    modes: Any = [(ones((d, q)), ones(() if isotropic else d)) for d, q, isotropic in sizes]
    fields: Any = {
        "params": Params._make([ones(shape), tuple(map(Mode._make, modes)), ones(())]),
        "trace": ones(plan.max_iter + 1),
        "at_floor": tuple(np.ones(psi.shape, bool) for _, psi in modes),
        **dict.fromkeys(("log_likelihood", "n_obs"), ones(())),
        **dict.fromkeys(("status", "n_iter", "n_parameters"), np.int32(1)),
        **dict.fromkeys(("nu_at_bound", "nu_estimated"), np.True_),
    }
    slopes: Any = (
        None if problem.covariates is None else ones((problem.covariates.shape[1], *shape))
    )
    return Solution(Fit(**fields), slopes)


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
