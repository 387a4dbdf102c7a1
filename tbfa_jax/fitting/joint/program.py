"""The compiled fit of the extended model: an extrapolated ECME, from three starts.

One iteration, `_step`, forms the weighted moment, takes an EM step on it, tries to extrapolate that
step, and last maximises the likelihood itself over ν and the scatter's scale. `_extend` runs the
starts, and `extend` is the entry.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.fitting.joint import steps
from tbfa_jax.fitting.joint.extended_result import ExtendedFit
from tbfa_jax.fitting.joint.extrapolation import (
    Coordinates,
    Visit,
    extrapolate,
    least_scales,
    no_visits,
    whole_scales,
)
from tbfa_jax.fitting.joint.moment import (
    ExtendedExpectation,
    Moment,
    expect_extended,
    moment_of,
)
from tbfa_jax.model.extended import (
    ExtendedParams,
    cell_variances,
    count_extended,
    identified_extension,
    precision_of,
    with_separable,
)
from tbfa_jax.model.params import (
    Mode,
    at_floor,
    nu_at_bound,
    rescale,
    variances,
    whiteners_of,
)
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.gathering import gathered
from tbfa_jax.runtime.placement import lane_by_lane
from tbfa_jax.runtime.trees import choose
from tbfa_jax.solver.auto import (
    INNER_TOLERANCE,
    ModeState,
    is_settled,
    scatters_of,
    tolerable_loss,
    update_modes,
)
from tbfa_jax.solver.convergence import (
    DEPENDENT_NOISE_FRACTION,
    Assessment,
    Ending,
    has_collapsed,
    has_shrunk,
    iterate,
    rounding_of,
)
from tbfa_jax.solver.e_step import unknown_diagnostics
from tbfa_jax.solver.mode.restarts import ModeDiagnostics
from tbfa_jax.solver.problem import Plan, Problem, counted_weights
from tbfa_jax.solver.regression import make_regressors
from tbfa_jax.solver.result import Status, best_index
from tbfa_jax.solver.tails import maximise_tails

_START_ROUNDS, _STEP_ROUNDS = 12, 2  # of subspace iteration
_WINDOW = 6  # extrapolated steps are uneven, so this many must gain less than tol together
_NEAR_FLOOR = 1.25  # a scale within this factor of its floor counts as being there


class ExtensionStart(NamedTuple):
    """Where the fit of the extended model begins."""

    params: ExtendedParams
    coefficients: Array | None  # of any covariates, (c, d_1, …, d_M)
    active: Tensor  # which of the joint factors are in use, (k,), as ones and zeros
    has_joint: Tensor  # whether G is to be used as it is; if not, the data supply one


class _Estimates(NamedTuple):
    params: ExtendedParams
    coefficients: Array | None


class _ExtensionState(NamedTuple):
    """What one iteration hands to the next."""

    estimates: _Estimates
    expectation: ExtendedExpectation
    log_densities: Array  # (N,)
    diagnostics: tuple[ModeDiagnostics, ...]
    restarted: Array  # whether the modes have looked for their other maxima, which they do once
    visits: Visit  # the memory of the quasi-Newton steps
    stride: Array  # the multiple of the quasi-Newton step to try first
    gains: Array  # in log-likelihood, of the last few steps


class _ExtensionProblem(NamedTuple):
    """All that stays the same throughout a fit."""

    problem: Problem  # with weights, and with any covariates centred and made orthonormal
    start: ExtensionStart
    with_scales: bool

    @property
    def weights(self) -> Array:
        """The observations' weights, (N,), which are zero for empty ones."""
        assert self.problem.weights is not None
        return self.problem.weights

    @property
    def coordinates(self) -> Coordinates:
        """The coordinates in which steps are extrapolated."""
        return Coordinates(self.start.params, self.problem.controls, self.start.active)


def _em_step(
    extension: _ExtensionProblem,
    state: _ExtensionState,
    moment: Moment,
    last_length: Array,
    restart: Array,
) -> tuple[_Estimates, tuple[ModeDiagnostics, ...]]:
    """Update the mean, the modes, the scales and the joint factors in turn. ν stays."""
    params, coefficients = state.estimates
    controls, start = extension.problem.controls, extension.start
    shifts, root = moment
    columns = steps.without_joint(params, root)

    modes = params.separable.modes
    whiteners = [whitener.for_pass() for whitener in whiteners_of(modes)]
    total = extension.weights.sum()
    # An infinite length would say that this is a first step, but the modes have a start already.
    last_length = jnp.minimum(last_length, float(jnp.finfo(last_length.dtype).max))
    loss = tolerable_loss(controls, total, params.mean.size, last_length)
    updated = update_modes(
        list(map(ModeState, modes, whiteners, controls.active, state.diagnostics)),
        scatters_of(jnp.zeros_like(params.mean), steps.as_weighted(columns), modes, loss),
        total,
        controls,
        last_length,
        restart,
    )
    modes = tuple(mode_state.mode for mode_state in updated)
    params = with_separable(params, mean=params.mean + shifts[0], modes=modes)

    if extension.with_scales:
        whiteners = [mode_state.whitener for mode_state in updated]
        scales = steps.better_scales(params.scales, least_scales(start.params), whiteners, columns)
        params = params._replace(scales=scales)
    params = params._replace(joint=steps.best_joint(params, root, start.active, _STEP_ROUNDS))
    if coefficients is not None:
        coefficients = coefficients + shifts[1:]
    return _Estimates(params, coefficients), tuple(mode_state.diagnostics for mode_state in updated)


def _step(
    extension: _ExtensionProblem, state: _ExtensionState, last_length: Array
) -> _ExtensionState:
    """Take one iteration. `last_length` is the size of the step before, as `iterate` gives it."""
    problem, weights = extension.problem, extension.weights
    before = state.estimates.params
    restart = ~state.restarted & is_settled(last_length, weights.sum())
    moment = moment_of(state.expectation, before.nu, problem)
    (after_em, coefficients), diagnostics = _em_step(extension, state, moment, last_length, restart)
    params, visits, stride = extrapolate(
        extension.coordinates, state.visits, state.stride, before, after_em, moment.root
    )

    expectation = expect_extended(params, coefficients, problem)
    tol = INNER_TOLERANCE * problem.controls.tol
    nu, scale, log_densities = maximise_tails(
        expectation.distances, weights, params.nu, problem.controls.free_nu, tol, with_scale=True
    )
    leading, *others = params.separable.modes
    params = with_separable(params, modes=(rescale(leading, scale), *others), nu=nu)
    params = params._replace(joint=params.joint * jnp.sqrt(scale))
    return _ExtensionState(
        estimates=_Estimates(params, coefficients),
        expectation=expectation.rescaled(scale),
        log_densities=log_densities,
        diagnostics=diagnostics,
        restarted=state.restarted | restart,
        visits=visits,
        stride=stride,
        gains=jnp.roll(state.gains, 1).at[0].set(weights @ (log_densities - state.log_densities)),
    )


def _assess(extension: _ExtensionProblem, state: _ExtensionState) -> Assessment:
    """Return what the solver's loop needs to decide whether to stop."""
    params, distances = state.estimates.params, state.expectation.distances
    weights, controls, start = extension.weights, extension.problem.controls, extension.start.params
    rounding, floor_cost = rounding_of(params.separable, distances, controls.floor)
    rounding /= (params.scales / whole_scales(start)).min()  # small scales cost digits
    collapsed = has_collapsed(distances, weights, params.nu)
    degenerate = collapsed | has_shrunk(params.separable, start.separable)
    may_stop = state.gains.sum() < controls.tol + rounding * jnp.sqrt(weights.sum())
    return Assessment(
        state.estimates, state.log_densities, rounding, floor_cost, degenerate, may_stop
    )


def _without_loadings(mode: Mode) -> Mode:
    """Return a diagonal mode with the same variances, or if isotropic with their mean."""
    no_loadings = 0 * mode.loadings
    return Mode(no_loadings, variances(mode) if mode.uniquenesses.ndim else variances(mode).mean())


def _with_first_joint(
    extension: _ExtensionProblem, origin: _Estimates, by_variance: Array
) -> ExtendedParams:
    """Return the origin's parameters with joint loadings from the residuals' leading axes.

    Those are where the origin's scatter misfits most or, if `by_variance`, where the standardised
    residuals vary most. A start that has joint loadings keeps them.
    """
    params, coefficients = origin
    problem, start = extension.problem, extension.start
    if not len(start.active):
        return params
    root = moment_of(expect_extended(params, coefficients, problem), params.nu, problem).root
    deviations = jnp.sqrt(cell_variances(params))
    probes = np.random.default_rng(0).standard_normal(params.joint.shape).astype(root.dtype)
    # Without loadings, the modes only standardise. Half of their scatter leaves room for G.
    leading, *others = map(_without_loadings, params.separable.modes)
    diagonal = (rescale(leading, jnp.asarray(0.5, root.dtype)), *others)
    baseline = with_separable(params, modes=choose(by_variance, diagonal, params.separable.modes))
    baseline = baseline._replace(joint=probes * deviations[None])
    joint = steps.best_joint(baseline, root, start.active, _START_ROUNDS)
    return params._replace(joint=jnp.where(start.has_joint, params.joint, joint))


def _first_state(extension: _ExtensionProblem, estimates: _Estimates) -> _ExtensionState:
    params, coefficients = estimates
    expectation = expect_extended(params, coefficients, extension.problem)
    return _ExtensionState(
        estimates=estimates,
        expectation=expectation,
        visits=no_visits(extension.coordinates.vector(params)),
        diagnostics=unknown_diagnostics(params.separable),
        gains=jnp.full(_WINDOW, jnp.inf, params.nu.dtype),
        log_densities=expectation.distances.log_density(params.nu),
        restarted=jnp.array(False),
        stride=jnp.ones_like(params.nu),
    )


def _scales_at_floor(params: ExtendedParams, start: ExtendedParams) -> Array:
    return params.scales <= _NEAR_FLOOR * least_scales(start)


def _is_singular(params: ExtendedParams, start: ExtendedParams) -> Array:
    """Return whether the other cells predict some cell exactly.

    Such a cell has its scale at the floor, and yet the joint factors leave it much of the precision
    that this gives it.
    """
    precision = precision_of(params)
    fraction_left = precision.diagonal() / precision._replace(joint=None).diagonal()
    return (_scales_at_floor(params, start) & (fraction_left > DEPENDENT_NOISE_FRACTION)).any()


def _extended_fit(plan: Plan, extension: _ExtensionProblem, end: Ending) -> ExtendedFit:
    """Return the result of one start, with its parameters still in the program's own form."""
    params, coefficients = end.estimates
    controls, start = extension.problem.controls, extension.start
    ranks = [active.sum(dtype=jnp.int32) for active in controls.active]
    n_joint = start.active.sum().astype(jnp.int32)
    count = count_extended(params.mean.shape, ranks, plan.isotropic, n_joint, extension.with_scales)
    n_coefficients = 0 if coefficients is None else coefficients.size
    return ExtendedFit(
        params=params,
        log_likelihood=end.log_likelihood,
        status=jnp.where(_is_singular(params, start.params), int(Status.DEGENERATE), end.status),
        n_iter=end.n_iter,
        trace=end.trace,
        n_obs=extension.weights.sum(),
        n_parameters=count + controls.free_nu.astype(jnp.int32) + n_coefficients,
        at_floor=tuple(at_floor(mode, controls.floor) for mode in params.separable.modes),
        scales_at_floor=_scales_at_floor(params, start.params),
        nu_at_bound=controls.free_nu & nu_at_bound(params.nu),
        nu_estimated=controls.free_nu,
        coefficients=coefficients,
    )


def _best_of_starts(plan: Plan, extension: _ExtensionProblem, start_status: Array) -> ExtendedFit:
    """Fit from three choices of the first joint loadings, and return the best.

    Start 0 puts them where the separable fit misfits most, and start 1 where the residuals vary
    most. Start 2 does as start 1, but with the modes and scales of the best fit so far. If the
    loadings are given, or there are none, start 0 is the only one.
    """
    start = extension.start
    step, assess = functools.partial(_step, extension), functools.partial(_assess, extension)

    @jax.jit  # traced once, for its shapes and for the loop
    def from_start(origin: _Estimates, by_variance: Array) -> ExtendedFit:
        params = _with_first_joint(extension, origin, by_variance)
        state = _first_state(extension, _Estimates(params, origin.coefficients))
        valid = start_status != int(Status.INVALID_INPUT)
        tol = extension.problem.controls.tol
        end = iterate(step, assess, state, extension.weights, valid, tol, plan.max_iter)
        return _extended_fit(plan, extension, end)

    initial = _Estimates(start.params, start.coefficients)

    def attempt(number: Array, best: ExtendedFit) -> ExtendedFit:
        refitted = best.params._replace(joint=jnp.zeros_like(best.params.joint))
        origin = choose(number < 2, initial, _Estimates(refitted, best.coefficients))
        fit = from_start(origin, number > 0)
        statuses = jnp.stack([best.status, fit.status])
        log_likelihoods = jnp.stack([best.log_likelihood, fit.log_likelihood])
        return choose((number == 0) | (best_index(statuses, log_likelihoods) == 1), fit, best)

    shapes = jax.eval_shape(from_start, initial, jnp.array(False))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    n_starts = jnp.where(start.has_joint | ~start.active.any(), 1, 3)
    return loops.fori_loop(0, n_starts, attempt, blank)


def _extend(
    plan: Plan, with_scales: bool, problem: Problem, start: ExtensionStart, start_status: Array
) -> ExtendedFit:
    """Put the problem in the program's own form, fit it, and return identified estimates."""
    weights = counted_weights(problem.x, problem.weights, problem.missing_cells)
    # Weights that sum to one must not loosen the tolerance.
    controls = problem.controls._replace(tol=problem.controls.tol * jnp.minimum(1, weights.max()))
    problem = problem._replace(weights=weights, controls=controls)
    if problem.covariates is not None:
        assert start.coefficients is not None
        regressors = make_regressors(problem.covariates, weights)
        separable, slopes = regressors.inward(start.params.separable, start.coefficients)
        start = start._replace(
            params=start.params._replace(separable=separable), coefficients=slopes
        )
        problem = problem._replace(covariates=regressors.z)

    best = _best_of_starts(plan, _ExtensionProblem(problem, start, with_scales), start_status)

    params, coefficients = identified_extension(best.params), best.coefficients
    if coefficients is not None:
        separable, coefficients = regressors.outward(params.separable, coefficients)
        params = params._replace(separable=separable)
    status = jnp.where(start_status == int(Status.DEGENERATE), start_status, best.status)
    return best._replace(params=params, coefficients=coefficients, status=status)


@gathered(2)
@compiled("plan", "with_scales")
def extend(
    plan: Plan, with_scales: bool, problem: Problem, start: ExtensionStart, start_status: Array
) -> ExtendedFit:
    """Fit the extended model from this start.

    `start_status` is that of the separable fit, which has checked the input.
    """
    return lane_by_lane(functools.partial(_extend, plan, with_scales))(problem, start, start_status)
