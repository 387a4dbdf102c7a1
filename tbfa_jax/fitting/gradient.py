"""`fit_gradient`: a fit by an optax optimiser, which allows a penalty and minibatches.

The optimiser moves one vector, which is zero at the start. A `Chart` turns that vector into changes
of the parameters, scaled so that one observation's information is close to the identity. Half the
squared gradient, times N, then predicts what is left to gain, and decides when to stop.

Below, `total` is N, the sum of the weights, and p is the number of cells of one observation. A mode
is one axis of an observation, with the loadings L and the uniquenesses ψ.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.data.inputs import as_key, check_count
from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.fitting.fit import report_status
from tbfa_jax.fitting.optimizers import LineSearchOptimizer, TracedOptimizer, as_optimizer
from tbfa_jax.fitting.options import make_problem
from tbfa_jax.model.density import weighted_log_density
from tbfa_jax.model.missing import MissingCells, find_missing_cells, widest
from tbfa_jax.model.params import NU_MAX, NU_MIN, Mode, Params, identified
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.closures import Closure, closure_of
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import lane_by_lane
from tbfa_jax.runtime.trees import PyTree, choose
from tbfa_jax.solver.chart import Chart
from tbfa_jax.solver.convergence import has_collapsed, has_dependent_variables
from tbfa_jax.solver.e_step import IterationState, state_at
from tbfa_jax.solver.problem import ArrangedSample, Controls, Plan, Problem, prepare
from tbfa_jax.solver.result import Fit, Status, make_fit
from tbfa_jax.solver.solve import diagnose
from tbfa_jax.solver.start import cold_start, with_loadings

# The chart knows the curvature only roughly, so the predicted gain must be under this times tol.
_MARGIN = 0.1
_TOL, _MINIBATCH_TOL = 1e-7, 0.1
_PATIENCE = 20  # steps without any gain, after which rounding errors have taken over
_ROUNDINGS = 100  # the most rounding error in one observation's loss, in units of ε times its size
_LEAST_NOISE_FRACTION = 0.1  # the start's information says little of a small uniqueness
_LBFGS_MEMORY = 30  # thrice optax's default: the vector is short beside the data
_ADAM_RATE = 0.01  # in the chart, a hundredth of what one observation can tell

_Position = tuple[Array, PyTree]  # the vector, and the optimiser's state
# Observations, their weights and their missing cells.
_Batch = tuple[Array, Array, tuple[MissingCells, ...]]
_Evaluation = tuple[tuple[Array, Array], Array]  # (the loss, the log-likelihood), and the gradient


class _GradientPlan(NamedTuple):
    """The static options of a gradient fit, beside those of its `Plan`."""

    optimizer: LineSearchOptimizer | None
    batches: int  # per epoch


class _GradientProblem(NamedTuple):
    """The traced inputs of a gradient fit."""

    problem: Problem
    optimizer: TracedOptimizer | None
    penalty: Closure | None


class _BestPoint(NamedTuple):
    """The point with the least loss so far."""

    vector: Array
    loss: Array
    predicted_gain: Array  # in the penalised log-likelihood, from the gradient there


class _DescentState(NamedTuple):
    """What one iteration hands to the next."""

    vector: Array
    optimizer_state: PyTree
    best: _BestPoint
    n_iter: Array
    idle_steps: Array  # since the best point
    finite: Array  # whether the latest loss was
    trace: Array  # of the log-likelihood, (max_iter + 1,)


def _params_at(chart: Chart, vector: Array, controls: Controls) -> Params:
    """Return the parameters at this vector, with ψ above its floor and ν within its bounds."""
    start, change = chart.params, chart.changes(vector)
    free_nu, floor = controls.free_nu, controls.floor
    modes = []
    for mode, step in zip(start.modes, change.modes, strict=True):
        loadings = mode.loadings + step.loadings
        # The floor ψ/(ψ + Σ_j L_j²) = floor, solved for ψ. An isotropic mode takes the least.
        over = () if mode.uniquenesses.ndim else 0
        least = floor * (loadings**2).sum(1).min(over) / (1 - floor)
        psi = jnp.maximum(mode.uniquenesses * jnp.exp(step.uniquenesses), least)
        modes.append(Mode(loadings, psi))
    log_nu = jnp.log(jnp.where(free_nu, start.nu, 1)) + change.nu
    nu = jnp.exp(jnp.clip(log_nu, math.log(NU_MIN), math.log(NU_MAX)))
    return Params(start.mean + change.mean, tuple(modes), jnp.where(free_nu, nu, start.nu))


def _static_optimizer(
    gradient_plan: _GradientPlan, max_iter: int
) -> optax.GradientTransformationExtraArgs:
    """Return the user's optimiser with a line search, or else the default one."""
    if gradient_plan.optimizer is not None:
        return gradient_plan.optimizer.optimizer
    if gradient_plan.batches == 1:
        return optax.lbfgs(memory_size=_LBFGS_MEMORY)
    n_steps = max(1, max_iter * gradient_plan.batches)
    return optax.adam(optax.cosine_decay_schedule(_ADAM_RATE, n_steps))


def _has_converged(state: _DescentState, total: Array, p: int, tol: Array) -> Array:
    """Return whether the gradient predicts less than `tol`, or steps have stalled in rounding."""
    _, loss, predicted_gain = state.best
    rounding = _ROUNDINGS * float(jnp.finfo(loss.dtype).eps) * total * (jnp.abs(loss) + p)
    within_tol = predicted_gain < _MARGIN * tol
    stalled = (state.idle_steps >= _PATIENCE) & (predicted_gain < rounding)
    return within_tol | stalled


def _is_degenerate(end: IterationState, data: ArrangedSample, floor: Array) -> Array:
    """Return whether the fit collapsed onto a few observations, or onto a linear relation."""
    collapsed = has_collapsed(end.expectation.distances, data.weights, end.params.nu)
    dependent = has_dependent_variables(
        end.params, end.expectation.whiteners, diagnose(end, data), data.weights, floor
    )
    return collapsed | dependent


def _fit_at_best(
    state: _DescentState, chart: Chart, data: ArrangedSample, controls: Controls, valid: Array
) -> Fit:
    """Return the `Fit` at the best point of a descent that has ended."""
    end = state_at(_params_at(chart, state.best.vector, controls), data)
    log_likelihood = jnp.where(valid, data.weights @ end.log_densities, jnp.nan)
    degenerate = _is_degenerate(end, data, controls.floor)
    endings = {  # the first that holds is the status
        int(Status.INVALID_INPUT): ~valid,
        int(Status.DEGENERATE): degenerate,
        int(Status.CONVERGED): _has_converged(
            state, data.total, end.params.mean.size, controls.tol
        ),
        int(Status.NUMERICAL_ERROR): ~state.finite,
    }
    status = jnp.select(list(endings.values()), list(endings), int(Status.MAX_ITER))
    taken = jnp.arange(len(state.trace), dtype=jnp.int32) < state.n_iter
    return make_fit(
        end.params,
        controls,
        log_likelihood=log_likelihood,
        status=status.astype(jnp.int32),
        n_iter=jnp.maximum(state.n_iter, 0),
        trace=jnp.where(taken, state.trace, log_likelihood),
        n_obs=data.total,
    )


def _descend(plan: Plan, gradient_plan: _GradientPlan, inputs: _GradientProblem) -> Fit:
    """Run the optimiser from the usual start, or from `init`, until it has converged."""
    problem, batches = inputs.problem, gradient_plan.batches
    optimizer = inputs.optimizer or _static_optimizer(gradient_plan, plan.max_iter)
    data, controls, in_range = prepare(problem)
    cold, valid = cold_start(plan, data, controls)
    start = with_loadings(cold, data, controls) if problem.init is None else problem.init
    valid &= in_range
    chart = Chart(start, _LEAST_NOISE_FRACTION)
    x, total, p = problem.x, data.total, start.mean.size
    whole_sample = (x, data.weights, problem.missing_cells)

    def loss(vector: Array, batch: _Batch) -> tuple[Array, Array]:
        """Return the loss per observation, and the log-likelihood without the penalty."""
        params = _params_at(chart, vector, controls)
        log_likelihood = weighted_log_density(params, *batch)
        penalty = 0.0 if inputs.penalty is None else inputs.penalty(identified(params))
        return (penalty - log_likelihood) / total, log_likelihood

    evaluate = jax.value_and_grad(loss, has_aux=True)

    def step(position: _Position, evaluation: _Evaluation, batch: _Batch) -> _Position:
        vector, optimizer_state = position
        (value, _), gradient = evaluation
        change, optimizer_state = optimizer.update(
            gradient,
            optimizer_state,
            vector,
            value=value,
            grad=gradient,
            value_fn=lambda trial: loss(trial, batch)[0],
        )
        return vector + change, optimizer_state

    def minibatch_step(position: _Position, rows: Array) -> tuple[_Position, None]:
        # Rows beyond N fill the minibatches to one size, and get weight zero.
        weights = batches * data.weights.at[rows].get(mode="fill", fill_value=0)
        observations = x.at[rows].get(mode="clip")
        batch = (
            observations,
            weights,
            find_missing_cells(observations, p, widest(problem.missing_cells)),
        )
        vector, _ = position
        return step(position, evaluate(vector, batch), batch), None

    def epoch(position: _Position, n_iter: Array) -> _Position:
        assert problem.key is not None
        n_rows = batches * math.ceil(len(x) / batches)
        order = jax.random.permutation(jax.random.fold_in(problem.key, n_iter + 1), n_rows)
        return loops.scan(minibatch_step, position, order.reshape(batches, -1))[0]

    def iteration(state: _DescentState) -> _DescentState:
        evaluation = evaluate(state.vector, whole_sample)
        (value, log_likelihood), gradient = evaluation
        is_better = value < state.best.loss
        here = _BestPoint(state.vector, value, total * (gradient @ gradient) / 2)
        best = choose(is_better, here, state.best)
        position = state.vector, state.optimizer_state
        if batches == 1:
            position = step(position, evaluation, whole_sample)
        else:
            position = epoch(position, state.n_iter)
        trace = state.trace.at[state.n_iter + 1].set(log_likelihood)
        idle_steps = jnp.where(is_better, 0, state.idle_steps + 1)
        return _DescentState(
            *position, best, state.n_iter + 1, idle_steps, jnp.isfinite(value), trace
        )

    def running(state: _DescentState) -> Array:
        healthy = valid & state.finite
        converged = _has_converged(state, total, p, controls.tol)
        return healthy & ~converged & (state.n_iter < plan.max_iter)

    origin, infinite = chart.origin(), jnp.full_like(total, jnp.inf)
    state = _DescentState(
        vector=origin,
        optimizer_state=optimizer.init(origin),
        best=_BestPoint(origin, loss=infinite, predicted_gain=infinite),
        n_iter=jnp.int32(-1),  # steps up to the point last evaluated; the start will make it 0
        idle_steps=jnp.int32(0),
        finite=jnp.array(True),
        trace=jnp.zeros(plan.max_iter + 1, x.dtype),
    )
    return _fit_at_best(loops.while_loop(running, iteration, state), chart, data, controls, valid)


@compiled("plan", "gradient_plan")
def _fit_gradient(plan: Plan, gradient_plan: _GradientPlan, inputs: _GradientProblem) -> Fit:
    # optax's line searches are loops of its own.
    descend = loops.with_foreign_loops(functools.partial(_descend, plan, gradient_plan))
    return lane_by_lane(descend)(inputs)


def _shapes_of_params(plan: Plan, x: Array) -> Params:
    """Return parameters whose leaves hold only a shape and a float type, for tracing."""

    def like(*shape: int) -> Tensor:
        return jax.ShapeDtypeStruct(shape, x.dtype)

    modes = tuple(
        Mode(like(d, q), like() if isotropic else like(d))
        for d, q, isotropic in zip(x.shape[1:], plan.widths, plan.isotropic, strict=True)
    )
    return Params(like(*x.shape[1:]), modes, like())


def _as_penalty(penalty: Callable[[Params], Array], like: Params) -> Closure:
    """Trace the user's penalty as it is now, and raise unless it returns a scalar."""

    def checked(params: Params) -> Array:
        value = jnp.asarray(penalty(params), like.nu.dtype)
        if value.shape:
            raise ValueError(f"penalty must return a scalar, not shape {value.shape}.")
        return value

    return closure_of(checked, like)


@pairs_with_x
def fit_gradient(
    x: ArrayLike,
    ranks: int | Sequence[int],
    optimizer: optax.GradientTransformation | None = None,
    *,
    penalty: Callable[[Params], Array] | None = None,
    batch_size: int | None = None,
    key: Array | None = None,
    **fit_options: Any,
) -> Fit:
    """Maximise `log_likelihood(params, x) − penalty(params)` by its gradient.

    The optimiser sees the loss per observation, in coordinates that the start's information has
    whitened, so a learning rate does not depend on the data's units. The best parameters seen
    are returned. Their `log_likelihood` and the `trace` leave the penalty out. The penalty and
    the optimiser are traced on each call, so they may close over values that change. `vmap` can
    run over those, but for the settings of an optimiser with a line search.

    Args:
        x: Shape (N, d_1, …, d_M).
        ranks: As in `fit`.
        optimizer: An optax optimiser that works on a plain vector, which `lookahead` does not.
            The default is L-BFGS, or with minibatches Adam with a rate that decays over
            `max_iter` epochs.
        penalty: A smooth scalar function of the parameters in the form of `identify`.
        batch_size: The most observations per step. An iteration is then one epoch.
        key: For shuffling the minibatches. The default is a fixed key.
        **fit_options: Those of `fit`, but for `method` and `n_starts`. The default `tol` is
            1e-7, or 0.1 with minibatches.

    Example:
        >>> ridge = lambda params: 10 * (params.mean**2).sum()
        >>> shrunk = tbfa.fit_gradient(x, (2, 1), penalty=ridge)
        >>> bool(ridge(shrunk.params) < ridge(result.params))
        True
    """
    if unused := {"method", "n_starts", "covariates"} & set(fit_options):
        raise ValueError(f"fit_gradient takes no {unused.pop()}; that is an option of fit.")
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise ValueError(
            f"optimizer must be one of optax's, like optax.adam(0.01), not {optimizer}."
        )
    if fit_options.get("tol") is None:
        fit_options["tol"] = _TOL if batch_size is None else _MINIBATCH_TOL
    plan, problem = make_problem(x, ranks, **fit_options)
    like = _shapes_of_params(plan, problem.x)

    static_optimizer, traced_optimizer = None, None
    if optimizer is not None:
        n_entries = sum(leaf.size for leaf in jax.tree.leaves(like))
        checked = as_optimizer(optimizer, n_entries, problem.x.dtype)
        if isinstance(checked, LineSearchOptimizer):
            static_optimizer = checked
        else:
            traced_optimizer = checked
    traced_penalty = None if penalty is None else _as_penalty(penalty, like)
    batches = 1
    if batch_size is not None:
        batches = math.ceil(len(problem.x) / check_count(batch_size, "batch_size"))
    problem = problem._replace(key=as_key(0 if key is None else key))

    result = _fit_gradient(
        plan,
        _GradientPlan(static_optimizer, batches),
        _GradientProblem(problem, traced_optimizer, traced_penalty),
    )
    report_status(result.status, problem)
    return result
