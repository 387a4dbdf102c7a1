"""One iteration of the default method: PX-ECME with each conditional problem solved to the end."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.density import Distances
from tbfa_jax.model.params import Mode, Params, rescale
from tbfa_jax.numerics.lowrank import Whitener, aligned_whitener
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.placement import ACCELERATOR, current_path
from tbfa_jax.solver.e_step import Expectation, State, expect, latent_weights
from tbfa_jax.solver.mode.dense import solve_dense
from tbfa_jax.solver.mode.long import Operator, is_long, solve_long
from tbfa_jax.solver.mode.restarts import ModeDiagnostics
from tbfa_jax.solver.moments import Weighted, scatter_operator, scatter_within, weigh, weighted_mean
from tbfa_jax.solver.problem import Controls, Data
from tbfa_jax.solver.tails import Tails, maximise_tails

# The small problems are solved to this fraction of the fit's tolerance, so that they never stop it.
INNER_TOLERANCE = 1e-2
# The modes are restarted once, when a step's squared length per observation has fallen below this.
# Earlier, S still moves enough to change which of two maxima is the higher.
_SETTLED_LENGTH = 0.01


class ModeState(NamedTuple):
    mode: Mode
    whitener: Whitener
    active: Array
    diagnostics: ModeDiagnostics


def is_settled(last_length: Array, total: Array) -> Array:
    return last_length < _SETTLED_LENGTH * total


def mode_tolerance(tol: Array, total: Array, d: int, p: int) -> Array:
    """A unit of a mode's discrepancy is worth N p/(2d) of the log-likelihood (eq. 2.5)."""
    return INNER_TOLERANCE * tol / total * (2 * d / p)


Scatters = Callable[[Sequence[Whitener], int], Array | Operator]  # a mode's S, at these whiteners


def scatters_of(mean: Array, weighted: Weighted, modes: Sequence[Mode], loss: Array) -> Scatters:
    """Return what gives each mode's S, by a pass over the data that may cost this `loss`."""

    def scatter(whiteners: Sequence[Whitener], axis: int) -> Array | Operator:
        if is_long(modes[axis]):
            return scatter_operator(mean, whiteners, weighted, axis)
        return scatter_within(loss, mean, whiteners, weighted, axis)

    return scatter


def tolerable_loss(controls: Controls, total: Array, p: int, last_length: Array) -> Array:
    """Return the log-likelihood per cell that a rough S may cost: none in a settled fit."""
    return jnp.where(is_settled(last_length, total), 0, controls.tol / (total * p))


def _by_passes(state: State, data: Data, loss: Array) -> tuple[Array, Scatters]:
    tau = latent_weights(state.params, state.expectation)
    weighted = weigh(data, state.expectation, tau, expanded=True)
    mean = weighted_mean(weighted.blocks, weighted.weights, state.params.mean)
    return mean, scatters_of(mean, weighted, state.params.modes, loss)


def update_modes(
    modes: list[ModeState],
    scatters: Scatters,
    total: Array,
    controls: Controls,
    last_length: Array,
    restart: Array,
    solve_short: Callable[..., tuple[Mode, ModeDiagnostics]] = solve_dense,
) -> list[ModeState]:
    """Put each mode in turn at its maximum, for scatters of `total` observations."""
    p = math.prod(len(state.mode.loadings) for state in modes)

    def scatter_of(axis: int, modes: list[ModeState]) -> Array | Operator:
        return scatters([state.whitener for state in modes], axis)

    def maximise(scatter: Array | Operator, state: ModeState) -> ModeState:
        mode, _, active, diagnostics = state
        tol = mode_tolerance(controls.tol, total, len(mode.loadings), p)
        if isinstance(scatter, Operator):
            mode = solve_long(scatter, mode, active, controls.floor, tol)
        else:
            mode, diagnostics = solve_short(
                scatter,
                mode,
                active,
                controls.floor,
                tol,
                diagnostics,
                first_pass=jnp.isinf(last_length),
                restart=restart,
            )
        return ModeState(mode, aligned_whitener(*mode).for_many(), active, diagnostics)

    # On an accelerator a loop over the modes costs a kernel for each array that it carries.
    alike = are_alike(tuple(state.mode for state in modes)) and current_path() != ACCELERATOR
    return loops.update_in_turn(scatter_of, maximise, modes, alike=alike)


def best_tails(distances: Distances, weights: Array, nu: Array, controls: Controls) -> Tails:
    """ν and the scale at their maximum."""
    tol = INNER_TOLERANCE * controls.tol
    return maximise_tails(distances, weights, nu, controls.free_nu, tol, with_scale=True)


class Routines(NamedTuple):
    """How the parts of a step are computed. A bundle has its own, which give the same values."""

    moments: Callable[[State, Data, Array], tuple[Array, Scatters]] = _by_passes
    solve_short: Callable[..., tuple[Mode, ModeDiagnostics]] = solve_dense
    expect: Callable[[Array, Sequence[Whitener], Data], Expectation] = expect
    tails: Callable[[Distances, Array, Array, Controls], Tails] = best_tails


_USUAL = Routines()


def auto_step(
    state: State, data: Data, controls: Controls, last_length: Array, routines: Routines = _USUAL
) -> State:
    """Take the steps of the pseudocode in docs/algorithm.md, in its order."""
    params = state.params
    restart = ~state.restarted & is_settled(last_length, data.total)

    loss = tolerable_loss(controls, data.total, params.mean.size, last_length)
    mean, scatters = routines.moments(state, data, loss)

    fields = params.modes, state.expectation.whiteners, controls.active, state.diagnostics
    modes = list(map(ModeState, *fields))
    modes = update_modes(
        modes, scatters, data.total, controls, last_length, restart, routines.solve_short
    )

    expectation = routines.expect(mean, [state.whitener for state in modes], data)
    tails = routines.tails(expectation.distances, data.weights, params.nu, controls)
    state = with_tails(state, mean, modes, expectation, tails)
    return state._replace(restarted=state.restarted | restart)


def with_tails(
    last: State, mean: Array, modes: list[ModeState], expectation: Expectation, tails: Tails
) -> State:
    """The state at this mean and these modes, with the ν and the scale of `tails`."""
    first, *others = (own.mode for own in modes)
    return State(
        params=Params(mean, (rescale(first, tails.scale), *others), tails.nu),
        expectation=expectation.rescaled(tails.scale),
        log_densities=tails.log_densities,
        diagnostics=tuple(own.diagnostics for own in modes),
        restarted=last.restarted,
    )


def are_alike(modes: tuple[Mode, ...]) -> bool:
    """Whether one compiled dense solver can serve all modes."""
    return len({jax.tree.map(jnp.shape, mode) for mode in modes}) == 1 and not is_long(modes[0])
