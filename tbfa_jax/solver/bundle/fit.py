"""The iteration of one lane of a bundle. It is `vmap` that runs the lanes together."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.params import Mode
from tbfa_jax.numerics.lowrank import Whitener
from tbfa_jax.runtime.bundles import MOST_BUNDLED_CELLS
from tbfa_jax.runtime.placement import lane_by_lane, loops_are_kernels
from tbfa_jax.solver.auto import Routines, Scatters, auto_step, best_tails
from tbfa_jax.solver.bundle.mode import solve_plain
from tbfa_jax.solver.bundle.moment import keeps_digits, mode_scatter, moment_of
from tbfa_jax.solver.convergence import Ending, assess_since, iterate
from tbfa_jax.solver.data import Data, prepare
from tbfa_jax.solver.e_step import Expectation, expect, latent_weights
from tbfa_jax.solver.mode.restarts import ModeDiagnostics
from tbfa_jax.solver.moments import dense_scatter, weigh, weighted_mean
from tbfa_jax.solver.problem import Plan, Problem
from tbfa_jax.solver.result import Status
from tbfa_jax.solver.start import cold_start
from tbfa_jax.solver.state import State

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
