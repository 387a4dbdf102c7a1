"""The compiled fit of the extension: three starts, and an extrapolated ECME."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.fitting.joint import steps
from tbfa_jax.fitting.joint.extended_result import ExtendedFit
from tbfa_jax.fitting.joint.extrapolation import (
    Coordinates,
    Visit,
    least_scales,
    no_visits,
    quasi_newton_step,
    remembered,
    whole_scales,
)
from tbfa_jax.fitting.joint.moment import Expected, Moment, Sample, expect, moment_of
from tbfa_jax.model.extended import (
    ExtendedParams,
    cell_variances,
    count_extended,
    identified_extension,
    precision_of,
    with_separable,
)
from tbfa_jax.model.params import Mode, at_floor, nu_at_bound, rescale, variances, whiteners_of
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
    has_collapsed,
    has_shrunk,
    iterate,
    rounding_of,
)
from tbfa_jax.solver.e_step import unknown_diagnostics
from tbfa_jax.solver.mode.restarts import ModeDiagnostics
from tbfa_jax.solver.problem import Controls, Plan, Problem, counted_weights
from tbfa_jax.solver.regression import make_regressors
from tbfa_jax.solver.result import Status, best_index
from tbfa_jax.solver.tails import maximise_tails

_START_ROUNDS, _STEP_ROUNDS = 12, 2  # of subspace iteration
_TRIALS = (0.3, 1.0, 2.5)  # multiples of the last stride
_LONGEST_STEP, _LONGEST_STRIDE = 0.5, 4  # in one coordinate; and in quasi-Newton steps
_WINDOW = 6  # extrapolated steps are uneven, so this many must gain less than tol together


class Start(NamedTuple):
    """Where the fit begins. Given loadings are used as they are; others come from the data."""

    params: ExtendedParams
    coefficients: Array | None
    active: Array  # which of the joint factors are in use, (k,), as ones and zeros
    given: Array


class _Estimates(NamedTuple):
    params: ExtendedParams
    coefficients: Array | None


class _State(NamedTuple):
    estimates: _Estimates
    expected: Expected
    log_densities: Array
    diagnostics: tuple[ModeDiagnostics, ...]
    restarted: Array
    visits: Visit
    stride: Array  # the multiple of the quasi-Newton step to try first
    gains: Array  # of the last few steps


class _Task(NamedTuple):
    sample: Sample
    controls: Controls
    start: Start
    with_scales: bool

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.start.params, self.controls, self.start.active)


def _maximised(
    task: _Task, state: _State, moment: Moment, length: Array, restart: Array
) -> tuple[_Estimates, Any]:
    """One plain iteration, but for ν."""
    (params, coefficients), (sample, controls, start, with_scales) = state.estimates, task
    shifts, root = moment
    columns, modes = steps.without_joint(params, root), params.separable.modes
    whiteners = [own.for_many() for own in whiteners_of(modes)]
    total = sample.weights.sum()
    length = jnp.minimum(
        length, float(jnp.finfo(length.dtype).max)
    )  # the modes have a start already
    loss = tolerable_loss(controls, total, params.mean.size, length)
    found = update_modes(
        list(map(ModeState, modes, whiteners, controls.active, state.diagnostics)),
        scatters_of(jnp.zeros_like(params.mean), steps.as_weighted(columns), modes, loss),
        total,
        controls,
        length,
        restart,
    )
    params = with_separable(
        params, mean=params.mean + shifts[0], modes=tuple(own.mode for own in found)
    )
    if with_scales:
        least, whiteners = least_scales(start.params), [own.whitener for own in found]
        params = params._replace(
            scales=steps.better_scales(params.scales, least, whiteners, columns)
        )
    params = params._replace(joint=steps.best_joint(params, root, start.active, _STEP_ROUNDS))
    coefficients = None if coefficients is None else coefficients + shifts[1:]
    return _Estimates(params, coefficients), tuple(own.diagnostics for own in found)


def _extrapolated(
    task: _Task, state: _State, plain: ExtendedParams, root: Array
) -> tuple[ExtendedParams, Visit, Array]:
    """A scatter that fits the moment at least as well as the plain step's, and so cannot lose."""
    coordinates, last = task.coordinates, state.estimates.params

    def value(vector: Array) -> Array:
        precision = precision_of(coordinates.placed(vector, last))
        precision = precision._replace(whiteners=[own.for_many() for own in precision.whiteners])
        return -(precision.log_det() + (precision.whiten(root) ** 2).sum()) / 2

    point = coordinates.vector(last)
    em_step = coordinates.vector(plain, near=last) - point
    visits = remembered(state.visits, Visit(point, jax.grad(value)(point), em_step))
    step = quasi_newton_step(visits)
    step /= jnp.maximum(1, jnp.abs(step).max() / _LONGEST_STEP)
    lengths = state.stride * jnp.asarray(_TRIALS, point.dtype)
    trials = point[None] + jnp.concatenate([em_step[None], lengths[:, None] * step[None]])
    best = jnp.argmax(jnp.nan_to_num(jax.lax.map(value, trials), nan=-jnp.inf))
    stride = jnp.clip(jnp.where(best > 0, lengths[best - 1], 1), 1, _LONGEST_STRIDE)
    return coordinates.placed(trials[best], plain), visits, stride


def _step(task: _Task, state: _State, length: Array) -> _State:
    weights, controls = task.sample.weights, task.controls
    restart = ~state.restarted & is_settled(length, weights.sum())
    moment = moment_of(state.expected, state.estimates.params.nu, task.sample)
    (plain, coefficients), diagnostics = _maximised(task, state, moment, length, restart)
    params, visits, stride = _extrapolated(task, state, plain, moment.root)
    expected, tol = expect(params, coefficients, task.sample), INNER_TOLERANCE * controls.tol
    nu, scale, log_densities = maximise_tails(
        expected.distances, weights, params.nu, controls.free_nu, tol, with_scale=True
    )
    leading, *others = params.separable.modes
    params = with_separable(params, modes=(rescale(leading, scale), *others), nu=nu)
    return _State(
        estimates=_Estimates(params._replace(joint=params.joint * jnp.sqrt(scale)), coefficients),
        expected=expected.rescaled(scale),
        log_densities=log_densities,
        diagnostics=diagnostics,
        restarted=state.restarted | restart,
        visits=visits,
        stride=stride,
        gains=jnp.roll(state.gains, 1).at[0].set(weights @ (log_densities - state.log_densities)),
    )


def _assess(task: _Task, state: _State) -> Assessment:
    params, distances, weights = (
        state.estimates.params,
        state.expected.distances,
        task.sample.weights,
    )
    rounding, floor_cost = rounding_of(params.separable, distances, task.controls.floor)
    rounding /= (params.scales / whole_scales(task.start.params)).min()
    degenerate = has_collapsed(distances, weights, params.nu) | has_shrunk(
        params.separable, task.start.params.separable
    )
    may_stop = state.gains.sum() < task.controls.tol + rounding * jnp.sqrt(weights.sum())
    return Assessment(
        state.estimates, state.log_densities, rounding, floor_cost, degenerate, may_stop
    )


def _first_params(task: _Task, raw: Array) -> ExtendedParams:
    """G from the residuals' leading axes: where the start misfits most, or `raw`, where they vary
    most."""
    params, coefficients, active, given = task.start
    if not len(active):
        return params
    _, root = moment_of(expect(params, coefficients, task.sample), params.nu, task.sample)
    deviations = jnp.sqrt(cell_variances(params))
    probes = np.random.default_rng(0).standard_normal(params.joint.shape).astype(root.dtype)
    # Without loadings, the modes only standardise.
    bare = tuple(
        Mode(0 * m.loadings, variances(m) if m.uniquenesses.ndim else variances(m).mean())
        for m in params.separable.modes
    )
    bare = tuple(
        rescale(mode, jnp.asarray(0.5, root.dtype)) if not axis else mode
        for axis, mode in enumerate(bare)
    )
    own = with_separable(params, modes=choose(raw, bare, params.separable.modes))
    joint = steps.best_joint(
        own._replace(joint=probes * deviations[None]), root, active, _START_ROUNDS
    )
    return params._replace(joint=jnp.where(given, params.joint, joint))


def _is_singular(params: ExtendedParams, first: ExtendedParams) -> Array:
    """A cell that the others predict exactly keeps much of its precision at the floor."""
    precision = precision_of(params)
    own_part = precision.diagonal() / precision._replace(joint=None).diagonal()
    return (_scales_at_floor(params, first) & (own_part > DEPENDENT_NOISE_FRACTION)).any()


def _scales_at_floor(params: ExtendedParams, first: ExtendedParams) -> Array:
    return params.scales <= 1.25 * least_scales(first)


def _extend(
    plan: Plan, with_scales: bool, problem: Problem, start: Start, status: Array
) -> ExtendedFit:
    weights, covariates = (
        counted_weights(problem.x, problem.weights, problem.holes),
        problem.covariates,
    )
    controls = problem.controls._replace(tol=problem.controls.tol * jnp.minimum(1, weights.max()))
    if covariates is not None:
        assert start.coefficients is not None
        regressors = make_regressors(covariates, weights)
        separable, slopes = regressors.inward(start.params.separable, start.coefficients)
        start = start._replace(
            params=start.params._replace(separable=separable), coefficients=slopes
        )
        covariates = regressors.z
    task = _Task(
        Sample(problem.x, weights, problem.holes, covariates), controls, start, with_scales
    )

    @jax.jit  # traced once, for its shapes and for the loop
    def from_start(origin: _Estimates, raw: Array) -> ExtendedFit:
        here = task._replace(start=start._replace(**origin._asdict()))
        estimates = _Estimates(_first_params(here, raw), origin.coefficients)
        expected, nu = expect(*estimates, task.sample), estimates.params.nu
        visits = no_visits(task.coordinates.vector(estimates.params))
        diagnostics, gains = (
            unknown_diagnostics(estimates.params.separable),
            jnp.full(_WINDOW, jnp.inf, nu.dtype),
        )
        state = _State(
            estimates,
            expected,
            expected.distances.log_density(nu),
            diagnostics,
            jnp.array(False),
            visits,
            jnp.ones_like(nu),
            gains,
        )
        step, assess = functools.partial(_step, task), functools.partial(_assess, task)
        end = iterate(
            step,
            assess,
            state,
            weights,
            status != int(Status.INVALID_INPUT),
            controls.tol,
            plan.max_iter,
        )
        params, coefficients = end.estimates
        ranks = [own.sum(dtype=jnp.int32) for own in controls.active]
        count = count_extended(
            params.mean.shape,
            ranks,
            plan.isotropic,
            start.active.sum().astype(jnp.int32),
            with_scales,
        )
        return ExtendedFit(
            params=params,
            log_likelihood=end.log_likelihood,
            status=jnp.where(
                _is_singular(params, start.params), int(Status.DEGENERATE), end.status
            ),
            n_iter=end.n_iter,
            trace=end.trace,
            n_obs=weights.sum(),
            n_parameters=count
            + controls.free_nu.astype(jnp.int32)
            + (0 if coefficients is None else coefficients.size),
            at_floor=tuple(at_floor(mode, controls.floor) for mode in params.separable.modes),
            scales_at_floor=_scales_at_floor(params, start.params),
            nu_at_bound=controls.free_nu & nu_at_bound(params.nu),
            nu_estimated=controls.free_nu,
            coefficients=coefficients,
        )

    first = _Estimates(start.params, start.coefficients)

    def attempt(number: Array, best: ExtendedFit) -> ExtendedFit:
        # The last start has the modes and scales of the best fit so far, and new joint factors.
        refitted = best.params._replace(joint=jnp.zeros_like(best.params.joint))
        origin = choose(number < 2, first, _Estimates(refitted, best.coefficients))
        found = from_start(origin, number > 0)
        pair = jax.tree.map(
            lambda *both: jnp.stack(both),
            (best.status, best.log_likelihood),
            (found.status, found.log_likelihood),
        )
        return choose((number == 0) | (best_index(*pair) == 1), found, best)

    blank = jax.tree.map(
        lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(from_start, first, jnp.array(False))
    )
    best = loops.fori_loop(0, jnp.where(start.given | ~start.active.any(), 1, 3), attempt, blank)
    params, coefficients = identified_extension(best.params), best.coefficients
    if coefficients is not None:
        separable, coefficients = regressors.outward(params.separable, coefficients)
        params = params._replace(separable=separable)
    status = jnp.where(status == int(Status.DEGENERATE), status, best.status)
    return best._replace(params=params, coefficients=coefficients, status=status)


@gathered(2)
@compiled("plan", "with_scales")
def extend(
    plan: Plan, with_scales: bool, problem: Problem, start: Start, status: Array
) -> ExtendedFit:
    """`status` is that of the separable fit, which has checked the input."""
    return lane_by_lane(functools.partial(_extend, plan, with_scales))(problem, start, status)
