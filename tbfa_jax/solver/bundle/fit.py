"""The iteration of one lane of a bundle. It is `vmap` that runs the lanes together."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.density import Distances
from tbfa_jax.model.params import log_determinant
from tbfa_jax.numerics.lowrank import aligned_whitener
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.placement import lane_by_lane
from tbfa_jax.solver.auto import ModeState, are_alike, is_settled, mode_tolerance, with_tails
from tbfa_jax.solver.bundle.mode import solve_plain
from tbfa_jax.solver.bundle.moment import (
    Centred,
    Moment,
    centred,
    mode_scatter,
    moment_of,
    scaled_rows,
    squared_distances,
    white_rows,
)
from tbfa_jax.solver.convergence import Ending, assess_since, iterate
from tbfa_jax.solver.data import prepare
from tbfa_jax.solver.e_step import Expectation, latent_weights
from tbfa_jax.solver.problem import Controls, Plan, Problem
from tbfa_jax.solver.result import Status
from tbfa_jax.solver.start import cold_start
from tbfa_jax.solver.state import State

# A bundle's pass costs N p², and its steps d³. These limits are estimated from times at 5 × 5.
_MOST_PRODUCTS, _LONGEST_MODE = 2**20, 10
_MOST_ITERATIONS = 12  # twice the usual number, since all lanes wait for the slowest


class _Lane(NamedTuple):
    state: State
    moment: Moment  # at that state


def suits_bundle(plan: Plan, problem: Problem) -> bool:
    n, *shape = problem.x.shape
    usual = plan.method == "auto" and plan.n_starts == 1 and problem.init is None
    simple = not problem.holes and problem.covariates is None and not any(plan.isotropic)
    small = n * math.prod(shape) ** 2 <= _MOST_PRODUCTS and max(shape) <= _LONGEST_MODE
    return usual and simple and small and min(plan.widths) > 0


def _step(
    last: _Lane, data: Centred, weights: Array, controls: Controls, last_length: Array
) -> _Lane:
    """`auto_step`, from the moment."""
    (state, moment), total = last, weights.sum()
    mean, restart = moment.mean, ~state.restarted & is_settled(last_length, total)

    def scatter_of(axis: int, modes: list[ModeState]) -> Array:
        return mode_scatter(moment, [own.whitener for own in modes], axis)

    def maximise(scatter: Array, own: ModeState) -> ModeState:
        tol = mode_tolerance(controls.tol, total, len(scatter), mean.size)
        mode, has_rivals = solve_plain(scatter, own.mode, controls.floor, tol, restart)
        plain = own.active.all() & ~(restart & has_rivals)
        mode = mode._replace(uniquenesses=jnp.where(plain, mode.uniquenesses, jnp.nan))
        diagnostics = own.diagnostics._replace(has_rivals=has_rivals)
        return ModeState(mode, aligned_whitener(*mode).for_many(), own.active, diagnostics)

    fields = state.params.modes, state.expectation.whiteners, controls.active, state.diagnostics
    modes = loops.update_in_turn(
        scatter_of, maximise, list(map(ModeState, *fields)), alike=are_alike(state.params.modes)
    )
    whiteners = tuple(own.whitener for own in modes)
    white = white_rows(data, mean, whiteners)
    delta = jnp.where(weights > 0, squared_distances(white), 0)
    distances = Distances(delta, log_determinant(whiteners), state.expectation.distances.size)
    state = with_tails(state, mean, modes, Expectation(whiteners, distances), weights, controls)
    tau = latent_weights(state.params, state.expectation)
    moment = moment_of(white, weights * tau, mean, [own.mode for own in modes], whiteners)
    return _Lane(state._replace(restarted=state.restarted | restart), moment)


def iterate_in_bundle(plan: Plan, problem: Problem) -> tuple[Ending, Array]:
    """Where the default method ends, and whether the lane was plain, so that this counts."""

    def start(problem: Problem) -> tuple[State, Array, Controls, Array]:
        data, controls, in_range = prepare(problem)
        cold, valid = cold_start(plan, data, controls)
        return cold, data.weights, controls, valid & in_range

    cold, weights, controls, valid = lane_by_lane(start)(problem)
    (mean, modes, _), whiteners = cold.params, cold.expectation.whiteners
    data, tau = centred(problem.x, mean), latent_weights(cold.params, cold.expectation)
    moment = moment_of(scaled_rows(data, whiteners), weights * tau, mean, modes, whiteners)
    most = min(plan.max_iter, _MOST_ITERATIONS)
    end = iterate(
        lambda last, length: _step(last, data, weights, controls, length),
        lambda own: assess_since(cold.params, own.state, weights, controls.floor),
        _Lane(cold, moment),
        weights,
        valid,
        controls.tol,
        most,
    )
    trace = jnp.pad(end.trace, (0, plan.max_iter - most), "edge")
    return end._replace(trace=trace), end.status == int(Status.CONVERGED)
