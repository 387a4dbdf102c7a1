"""Derivatives of a fit, from the condition that the gradient vanishes at a maximum.

Differentiating that condition gives H dθ = −d(gradient), which conjugate gradients solve with
Hessian-vector products. The iterations of the fit are not differentiated and not stored.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.estimation.chart import Chart
from tbfa_jax.estimation.data import counted_weights
from tbfa_jax.estimation.engine import Plan, Problem, solve
from tbfa_jax.estimation.result import Fit
from tbfa_jax.model.density import log_densities
from tbfa_jax.model.missing import Holes
from tbfa_jax.model.params import Mode, Params, identified, whiteners
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.compiling import compiled

_MAX_CG_STEPS = 3000

Inputs = tuple[Array, Array, Array]  # the data, the weights, and ν where it is fixed
Estimates = tuple[Params, Array]  # with their log-likelihood


class _Maximum(NamedTuple):
    """What the derivative treats as constant."""

    holes: tuple[Holes, ...]
    at_floor: tuple[Array, ...]
    nu_estimated: Array
    nu_at_bound: Array
    converged: Array


def _moved(params: Params, vector: Array, nu: Array, maximum: _Maximum) -> Params:
    """The parameters at a point of the chart. A floor moves with its variable's scatter."""
    change, modes = Chart(params, 1e-12).changes(vector), []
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
    """A penalty on moves that change nothing: turned loadings, traded scale, held entries.

    It makes the Hessian invertible, and leaves the solution's other parts as they are.
    """
    p = params.mean.size
    total = jnp.where(maximum.nu_estimated & ~maximum.nu_at_bound, 0, vector.nu) ** 2
    for axis, (mode, factor) in enumerate(zip(params.modes, whiteners(params.modes), strict=True)):
        d, new = len(mode.loadings), moved.modes[axis]
        turn = factor.regression() @ (new.loadings - mode.loadings)
        total += p / d * ((turn - turn.T) ** 2).sum() / 4
        total += (jnp.where(maximum.at_floor[axis], vector.modes[axis].uniquenesses, 0) ** 2).sum()
        if axis < len(params.modes) - 1:
            of_noise = factor.noise_share() * (new.uniquenesses / mode.uniquenesses - 1)
            total += p / 2 * (2 * jnp.trace(turn) / d + of_noise.mean()) ** 2
    return total / 2


def _conjugate_gradients(product: Callable[[Array], Array], b: Array) -> Array:
    """The solution, or NaN. JAX's own solver does not tell, and compiles `product` twice."""
    size = jnp.where(b.any(), jnp.abs(b).max(), 1)
    b, goal = b / size, float(jnp.finfo(b.dtype).eps) ** 1.5

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, residual, direction, square, count = state
        image = product(direction)
        length = square / (direction @ image)
        residual -= length * image
        following = residual + (residual @ residual) / square * direction
        return solution + length * direction, residual, following, residual @ residual, count + 1

    start: tuple[Array, ...] = (jnp.zeros_like(b), b, b, b @ b, jnp.int32(0))
    end = loops.while_loop(lambda s: (s[3] > goal) & (s[4] < _MAX_CG_STEPS), step, start)
    return jnp.where(end[3] <= goal, end[0] * size, jnp.nan)


@jax.custom_jvp
def _at_maximum(estimates: Estimates, inputs: Inputs, maximum: _Maximum) -> Estimates:
    return estimates


@_at_maximum.defjvp
def _at_maximum_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    # Going through the function itself gives the rule the right derivatives of higher order.
    estimates = _at_maximum(*primals)
    return estimates, _tangents(estimates[0], primals[1], tangents[1], primals[2])


@compiled()
def _tangents(params: Params, inputs: Inputs, changes: Inputs, maximum: _Maximum) -> Estimates:
    chart, total = Chart(params, 0.0), lax.stop_gradient(inputs[1].sum())

    def loss(vector: Array, inputs: Inputs) -> tuple[Array, Array]:
        x, weights, nu = inputs
        moved = _moved(params, vector, nu, maximum)
        value = weights @ log_densities(moved, x, maximum.holes)
        return _gauge(params, moved, chart.split(vector), maximum) - value / total, value

    origin, gradient = chart.origin(), jax.grad(loss, has_aux=True)
    push, of_value = jax.jvp(lambda inputs: gradient(origin, inputs), (inputs,), (changes,))[1]
    product = jax.linearize(lambda vector: gradient(vector, inputs)[0], origin)[1]
    step = lax.custom_linear_solve(product, -push, _conjugate_gradients, symmetric=True)

    def reported(vector: Array, nu: Array) -> Params:
        return identified(_moved(params, vector, nu, maximum))

    of_params = jax.jvp(reported, (origin, inputs[2]), (step, changes[2]))[1]
    validity = jnp.where(maximum.converged, jnp.ones_like(total), jnp.nan)
    return jax.tree.map(lambda leaf: leaf * validity, (of_params, of_value))


@compiled("plan")
def differentiable_solve(plan: Plan, problem: Problem) -> Fit:
    result = solve(plan, jax.tree.map(_constant, problem))
    x, holes = problem.x, problem.holes
    weights = counted_weights(x, problem.weights, holes)
    flags = result.at_floor, result.nu_estimated, result.nu_at_bound, result.converged
    params, value = _at_maximum(
        (result.params, result.log_likelihood),
        (x, weights, problem.controls.nu),
        _Maximum(holes, *flags),
    )
    return result._replace(params=params, log_likelihood=value, n_obs=weights.sum())


def _constant(leaf: Array) -> Array:
    return lax.stop_gradient(leaf) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf
