"""The whole fit, as one compiled program: start, iterate, diagnose and identify.

`solve` is the entry. `_solve_alone` lays out the data and makes the start, `_best_of_starts` tries
further starts where they are wanted, and `_maximum_from` iterates from one of them.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from tbfa_jax.model.params import Mode, Params
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.bundles import in_bundles
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.gathering import gathered
from tbfa_jax.runtime.placement import ACCELERATOR, current_path, lane_by_lane
from tbfa_jax.runtime.trees import choose, take
from tbfa_jax.solver.auto import auto_step
from tbfa_jax.solver.bundle.iteration import iterate_in_bundle, suits_bundle
from tbfa_jax.solver.convergence import assess_since, has_dependent_variables, iterate
from tbfa_jax.solver.e_step import IterationState, latent_weights, state_at
from tbfa_jax.solver.mode.long import is_long
from tbfa_jax.solver.mode.profile import unexplained_variance
from tbfa_jax.solver.mode.restarts import ModeDiagnostics
from tbfa_jax.solver.moments import dense_scatter, weigh
from tbfa_jax.solver.paper import PAPER_STEPS
from tbfa_jax.solver.problem import (
    ArrangedSample,
    Controls,
    Plan,
    Problem,
    counted_weights,
    prepare,
)
from tbfa_jax.solver.regression import Regressors, make_regressors, with_regression
from tbfa_jax.solver.result import Fit, Status, best_index, make_fit
from tbfa_jax.solver.start import cold_start, may_be_saddle, nudged, random_start, with_loadings

STEPS = {"auto": auto_step, **PAPER_STEPS}
# A *nudge* moves the loadings off what may be a saddle, and runs the iteration again from there.
_MOST_NUDGES = 3  # a second and third only if the one before led to another suspect point
_CLEAR_GAIN = 10  # tolerances; a nudge that gains less came back to the same maximum


class Solution(NamedTuple):
    """A fit, with the coefficients of any covariates."""

    fit: Fit
    coefficients: Array | None  # (k, d_1, …, d_M)


class _Maximum(NamedTuple):
    """Where one start led. The parameters are not yet identified; the rest is as in `Fit`."""

    params: Params
    coefficients: Array | None  # of the orthonormal covariates of `Regressors`
    log_likelihood: Array
    status: Array
    n_iter: Array
    trace: Array


class _StartSearch(NamedTuple):
    """The progress through the starts and the nudges."""

    best: _Maximum
    n_tried: Array
    again: Array  # whether to try one more


@gathered(1)
@compiled("plan")
def solve(plan: Plan, problem: Problem) -> Solution:
    """Fit the model. Whatever goes wrong is told by the fit's status, and nothing is raised.

    Under `vmap`, a large batch of small fits first goes through `bundle/`.
    """
    alone = functools.partial(_solve_alone, plan)
    if suits_bundle(plan, problem):
        together = functools.partial(_solve_in_bundle, plan)
        return in_bundles(alone, together, plan.bundled)(problem)
    return lane_by_lane(alone)(problem)


def _solve_in_bundle(plan: Plan, problem: Problem) -> tuple[Solution, Array]:
    """Return one fit of a bundle, and whether it counts. If not, it must be solved alone."""
    end, plain = iterate_in_bundle(plan, problem)
    params, _, _ = end.estimates
    best = _Maximum(params, None, end.log_likelihood, end.status, end.n_iter, end.trace)
    total = counted_weights(problem.x, problem.weights, ()).sum()
    return _solution(best, None, problem.controls, total), plain


def _solve_alone(plan: Plan, problem: Problem) -> Solution:
    """Return the fit of one problem, by any method and from all of its starts."""
    data, controls, in_range = prepare(problem)
    init = problem.init
    regressors, coefficients = None, None
    start_data = data  # less the effect of the covariates at the start
    if problem.covariates is not None:
        regressors = make_regressors(problem.covariates, data.weights)
        in_range &= regressors.valid
        coefficients = jnp.zeros((regressors.z.shape[1], *problem.x.shape[1:]), problem.x.dtype)
        if init is not None and problem.init_coefficients is not None:
            init, init_coefficients = regressors.inward(init, problem.init_coefficients)
            coefficients = jnp.where(problem.use_init, init_coefficients, coefficients)
            start_data = regressors.residual_data(data, coefficients)

    cold, can_be_fitted = cold_start(plan, start_data, controls)
    from_state = functools.partial(
        _maximum_from, plan, data, regressors, controls, cold.params, can_be_fitted & in_range
    )
    if plan.method == "auto" and plan.n_starts == 1 and init is None and not data.missing_cells:
        # Each mode then follows from its S alone, so no saddle holds the iteration.
        best = from_state(cold._replace(coefficients=coefficients))
        return _solution(best, regressors, controls, data.total)

    start = cold.params
    if plan.method != "auto":
        start = choose(can_be_fitted, with_loadings(cold, start_data, controls), start)
    if init is not None:
        start = choose(problem.use_init, init, start)

    def from_params(params: Params, coefficients: Array | None) -> _Maximum:
        state = state_at(params, _residual_data(data, regressors, coefficients))
        # A state that counts as restarted is not restarted again.
        restarted = jnp.logical_not(problem.use_restarts)
        return from_state(state._replace(coefficients=coefficients, restarted=restarted))

    best = _best_of_starts(from_params, _unfitted(plan, start, coefficients), plan, problem)
    return _solution(best, regressors, controls, data.total)


def _residual_data(
    data: ArrangedSample, regressors: Regressors | None, coefficients: Array | None
) -> ArrangedSample:
    """Return the data less the effect of the covariates, if there are any."""
    return data if regressors is None else regressors.residual_data(data, coefficients)


def _unfitted(plan: Plan, params: Params, coefficients: Array | None) -> _Maximum:
    """Return a start in the form of a `_Maximum`, which the loop over the starts begins with."""
    trace = jnp.full(plan.max_iter + 1, jnp.nan, params.mean.dtype)
    return _Maximum(
        params,
        coefficients,
        log_likelihood=trace[0],
        status=jnp.int32(Status.INVALID_INPUT),
        n_iter=jnp.int32(0),
        trace=trace,
    )


def _is_better(candidate: _Maximum, best: _Maximum, tol: Array, nudging: Array) -> Array:
    """Return whether the candidate beats the best maximum so far. A nudge must do so clearly."""
    value = best.log_likelihood
    margin = _CLEAR_GAIN * (tol + float(jnp.finfo(value.dtype).eps) * jnp.abs(value))
    values = jnp.stack([value + jnp.where(nudging, margin, 0), candidate.log_likelihood])
    return best_index(jnp.stack([best.status, candidate.status]), values) == 1


def _best_of_starts(
    from_params: Callable[[Params, Array | None], _Maximum],
    usual: _Maximum,
    plan: Plan,
    problem: Problem,
) -> _Maximum:
    """Return the best maximum from the usual start, any random ones, and nudges off a saddle.

    They all go through one loop, so that the iteration is compiled only once.
    """
    active, tol = problem.controls.active, problem.controls.tol

    def start_of(number: Array) -> Params:
        if plan.n_starts == 1:
            return usual.params
        assert problem.key is not None
        drawn = random_start(jax.random.fold_in(problem.key, number), usual.params, active)
        return choose(number > 0, drawn, usual.params)

    # An accelerator runs all starts at once, and each nudge in as many places.
    at_once = plan.n_starts if current_path() == ACCELERATOR else 1

    def attempt(search: _StartSearch) -> _StartSearch:
        nudging = search.n_tried >= plan.n_starts

        def from_start(number: Array) -> _Maximum:
            return from_params(
                choose(nudging, nudged(search.best.params, active), start_of(number)),
                choose(nudging, search.best.coefficients, usual.coefficients),
            )

        if at_once == 1:
            candidate = from_start(search.n_tried)
        else:
            maxima = jax.vmap(from_start)(jnp.arange(at_once, dtype=jnp.int32))
            candidate = take(maxima, best_index(maxima.status, maxima.log_likelihood))
        better = _is_better(candidate, search.best, tol, nudging)
        best = choose(better | (search.n_tried == 0), candidate, search.best)
        n_tried = jnp.maximum(search.n_tried + 1, at_once)

        suspect = (
            may_be_saddle(best.params, active, bool(problem.missing_cells)) & problem.use_nudges
        )
        # Only a converged fit is nudged, and not again after a nudge that gained nothing.
        suspect &= (best.status == int(Status.CONVERGED)) & (better | ~nudging)
        starts_remain = n_tried < plan.n_starts
        nudges_remain = n_tried < plan.n_starts + _MOST_NUDGES
        return _StartSearch(best, n_tried, again=starts_remain | (suspect & nudges_remain))

    first = _StartSearch(usual, n_tried=jnp.int32(0), again=jnp.array(True))
    return loops.while_loop(lambda search: search.again, attempt, first).best


def _maximum_from(
    plan: Plan,
    data: ArrangedSample,
    regressors: Regressors | None,
    controls: Controls,
    diagonal_model: Params,
    valid: Array,
    start: IterationState,
) -> _Maximum:
    """Iterate from one start, and check the end for variables that are linearly dependent.

    A scatter that has all but vanished beside that of the `diagonal_model` counts as collapsed.
    """
    step = STEPS[plan.method]
    if regressors is not None:
        step = with_regression(step, regressors)

    valid &= jnp.isfinite(start.expectation.distances.delta).all()
    end = iterate(
        lambda state, length: step(state, data, controls, length),
        lambda state: assess_since(diagonal_model, state, data.weights, controls.floor),
        start,
        data.weights,
        valid,
        controls.tol,
        plan.max_iter,
    )
    params, whiteners, coefficients = end.estimates

    if plan.method == "auto":
        diagnostics = end.state.diagnostics
    else:
        diagnostics = diagnose(end.state, _residual_data(data, regressors, end.state.coefficients))
    dependent = has_dependent_variables(
        params, whiteners, diagnostics, data.weights, controls.floor
    )
    status = jnp.where(valid & dependent, int(Status.DEGENERATE), end.status)
    return _Maximum(params, coefficients, end.log_likelihood, status, end.n_iter, end.trace)


def _solution(
    best: _Maximum, regressors: Regressors | None, controls: Controls, n_obs: Array
) -> Solution:
    """Return a maximum as it is reported: identified, and in terms of the user's covariates."""
    params, coefficients = best.params, best.coefficients
    if regressors is not None and coefficients is not None:
        params, coefficients = regressors.outward(params, coefficients)
    fit = make_fit(
        params,
        controls,
        log_likelihood=best.log_likelihood,
        status=best.status,
        n_iter=best.n_iter,
        trace=best.trace,
        n_obs=n_obs,
    )
    if coefficients is not None:
        fit = fit._replace(n_parameters=fit.n_parameters + coefficients.size)
    return Solution(fit, coefficients)


def blank_solution(plan: Plan, problem: Problem) -> Solution:
    """Return ones in the shapes of a solution: a start for a loop, or an `init` not in use.

    They are NumPy's arrays, so that making them compiles nothing.
    """

    def ones(*shape: int, dtype: DTypeLike = problem.x.dtype) -> Tensor:
        return np.ones(shape, dtype)

    shape = problem.x.shape[1:]
    modes = [
        Mode._make([ones(d, q), ones() if isotropic else ones(d)])
        for d, q, isotropic in zip(shape, plan.widths, plan.isotropic, strict=True)
    ]
    count: Tensor = np.int32(1)
    flag: Tensor = np.True_
    fit = Fit(
        params=Params._make([ones(*shape), tuple(modes), ones()]),
        log_likelihood=ones(),
        status=count,
        n_iter=count,
        trace=ones(plan.max_iter + 1),
        n_obs=ones(),
        n_parameters=count,
        at_floor=tuple(ones(*mode.uniquenesses.shape, dtype=bool) for mode in modes),
        nu_at_bound=flag,
        nu_estimated=flag,
    )
    if problem.covariates is None:
        return Solution(fit, None)
    return Solution(fit, ones(problem.covariates.shape[1], *shape))


def diagnose(state: IterationState, data: ArrangedSample) -> tuple[ModeDiagnostics, ...]:
    """Return each mode's diagnostics, for methods that do not make them on their way.

    That takes a pass for each mode. A long mode keeps those of the state, as its S is not formed.
    """
    params, expectation = state.params, state.expectation
    weighted = weigh(data, expectation, latent_weights(params, expectation), expanded=True)
    diagnostics = list(state.diagnostics)
    for axis, mode in enumerate(params.modes):
        if not is_long(mode):
            scatter = dense_scatter(params.mean, expectation.whiteners, weighted, axis)
            unexplained = unexplained_variance(scatter)
            diagnostics[axis] = diagnostics[axis]._replace(unexplained=unexplained)
    return tuple(diagnostics)
