"""Derivatives of a fit, from the condition that the gradient vanishes at a maximum.

Differentiating that condition gives eq. 10.1, which conjugate gradients solve with
Hessian-vector products. The iterations of the fit are not differentiated and not stored.

`differentiable_solve` fits with its inputs held constant, and passes the estimates through
`_at_maximum`. That function changes nothing, but its derivative is the one of eq. 10.1.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from tbfa_jax.model.density import weighted_log_density
from tbfa_jax.model.missing import MissingCells
from tbfa_jax.model.params import Mode, Params, identified, whiteners_of
from tbfa_jax.numerics.conjugate_gradients import solve_precisely
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.trees import PyTree, is_concrete
from tbfa_jax.runtime.unstable import linear_call
from tbfa_jax.solver.chart import Chart
from tbfa_jax.solver.problem import Plan, Problem, counted_weights
from tbfa_jax.solver.result import Fit, Status
from tbfa_jax.solver.solve import solve

_LEAST_NOISE_FRACTION = 1e-12  # keeps the chart finite at the floor

Estimates = tuple[Params, Array]  # the parameters, and their log-likelihood


class FitInputs(NamedTuple):
    """What a fit can be differentiated by."""

    x: Array  # (N, d_1, …, d_M)
    weights: Array  # (N,)
    nu: Array  # which matters only if it is fixed


class _Constants(NamedTuple):
    """The facts about a fit that a small change of its inputs leaves as they are."""

    missing_cells: tuple[MissingCells, ...]  # where cells are missing
    at_floor: tuple[Array, ...]  # this and the rest are as in `Fit`
    nu_estimated: Array
    nu_at_bound: Array
    status: Array


_Maximum = tuple[Params, FitInputs, _Constants]  # where a derivative is taken


def _communality(loadings: Array, *, isotropic: bool) -> Array:
    """Return the diagonal of LL', (d,), or its least entry where all variables share one ψ."""
    squares = (loadings**2).sum(1)
    return squares.min() if isotropic else squares


def _moved(params: Params, vector: Array, fixed_nu: Array, constants: _Constants) -> Params:
    """Return the parameters at a point of the chart around `params`.

    A uniqueness at its floor stays there, and so moves in proportion to its variable's scatter. An
    estimated ν at its bound stays too, and a ν that was not estimated is `fixed_nu`.
    """
    change = Chart(params, _LEAST_NOISE_FRACTION).changes(vector)
    modes = []
    for mode, step, held in zip(params.modes, change.modes, constants.at_floor, strict=True):
        loadings = mode.loadings + step.loadings
        new = _communality(loadings, isotropic=held.ndim == 0)
        old = _communality(mode.loadings, isotropic=held.ndim == 0)
        ratio = jnp.where(held, new / jnp.where(old > 0, old, 1), 1 + step.uniquenesses)
        modes.append(Mode(loadings, mode.uniquenesses * ratio))
    # A fixed ν may be infinite, which would make NaN of the derivative of this product.
    estimated_nu = jnp.where(constants.nu_estimated, params.nu, 1)
    estimated_nu *= 1 + jnp.where(constants.nu_at_bound, 0, change.nu)
    nu = jnp.where(constants.nu_estimated, estimated_nu, fixed_nu)
    return Params(params.mean + change.mean, tuple(modes), nu)


def _gauge_penalty(
    params: Params, moved: Params, coordinates: Params, constants: _Constants
) -> Array:
    """Return G/N of eq. 10.2, a penalty on the moves that do not change the likelihood.

    Those are rotations of the loadings, trades of scale between modes, and the `coordinates` of
    what is held at a bound. The penalty makes the Hessian invertible, and leaves the other parts of
    the solution as they are.
    """
    p = params.mean.size
    nu_is_free = constants.nu_estimated & ~constants.nu_at_bound
    penalty = jnp.where(nu_is_free, 0, coordinates.nu) ** 2
    per_mode = zip(params.modes, whiteners_of(params.modes), moved.modes, strict=True)
    for axis, (mode, whitener, moved_mode) in enumerate(per_mode):
        d = len(mode.loadings)
        # T = L'Σ⁻¹ dL, whose skew part is a rotation.
        mixing = whitener.regression() @ (moved_mode.loadings - mode.loadings)
        penalty += p / d * ((mixing - mixing.T) ** 2).sum() / 4
        held = jnp.where(constants.at_floor[axis], coordinates.modes[axis].uniquenesses, 0)
        penalty += (held**2).sum()
        if axis < len(params.modes) - 1:  # the last mode carries the overall scale
            psi_change = moved_mode.uniquenesses / mode.uniquenesses - 1
            from_psi = (whitener.noise_fraction() * psi_change).mean()
            scale_change = 2 * jnp.trace(mixing) / d + from_psi  # tr(Σ⁻¹ dΣ)/d
            penalty += p / 2 * scale_change**2
    return penalty / 2


@jax.custom_jvp
def _at_maximum(estimates: Estimates, inputs: FitInputs, constants: _Constants) -> Estimates:
    """Return the estimates as they are, but with their derivative in the inputs."""
    return estimates


@functools.partial(_at_maximum.defjvp, symbolic_zeros=True)
def _at_maximum_jvp(
    primals: tuple[Estimates, FitInputs, _Constants], tangents: tuple[PyTree, FitInputs, PyTree]
) -> tuple[Estimates, Estimates]:
    _, inputs, constants = primals
    _, input_changes, _ = tangents
    # Going through the function itself gives the rule the right derivatives of higher order.
    params, log_likelihood = _at_maximum(*primals)
    estimates = params, log_likelihood
    changes = {
        name: change
        for name, change in input_changes._asdict().items()
        if not isinstance(change, SymbolicZero)
    }
    maximum = params, inputs, constants
    return estimates, linear_call(_tangents, _cotangents, maximum, changes, estimates)


def _value_and_gradient(
    params: Params, inputs: FitInputs, missing_cells: tuple[MissingCells, ...]
) -> tuple[Array, Params]:
    """Return the log-likelihood and its gradient in the parameters."""
    return jax.value_and_grad(weighted_log_density)(params, inputs.x, inputs.weights, missing_cells)


def _step_in_chart(
    maximum: _Maximum,
    origin: Array,
    gradient: Params,
    gradient_change: Params,
    times_hessian: Callable[[Params], Params],
) -> Array:
    """Solve eq. 10.1: return the move of the maximum, as a vector of the chart.

    The gradient, its change with the inputs and the Hessian are those of the log-likelihood in the
    parameters. The gradient is not zero for what is held at a bound.
    """
    params, inputs, constants = maximum
    total = lax.stop_gradient(inputs.weights.sum())

    def place(vector: Array) -> tuple[Params, Array]:
        moved = _moved(params, vector, inputs.nu, constants)
        coordinates = Chart(params, _LEAST_NOISE_FRACTION).split(vector)
        return moved, _gauge_penalty(params, moved, coordinates, constants)

    def place_and_slope(vector: Array, gradient: Params) -> tuple[Params, Array]:
        """Return the parameters there, and the slope of G/N less the mean log-likelihood."""
        (moved, penalty), pull_back = jax.vjp(place, vector)
        loss_gradient = jax.tree.map(lambda leaf: -leaf / total, gradient)
        (slope,) = pull_back((loss_gradient, jnp.ones_like(penalty)))
        return moved, slope

    # From changes of the vector and of the gradient, to those of the parameters and of the slope.
    _, linear = jax.linearize(place_and_slope, origin, gradient)

    def times_curvature(vector: Array) -> Array:
        params_change, _ = linear(vector, jax.tree.map(jnp.zeros_like, gradient))
        _, slope_change = linear(vector, times_hessian(params_change))
        return slope_change

    _, slope_change = linear(origin, gradient_change)
    return lax.custom_linear_solve(times_curvature, -slope_change, solve_precisely, symmetric=True)


@compiled(once=True)
def _tangents(maximum: _Maximum, changes: dict[str, Array]) -> Estimates:
    """Return the changes of the estimates for these changes of the inputs, or NaN for a failed fit.

    `changes` names only the fields of `FitInputs` that move. The others would be compiled in vain.
    """
    params, inputs, constants = maximum
    origin = loops.varying(Chart(params, _LEAST_NOISE_FRACTION).origin())
    moving = {name: getattr(inputs, name) for name in changes}

    def with_fixed_nu(nu: Array) -> Params:
        return params._replace(nu=jnp.where(constants.nu_estimated, params.nu, nu))

    def at_inputs(moving: dict[str, Array]) -> tuple[Array, Params]:
        moved = inputs._replace(**moving)
        return _value_and_gradient(with_fixed_nu(moved.nu), moved, constants.missing_cells)

    def gradient_at(point: Params) -> Params:
        _, gradient = _value_and_gradient(point, inputs, constants.missing_cells)
        return gradient

    # At a maximum, the move of the parameters adds nothing to the change of the log-likelihood.
    (_, gradient), (value_change, gradient_change) = jax.jvp(at_inputs, (moving,), (changes,))
    # `linearize` computes once what all the products with the Hessian share.
    _, times_hessian = jax.linearize(gradient_at, with_fixed_nu(inputs.nu))
    step = _step_in_chart(maximum, origin, gradient, gradient_change, times_hessian)

    def reported(vector: Array, moving: dict[str, Array]) -> Params:
        return identified(_moved(params, vector, inputs._replace(**moving).nu, constants))

    _, params_change = jax.jvp(reported, (origin, moving), (step, changes))
    # A factor, unlike a choice of NaN, keeps this map linear, so that it can be transposed.
    converged = constants.status == int(Status.CONVERGED)
    one_or_nan = jnp.where(converged, jnp.ones((), inputs.weights.dtype), jnp.nan)
    return jax.tree.map(lambda leaf: leaf * one_or_nan, (params_change, value_change))


@compiled("names", once=True)
def _cotangents(
    maximum: _Maximum, names: tuple[str, ...], cotangents: Estimates
) -> dict[str, Array]:
    """Apply the transpose of `_tangents`, to get the gradient in the inputs of these names."""
    _, inputs, _ = maximum
    moving = {name: getattr(inputs, name) for name in names}
    (gradient,) = jax.linear_transpose(functools.partial(_tangents, maximum), moving)(cotangents)
    return gradient


@compiled()
def _weights(
    x: Array, weights: Array | None, missing_cells: tuple[MissingCells, ...]
) -> tuple[Array, Array]:
    """Return the weights that count, (N,), and their sum."""
    weights = counted_weights(x, weights, missing_cells)
    return weights, weights.sum()


def _with_derivative(result: Fit, problem: Problem) -> Fit:
    """Return the same fit, with derivatives for its parameters, log-likelihood and `n_obs`."""
    x, missing_cells = problem.x, problem.missing_cells
    weights, total = _weights(x, problem.weights, missing_cells)
    params, log_likelihood = _at_maximum(
        (result.params, result.log_likelihood),
        FitInputs(x, weights, problem.controls.nu),
        _Constants(
            missing_cells, result.at_floor, result.nu_estimated, result.nu_at_bound, result.status
        ),
    )
    return result._replace(params=params, log_likelihood=log_likelihood, n_obs=total)


def _held_constant(leaf: Array) -> Array:
    """Return a leaf of a `Problem` without any derivative that it carries."""
    may_move = not is_concrete(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
    return lax.stop_gradient(leaf) if may_move else leaf


def differentiable_solve(plan: Plan, problem: Problem) -> Fit:
    """Return the fit, which JAX can differentiate by the data, the weights and a fixed ν.

    This function is not compiled as a whole. Under a bare `jax.grad`, `solve` therefore gets
    concrete inputs, and reuses the program of an ordinary fit.
    """
    if is_concrete(problem):
        return solve(plan, problem).fit
    result = solve(plan, jax.tree.map(_held_constant, problem)).fit
    return _with_derivative(result, problem)
