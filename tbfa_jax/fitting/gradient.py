"""Fit with an optax optimiser, which allows a penalty and minibatches.

A user's optax optimiser as it is now, with whatever it closes over.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from tbfa_jax.data.inputs import as_key, check_count
from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.fitting.fit import report
from tbfa_jax.fitting.options import make_problem
from tbfa_jax.model.density import weighted_log_density
from tbfa_jax.model.missing import find_holes, widest
from tbfa_jax.model.params import NU_MAX, NU_MIN, Mode, Params, identified
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.closures import Closure, closure_of, contents_of
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import lane_by_lane
from tbfa_jax.runtime.trees import choose, is_concrete
from tbfa_jax.solver.chart import Chart
from tbfa_jax.solver.convergence import has_collapsed, has_dependent_variables
from tbfa_jax.solver.e_step import state_at
from tbfa_jax.solver.problem import Plan, Problem, prepare
from tbfa_jax.solver.result import Fit, Status, make_fit
from tbfa_jax.solver.solve import diagnose
from tbfa_jax.solver.start import cold_start, with_loadings


class Traced(NamedTuple):
    """An optimiser that never evaluates the loss itself. Its numbers are a program's arguments."""

    init: Closure
    step: Closure

    def update(self, slope: Array, memory: Any, vector: Array, *, value: Array, **_: Any) -> Any:
        return self.step(slope, memory, vector, value)


class Searching(NamedTuple):
    """One that does, as in a line search. It is static, so other contents compile anew."""

    optimizer: optax.GradientTransformationExtraArgs
    contents: Any


def _traced(optimizer: Any, like: jax.ShapeDtypeStruct, value_fn: Callable[..., Array]) -> Traced:
    def step(slope: Array, memory: Any, vector: Array, value: Array) -> Any:
        change, memory = optimizer.update(
            slope, memory, vector, value=value, grad=slope, value_fn=value_fn
        )
        if change.shape != vector.shape:
            raise TypeError(f"a gradient of shape {vector.shape} gave a step of {change.shape}")
        return change, memory

    init, value = closure_of(optimizer.init, like), jax.ShapeDtypeStruct((), like.dtype)
    traced = Traced(init, closure_of(step, like, init.result, like, value))

    def again(_: Array, carry: tuple[Array, Any]) -> Any:
        vector, memory = carry
        return traced.update(vector, memory, vector, value=vector.sum())

    jax.eval_shape(lambda vector: loops.fori_loop(0, 1, again, (vector, init(vector))), like)
    return traced


def as_optimizer(optimizer: Any, size: int, dtype: Any) -> Traced | Searching:
    """Trace a loop of steps on a plain vector, which is all that the fit asks of an optimiser."""
    evaluations = []

    def loss(vector: Array) -> Array:
        evaluations.append(vector.shape)
        return jnp.sum(vector**2)

    driven = optax.with_extra_args_support(optimizer)
    try:
        traced = _traced(driven, jax.ShapeDtypeStruct((size,), dtype), loss)
    except Exception as error:  # each optimiser fails in its own way
        raise ValueError(
            "fit_gradient cannot drive this optimizer. It must update one plain vector from its "
            "gradient, and at most `value`, `grad` and `value_fn`, as optax.adam and optax.lbfgs "
            f"do. A trial step raised {type(error).__name__}: {error}"
        ) from error
    if not evaluations:
        return traced
    if not is_concrete(traced):
        raise ValueError(
            "An optimizer with a line search cannot hold traced values. Make it outside jit and "
            "vmap, from plain numbers."
        )
    return Searching(driven, (contents_of(traced.init), contents_of(traced.step)))


# The chart knows the curvature only roughly, so the gradient must predict this much less than tol.
_MARGIN = 0.1
_TOL, _MINIBATCH_TOL = 1e-7, 0.1
_PATIENCE = 20  # steps without any gain, after which rounding errors have taken over
_ROUNDINGS = 100  # in one observation's loss, at most, in units of ε times its size
_LEAST_NOISE_FRACTION = 0.1  # the start's information says little of a small uniqueness
_LBFGS_MEMORY = 30  # thrice optax's default: the vector is short beside the data
_ADAM_RATE = 0.01  # in the chart, a hundredth of what one observation can tell


class _Recipe(NamedTuple):
    """The static part of what the user chose."""

    optimizer: Searching | None
    batches: int


class _Task(NamedTuple):
    """The traced part."""

    problem: Problem
    optimizer: Traced | None
    penalty: Closure | None


class _Best(NamedTuple):
    vector: Array
    loss: Array
    predicted_gain: Array  # by its gradient


class _State(NamedTuple):
    vector: Array
    memory: Any  # the optimiser's
    best: _Best
    n_iter: Array
    idle: Array
    finite: Array
    trace: Array


def _placed(chart: Chart, vector: Array, free_nu: Array, floor: Array) -> Params:
    start, change, modes = chart.params, chart.changes(vector), []
    for mode, step in zip(start.modes, change.modes, strict=True):
        loadings = mode.loadings + step.loadings
        least = floor * (loadings**2).sum(1).min(() if mode.uniquenesses.ndim else 0) / (1 - floor)
        modes.append(
            Mode(loadings, jnp.maximum(mode.uniquenesses * jnp.exp(step.uniquenesses), least))
        )
    log_nu = jnp.log(jnp.where(free_nu, start.nu, 1)) + change.nu
    nu = jnp.exp(jnp.clip(log_nu, math.log(NU_MIN), math.log(NU_MAX)))
    return Params(start.mean + change.mean, tuple(modes), jnp.where(free_nu, nu, start.nu))


def _optimizer(recipe: _Recipe, max_iter: int) -> optax.GradientTransformationExtraArgs:
    if recipe.optimizer is not None:
        return recipe.optimizer.optimizer
    if recipe.batches == 1:
        return optax.lbfgs(memory_size=_LBFGS_MEMORY)
    return optax.adam(optax.cosine_decay_schedule(_ADAM_RATE, max(1, max_iter * recipe.batches)))


def _descend(plan: Plan, recipe: _Recipe, task: _Task) -> Fit:
    problem, optimizer = task.problem, task.optimizer or _optimizer(recipe, plan.max_iter)
    data, controls, in_range = prepare(problem)
    first, valid = cold_start(plan, data, controls)
    start = with_loadings(first, data, controls) if problem.init is None else problem.init
    chart = Chart(start, _LEAST_NOISE_FRACTION)
    x, total, valid = problem.x, data.total, valid & in_range

    def loss(vector: Array, x: Array, weights: Array, holes: Any) -> tuple[Array, Array]:
        params = _placed(chart, vector, controls.free_nu, controls.floor)
        value = weighted_log_density(params, x, weights, holes)
        cost = 0.0 if task.penalty is None else task.penalty(identified(params))
        return (cost - value) / total, value

    whole = (x, data.weights, problem.holes)
    evaluate = jax.value_and_grad(loss, has_aux=True)

    def update(carry: tuple[Array, Any], evaluation: Any, sample: Any) -> tuple[Array, Any]:
        (vector, memory), ((value, _), slope) = carry, evaluation
        extra = {"value": value, "grad": slope, "value_fn": lambda v: loss(v, *sample)[0]}
        step, memory = optimizer.update(slope, memory, vector, **extra)
        return vector + step, memory

    def minibatch(carry: tuple[Array, Any], rows: Array) -> tuple[tuple[Array, Any], None]:
        weights = recipe.batches * data.weights.at[rows].get(mode="fill", fill_value=0)
        part = x.at[rows].get(mode="clip")
        sample = part, weights, find_holes(part, start.mean.size, widest(problem.holes))
        vector, _ = carry
        return update(carry, evaluate(vector, *sample), sample), None

    def body(state: _State) -> _State:
        (value, log_likelihood), slope = evaluation = evaluate(state.vector, *whole)
        better = value < state.best.loss
        best = choose(better, _Best(state.vector, value, total * (slope @ slope) / 2), state.best)
        if recipe.batches == 1:
            moved = update((state.vector, state.memory), evaluation, whole)
        else:
            assert problem.key is not None
            count = recipe.batches * math.ceil(len(x) / recipe.batches)
            order = jax.random.permutation(jax.random.fold_in(problem.key, state.n_iter + 1), count)
            moved = loops.scan(
                minibatch, (state.vector, state.memory), order.reshape(recipe.batches, -1)
            )[0]
        trace = state.trace.at[state.n_iter + 1].set(log_likelihood)
        idle = jnp.where(better, 0, state.idle + 1)
        return _State(*moved, best, state.n_iter + 1, idle, jnp.isfinite(value), trace)

    def arrived(state: _State) -> Array:
        _, value, predicted_gain = state.best
        rounding = (
            _ROUNDINGS * float(jnp.finfo(x.dtype).eps) * total * (jnp.abs(value) + start.mean.size)
        )
        return (predicted_gain < _MARGIN * controls.tol) | (state.idle >= _PATIENCE) & (
            predicted_gain < rounding
        )

    def running(state: _State) -> Array:
        return valid & state.finite & ~arrived(state) & (state.n_iter < plan.max_iter)

    origin, infinite = chart.origin(), jnp.full_like(total, jnp.inf)
    state = _State(
        vector=origin,
        memory=optimizer.init(origin),
        best=_Best(origin, loss=infinite, predicted_gain=infinite),
        n_iter=jnp.int32(-1),  # the first round only evaluates the start
        idle=jnp.int32(0),
        finite=jnp.array(True),
        trace=jnp.zeros(plan.max_iter + 1, x.dtype),
    )
    state = loops.while_loop(running, body, state)
    end = state_at(_placed(chart, state.best.vector, controls.free_nu, controls.floor), data)
    distances, nu = end.expectation.distances, end.params.nu
    value = jnp.where(valid, data.weights @ end.log_densities, jnp.nan)
    degenerate = has_collapsed(distances, data.weights, nu)
    degenerate |= has_dependent_variables(
        end.params, end.expectation.whiteners, diagnose(end, data), data.weights, controls.floor
    )
    endings = [Status.INVALID_INPUT, Status.DEGENERATE, Status.CONVERGED, Status.NUMERICAL_ERROR]
    status = jnp.select(
        [~valid, degenerate, arrived(state), ~state.finite],
        list(map(int, endings)),
        int(Status.MAX_ITER),
    )
    taken = jnp.arange(plan.max_iter + 1, dtype=jnp.int32) < state.n_iter
    return make_fit(
        end.params,
        controls,
        log_likelihood=value,
        status=status.astype(jnp.int32),
        n_iter=jnp.maximum(state.n_iter, 0),
        trace=jnp.where(taken, state.trace, value),
        n_obs=total,
    )


@compiled("plan", "recipe")
def _fit_gradient(plan: Plan, recipe: _Recipe, task: _Task) -> Fit:
    # optax's line searches are loops of its own.
    return lane_by_lane(loops.with_foreign_loops(functools.partial(_descend, plan, recipe)))(task)


def _shapes_of_params(plan: Plan, x: Array) -> Params:
    def like(*shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, x.dtype)

    triples = zip(x.shape[1:], plan.widths, plan.isotropic, strict=True)
    modes = tuple(Mode(like(d, q), like() if same else like(d)) for d, q, same in triples)
    return Params(like(*x.shape[1:]), modes, like())


def _as_penalty(penalty: Callable[[Params], Array], like: Params) -> Closure:
    def checked(params: Params) -> Array:
        if (value := jnp.asarray(penalty(params), like.nu.dtype)).shape:
            raise ValueError(f"penalty must return a scalar, not shape {value.shape}.")
        return value

    return closure_of(checked, like)


@pairs_with_x
def fit_gradient(
    x: Any,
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
    entries = sum(leaf.size for leaf in jax.tree.leaves(like))
    own = None if optimizer is None else as_optimizer(optimizer, entries, problem.x.dtype)
    cost = None if penalty is None else _as_penalty(penalty, like)
    size = len(problem.x) if batch_size is None else check_count(batch_size, "batch_size")
    recipe = _Recipe(own if isinstance(own, Searching) else None, math.ceil(len(problem.x) / size))
    problem = problem._replace(key=as_key(0 if key is None else key))
    result = _fit_gradient(
        plan, recipe, _Task(problem, own if isinstance(own, Traced) else None, cost)
    )
    report(result.status, problem)
    return result
