"""The iteration of one lane of a bundle. It is `vmap` that runs the lanes together.

In float64, one product gives the weighted moment of all p cells, (p, p), and each mode's scatter
follows from that without another pass (eq. 11.1). Work on the whole sample goes `lane_by_lane`: one
lane after another on a CPU, so that its data stay in cache.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.model.params import Mode, variances
from tbfa_jax.numerics.lanes_last import total
from tbfa_jax.numerics.lowrank import Whitener
from tbfa_jax.numerics.special import safe_sqrt
from tbfa_jax.numerics.tensor import along, fused_product, other_axes
from tbfa_jax.runtime.bundles import MOST_BUNDLED_CELLS
from tbfa_jax.runtime.placement import lane_by_lane
from tbfa_jax.solver.auto import Routines, Scatters, auto_step, best_tails
from tbfa_jax.solver.bundle.mode import solve_plain
from tbfa_jax.solver.convergence import Ending, assess_since, iterate
from tbfa_jax.solver.e_step import EStep, IterationState, expect, latent_weights
from tbfa_jax.solver.mode.restarts import ModeDiagnostics
from tbfa_jax.solver.moments import dense_scatter, weigh, weighted_mean
from tbfa_jax.solver.problem import ArrangedSample, Plan, Problem, prepare
from tbfa_jax.solver.result import Status
from tbfa_jax.solver.start import cold_start

# A bundle's pass costs N p² products, and its steps d³. It still gains at 7 × 7 with N = 400, and
# no longer at 10 × 10 with N = 100.
_MOST_PRODUCTS = 2**20
_LONGEST_MODE = 7
_MOST_ITERATIONS = 12  # twice the usual number, since all lanes wait for the slowest


def suits_bundle(plan: Plan, problem: Problem) -> bool:
    """Return whether a bundle can solve this problem: a small one, with all the defaults."""
    n, *shape = problem.x.shape
    p = math.prod(shape)
    usual = plan.method == "auto" and plan.n_starts == 1 and problem.init is None
    simple = not problem.missing_cells and problem.covariates is None and not any(plan.isotropic)
    small = n * p <= MOST_BUNDLED_CELLS and n * p**2 <= _MOST_PRODUCTS
    short = max(shape) <= min(_LONGEST_MODE, n)  # so that the observations lie last
    return usual and simple and small and short and min(plan.widths) > 0


class _CellMoment(NamedTuple):
    """The weighted mean of all cells (eq. 2.3), and their scatter about it."""

    mean: Array  # (d_1, …, d_M)
    scatter: Array  # (d_1, …, d_M, d_1, …, d_M)


def _cell_moment(data: ArrangedSample, tau: Array, near: Array) -> _CellMoment:
    """Return the moment under the weights wτ, for a sample whose observations lie last.

    It is taken about a point `near` the mean, and then moved to the mean.
    """
    blocks, weights = data.blocks, data.weights * tau
    root_weights = safe_sqrt(weights / weights.sum())
    residuals = (blocks.array - blocks.cells(near)) * blocks.each(root_weights)
    rows = residuals.reshape(near.size, -1)  # (p, N)
    shift = rows @ root_weights
    scatter = rows @ rows.T - jnp.outer(shift, shift)
    return _CellMoment(near + shift.reshape(near.shape), scatter.reshape(*near.shape, *near.shape))


def _uses_cell_moment(data: ArrangedSample) -> bool:
    """Return whether the moment serves. In float32 it is too coarse for uniquenesses of 0.01."""
    return data.weights.dtype == jnp.float64


def _keeps_digits(modes: Sequence[Mode]) -> Array:
    """Return whether half of the moment's digits are left once it is whitened for these modes."""
    least = jnp.asarray(math.prod((mode.uniquenesses / variances(mode)).min() for mode in modes))
    return least > float(jnp.finfo(least.dtype).eps) ** 0.5


def _contracted(tensor: Array, matrix: Array, first_axis: int, second_axis: int) -> Array:
    """Return Σ_ab T[…a…b…] G_ab, where a and b run along these axes, which keep a length of one.

    The sums are written out, since a dot product would transpose all of T.
    """

    def part(array: Array, index: int, axis: int) -> Array:
        return lax.slice_in_dim(array, index, index + 1, axis=axis)

    indices = range(len(matrix))
    summed_over_b = total(
        part(tensor, b, second_axis) * along(matrix[:, b], first_axis, tensor.ndim) for b in indices
    )
    return total(part(summed_over_b, a, first_axis) for a in indices)


def _mode_scatter(moment: _CellMoment, whiteners: Sequence[Whitener], axis: int) -> Array:
    """Return S of eq. 2.4, (d, d): the moment, contracted with the other modes' precisions."""
    n_modes, d = moment.mean.ndim, moment.mean.shape[axis]
    scatter = moment.scatter
    for other in other_axes(axis, n_modes):
        root = whiteners[other].dense
        assert root is not None  # a bundle's modes are short
        precision = fused_product(root.T, root, 0)
        scatter = _contracted(scatter, precision, other, n_modes + other)
    return scatter.reshape(d, d) * (d / moment.mean.size)


def _moments(state: IterationState, data: ArrangedSample, _loss: Array) -> tuple[Array, Scatters]:
    """Return the new mean, and the function that gives each mode's S. No S here is rough."""
    tau = latent_weights(state.params, state.expectation)
    if _uses_cell_moment(data):
        moment = lane_by_lane(_cell_moment)(data, tau, state.params.mean)
        return moment.mean, functools.partial(_mode_scatter, moment)
    weighted = weigh(data, state.expectation, tau, expanded=True)
    mean = lane_by_lane(weighted_mean)(weighted.blocks, weighted.weights, state.params.mean)

    def scatter(whiteners: Sequence[Whitener], axis: int) -> Array:
        return lane_by_lane(functools.partial(dense_scatter, axis=axis))(mean, whiteners, weighted)

    return mean, scatter


def _solve_mode(
    scatter: Array,
    mode: Mode,
    active: Array,
    relative_floor: Array,
    tol: Array,
    diagnostics: ModeDiagnostics,
    *,
    first_pass: Array,
    restart: Array,
) -> tuple[Mode, ModeDiagnostics]:
    """Return the best mode and its diagnostics, as `solve_dense` does, or NaN unless plain."""
    mode, has_rivals = solve_plain(scatter, mode, relative_floor, tol, restart)
    plain = active.all() & ~(restart & has_rivals)
    mode = mode._replace(uniquenesses=jnp.where(plain, mode.uniquenesses, jnp.nan))
    return mode, diagnostics._replace(has_rivals=has_rivals)


def _expect(mean: Array, whiteners: Sequence[Whitener], data: ArrangedSample) -> EStep:
    """Return the E-step. Only its distances come from the loop over the lanes."""
    return EStep(tuple(whiteners), lane_by_lane(expect)(mean, whiteners, data).distances)


def iterate_in_bundle(plan: Plan, problem: Problem) -> tuple[Ending, Array]:
    """Return where the default method ends, and whether the lane was plain, so that this counts."""
    data, controls, in_range = prepare(problem)
    cold, can_be_fitted = lane_by_lane(functools.partial(cold_start, plan))(data, controls)
    routines = Routines(
        moments=_moments, solve_short=_solve_mode, expect=_expect, tails=lane_by_lane(best_tails)
    )
    max_iter = min(plan.max_iter, _MOST_ITERATIONS)
    end = iterate(
        lambda state, length: auto_step(state, data, controls, length, routines),
        lambda state: assess_since(cold.params, state, data.weights, controls.floor),
        cold,
        data.weights,
        can_be_fitted & in_range,
        controls.tol,
        max_iter,
    )
    trace = jnp.pad(end.trace, (0, plan.max_iter - max_iter), "edge")
    plain = end.status == int(Status.CONVERGED)
    if _uses_cell_moment(data):
        plain &= _keeps_digits(end.state.params.modes)
    return end._replace(trace=trace), plain
