"""The iteration of one lane of a bundle. It is `vmap` that runs the lanes together.

The weighted moment of all p cells, from which each mode's scatter follows (eq. 11.1).
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.model.params import Mode, variances
from tbfa_jax.numerics.lanes_last import total
from tbfa_jax.numerics.lowrank import Whitener
from tbfa_jax.numerics.special import safe_sqrt
from tbfa_jax.numerics.tensor import along, fused_product, other_axes
from tbfa_jax.runtime.bundles import MOST_BUNDLED_CELLS
from tbfa_jax.runtime.placement import lane_by_lane, loops_are_kernels
from tbfa_jax.solver.auto import Routines, Scatters, auto_step, best_tails
from tbfa_jax.solver.bundle.mode import solve_plain
from tbfa_jax.solver.convergence import Ending, assess_since, iterate
from tbfa_jax.solver.e_step import Expectation, State, expect, latent_weights
from tbfa_jax.solver.mode.restarts import ModeDiagnostics
from tbfa_jax.solver.moments import dense_scatter, weigh, weighted_mean
from tbfa_jax.solver.problem import Data, Plan, Problem, prepare
from tbfa_jax.solver.result import Status
from tbfa_jax.solver.start import cold_start


class Moment(NamedTuple):
    mean: Array  # that of eq. 2.3
    scatter: Array  # about that mean, (d_1, …, d_M, d_1, …, d_M)


def moment_of(data: Data, tau: Array, near: Array) -> Moment:
    """For observations that lie last. It is taken about a point `near` the mean, and then moved."""
    blocks, weights = data.blocks, data.weights * tau
    roots = safe_sqrt(weights / weights.sum())
    rows = ((blocks.array - blocks.cells(near)) * blocks.each(roots)).reshape(near.size, -1)
    shift = rows @ roots
    scatter = rows @ rows.T - jnp.outer(shift, shift)
    return Moment(near + shift.reshape(near.shape), scatter.reshape(2 * near.shape))


def keeps_digits(modes: Sequence[Mode]) -> Array:
    """Whether half of the moment's digits are left once it is whitened for these modes."""
    least = jnp.asarray(math.prod((mode.uniquenesses / variances(mode)).min() for mode in modes))
    return least > float(jnp.finfo(least.dtype).eps) ** 0.5


def _contracted(tensor: Array, matrix: Array, first: int, second: int) -> Array:
    """Σ_ab T[…a…b…] G_ab, with both axes kept. A dot product would transpose all of T."""

    def part(array: Array, index: int, axis: int) -> Array:
        return lax.slice_in_dim(array, index, index + 1, axis=axis)

    indices = range(len(matrix))
    half = total(part(tensor, b, second) * along(matrix[:, b], first, tensor.ndim) for b in indices)
    return total(part(half, a, first) for a in indices)


def mode_scatter(moment: Moment, whiteners: Sequence[Whitener], axis: int) -> Array:
    """S of eq. 2.4, with the other modes whitened as they are now."""
    scatter, order, d = moment.scatter, moment.mean.ndim, moment.mean.shape[axis]
    for other in other_axes(axis, order):
        root = whiteners[other].dense
        assert root is not None  # a bundle's modes are short
        scatter = _contracted(scatter, fused_product(root.T, root, 0), other, order + other)
    return scatter.reshape(d, d) * (d / moment.mean.size)


# A bundle's pass costs N p², and its steps d³. It still gains at 7 × 7 with N = 400, and no
# longer at 10 × 10 with N = 100.
_MOST_PRODUCTS, _LONGEST_MODE = 2**20, 7
_MOST_ITERATIONS = 12  # twice the usual number, since all lanes wait for the slowest
_MOST_WIDE_CELLS = 2**12  # of a sample whose own loop would be mostly the starting of kernels


def suits_bundle(plan: Plan, problem: Problem) -> bool:
    (n, *shape), p = problem.x.shape, math.prod(problem.x.shape[1:])
    usual = plan.method == "auto" and plan.n_starts == 1 and problem.init is None
    simple = not problem.holes and problem.covariates is None and not any(plan.isotropic)
    small = n * p <= MOST_BUNDLED_CELLS and n * p**2 <= _MOST_PRODUCTS
    short = max(shape) <= min(_LONGEST_MODE, n)  # so that the observations lie last
    return usual and simple and small and short and min(plan.widths) > 0


def _wide_if_small(function: Callable[..., Any], x: Array) -> Callable[..., Any]:
    """For a loop of many small kernels over samples like x. A product always goes lane by lane."""
    wide = x.size <= _MOST_WIDE_CELLS and not loops_are_kernels(x)
    return function if wide else lane_by_lane(function)


def _has_moment(data: Data) -> bool:
    """In float32 the moment keeps too few digits for uniquenesses of a hundredth."""
    return data.weights.dtype == jnp.float64


def _moments(state: State, data: Data, loss: Array) -> tuple[Array, Scatters]:
    tau = latent_weights(state.params, state.expectation)
    if _has_moment(data):
        moment = lane_by_lane(moment_of)(data, tau, state.params.mean)
        return moment.mean, functools.partial(mode_scatter, moment)
    weighted = weigh(data, state.expectation, tau, expanded=True)
    mean = lane_by_lane(weighted_mean)(weighted.blocks, weighted.weights, state.params.mean)

    def scatter(whiteners: Sequence[Whitener], axis: int) -> Array:
        return lane_by_lane(functools.partial(dense_scatter, axis=axis))(mean, whiteners, weighted)

    return mean, scatter


def _solve_mode(
    scatter: Array,
    mode: Mode,
    active: Array,
    floor: Array,
    tol: Array,
    known: ModeDiagnostics,
    *,
    first_pass: Array,
    restart: Array,
) -> tuple[Mode, ModeDiagnostics]:
    """Do what `solve_dense` does, but give NaN for a mode that is not plain."""
    mode, has_rivals = solve_plain(scatter, mode, floor, tol, restart)
    plain = active.all() & ~(restart & has_rivals)
    mode = mode._replace(uniquenesses=jnp.where(plain, mode.uniquenesses, jnp.nan))
    return mode, known._replace(has_rivals=has_rivals)


def _expect(mean: Array, whiteners: Sequence[Whitener], data: Data) -> Expectation:
    return Expectation(tuple(whiteners), lane_by_lane(expect)(mean, whiteners, data).distances)


def iterate_in_bundle(plan: Plan, problem: Problem) -> tuple[Ending, Array]:
    """Where the default method ends, and whether the lane was plain, so that this counts."""
    data, controls, in_range = prepare(problem)
    cold, valid = _wide_if_small(functools.partial(cold_start, plan), problem.x)(data, controls)
    routines = Routines(_moments, _solve_mode, _expect, _wide_if_small(best_tails, problem.x))
    most = min(plan.max_iter, _MOST_ITERATIONS)
    end = iterate(
        lambda state, length: auto_step(state, data, controls, length, routines),
        lambda state: assess_since(cold.params, state, data.weights, controls.floor),
        cold,
        data.weights,
        valid & in_range,
        controls.tol,
        most,
    )
    trace = jnp.pad(end.trace, (0, plan.max_iter - most), "edge")
    plain = end.status == int(Status.CONVERGED)
    if _has_moment(data):
        plain &= keeps_digits(end.state.params.modes)
    return end._replace(trace=trace), plain
