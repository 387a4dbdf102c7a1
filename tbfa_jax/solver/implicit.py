"""Derivatives of a fit, from the condition that the gradient vanishes at a maximum.

Differentiating that condition gives eq. 10.1, which conjugate gradients solve with
Hessian-vector products. The iterations of the fit are not differentiated and not stored.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from tbfa_jax.model.missing import Holes
from tbfa_jax.model.params import Mode, Params, identified, whiteners_of
from tbfa_jax.numerics.conjugate_gradients import conjugate_gradients
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.trees import is_concrete
from tbfa_jax.runtime.unstable import linear_call
from tbfa_jax.solver.chart import Chart
from tbfa_jax.solver.expansion import expand
from tbfa_jax.solver.problem import Plan, Problem, counted_weights
from tbfa_jax.solver.result import Fit, Status
from tbfa_jax.solver.solve import solve

_LEAST_NOISE_FRACTION = 1e-12  # keeps the chart finite at the floor

Estimates = tuple[Params, Array]  # with their log-likelihood


class Inputs(NamedTuple):
    """What a fit can be differentiated by."""

    x: Array
    weights: Array
    nu: Array  # where it is fixed


class _Maximum(NamedTuple):
    """What the derivative treats as constant."""

    holes: tuple[Holes, ...]
    at_floor: tuple[Array, ...]
    nu_estimated: Array
    nu_at_bound: Array
    status: Array


Point = tuple[Params, Inputs, _Maximum]  # where a derivative is taken


def _moved(params: Params, vector: Array, nu: Array, maximum: _Maximum) -> Params:
    """The parameters at a point of the chart. A floor moves with its variable's scatter."""
    change, modes = Chart(params, _LEAST_NOISE_FRACTION).changes(vector), []
    for mode, step, held in zip(params.modes, change.modes, maximum.at_floor, strict=True):
        loadings = mode.loadings + step.loadings
        new, old = ((a**2).sum(1).min(() if held.ndim else 0) for a in (loadings, mode.loadings))
        ratio = jnp.where(held, new / jnp.where(old > 0, old, 1), 1 + step.uniquenesses)
        modes.append(Mode(loadings, mode.uniquenesses * ratio))
    estimate = jnp.where(maximum.nu_estimated, params.nu, 1)
    estimate *= 1 + jnp.where(maximum.nu_at_bound, 0, change.nu)
    nu = jnp.where(maximum.nu_estimated, estimate, nu)
    return Params(params.mean + change.mean, tuple(modes), nu)


def _gauge(params: Params, moved: Params, vector: Params, maximum: _Maximum) -> Array:
    """Eq. 10.2, a penalty on moves that change nothing: rotations, traded scale, held entries.

    It makes the Hessian invertible, and leaves the solution's other parts as they are.
    """
    p = params.mean.size
    total = jnp.where(maximum.nu_estimated & ~maximum.nu_at_bound, 0, vector.nu) ** 2
    for axis, (mode, whitener) in enumerate(
        zip(params.modes, whiteners_of(params.modes), strict=True)
    ):
        d, new = len(mode.loadings), moved.modes[axis]
        mixing = whitener.regression() @ (new.loadings - mode.loadings)
        total += p / d * ((mixing - mixing.T) ** 2).sum() / 4
        total += (jnp.where(maximum.at_floor[axis], vector.modes[axis].uniquenesses, 0) ** 2).sum()
        if axis < len(params.modes) - 1:
            of_noise = whitener.noise_fraction() * (new.uniquenesses / mode.uniquenesses - 1)
            total += p / 2 * (2 * jnp.trace(mixing) / d + of_noise.mean()) ** 2
    return total / 2


@jax.custom_jvp
def _at_maximum(estimates: Estimates, inputs: Inputs, maximum: _Maximum) -> Estimates:
    return estimates


@functools.partial(_at_maximum.defjvp, symbolic_zeros=True)
def _at_maximum_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    # Going through the function itself gives the rule the right derivatives of higher order.
    (_, inputs, maximum), (_, changes, _) = primals, tangents
    params, value = _at_maximum(*primals)
    moving = {k: v for k, v in changes._asdict().items() if not isinstance(v, SymbolicZero)}
    point = params, inputs, maximum
    return (params, value), linear_call(_tangents, _cotangents, point, moving, (params, value))


@compiled(once=True)
def _tangents(point: Point, changes: dict[str, Array]) -> Estimates:
    """`changes` holds those of the inputs that move, since the others would be compiled in vain."""
    params, inputs, maximum = point
    chart, total = Chart(params, 0.0), lax.stop_gradient(inputs.weights.sum())

    def expansion(moving: dict[str, Array]) -> tuple[tuple[Array, Params], Any]:
        x, weights, nu = inputs._replace(**moving)
        at = params._replace(nu=jnp.where(maximum.nu_estimated, params.nu, nu))
        own = expand(at, x, weights, maximum.holes)
        return (own.value, own.gradient), own.hessian_times

    def place(vector: Array) -> tuple[Params, Array]:
        moved = _moved(params, vector, inputs.nu, maximum)
        return moved, _gauge(params, moved, chart.split(vector), maximum)

    def in_chart(vector: Array, gradient: Params) -> tuple[Params, Array]:
        """The parameters there, and the slope of the gauge less the mean log-likelihood."""
        (moved, gauge), back = jax.vjp(place, vector)
        (slope,) = back((jax.tree.map(lambda leaf: -leaf / total, gradient), jnp.ones_like(gauge)))
        return moved, slope

    origin, moving = loops.varying(chart.origin()), {k: getattr(inputs, k) for k in changes}
    (_, gradient), (of_value, of_gradient) = jax.jvp(
        lambda moving: expansion(moving)[0], (moving,), (changes,)
    )
    _, hessian_times = jax.linearize(expansion(moving)[1], gradient)  # hoists what is constant
    _, linear = jax.linearize(in_chart, origin, gradient)

    def product(vector: Array) -> Array:
        change, _ = linear(vector, jax.tree.map(jnp.zeros_like, gradient))
        return linear(vector, hessian_times(change))[1]

    _, mixed_derivative = linear(origin, of_gradient)
    step = lax.custom_linear_solve(product, -mixed_derivative, conjugate_gradients, symmetric=True)

    def reported(vector: Array, moving: dict[str, Array]) -> Params:
        return identified(_moved(params, vector, inputs._replace(**moving).nu, maximum))

    _, of_params = jax.jvp(reported, (origin, moving), (step, changes))
    validity = jnp.where(maximum.status == int(Status.CONVERGED), jnp.ones_like(total), jnp.nan)
    return jax.tree.map(lambda leaf: leaf * validity, (of_params, of_value))


@compiled("names", once=True)
def _cotangents(point: Point, names: tuple[str, ...], cotangents: Estimates) -> dict[str, Array]:
    """The transpose of `_tangents`, for the inputs of these names."""
    _, inputs, _ = point
    like = {name: getattr(inputs, name) for name in names}
    (result,) = jax.linear_transpose(functools.partial(_tangents, point), like)(cotangents)
    return result


def differentiable_solve(plan: Plan, problem: Problem) -> Fit:
    """Not one program: under a bare `jax.grad` the fit gets concrete inputs, and its usual one."""
    if is_concrete(problem):
        return solve(plan, problem).fit
    return _with_derivative(solve(plan, jax.tree.map(_constant, problem)).fit, problem)


@compiled()
def _weights(x: Array, weights: Array | None, holes: tuple[Holes, ...]) -> tuple[Array, Array]:
    weights = counted_weights(x, weights, holes)
    return weights, weights.sum()


def _with_derivative(result: Fit, problem: Problem) -> Fit:
    x, holes = problem.x, problem.holes
    weights, total = _weights(x, problem.weights, holes)
    params, value = _at_maximum(
        (result.params, result.log_likelihood),
        Inputs(x, weights, problem.controls.nu),
        _Maximum(holes, result.at_floor, result.nu_estimated, result.nu_at_bound, result.status),
    )
    return result._replace(params=params, log_likelihood=value, n_obs=total)


def _constant(leaf: Any) -> Any:
    moves = not is_concrete(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
    return lax.stop_gradient(leaf) if moves else leaf
