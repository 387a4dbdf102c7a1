"""One iteration of the default method: PX-ECME with each conditional problem solved to the end."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.density import Distances
from tbfa_jax.model.params import Mode, Params, rescale
from tbfa_jax.numerics.lowrank import Whitener, aligned_whitener
from tbfa_jax.runtime import loops
from tbfa_jax.solver.data import Data
from tbfa_jax.solver.e_step import Expectation, expect, latent_weights
from tbfa_jax.solver.mode.dense import solve_dense
from tbfa_jax.solver.mode.long import Operator, is_long, solve_long
from tbfa_jax.solver.mode.restarts import ModeDiagnostics
from tbfa_jax.solver.moments import Weighted, scatter_operator, scatter_within, weigh, weighted_mean
from tbfa_jax.solver.problem import Controls
from tbfa_jax.solver.state import State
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


def update_modes(
    modes: list[ModeState],
    mean: Array,
    weighted: Weighted,
    total: Array,
    controls: Controls,
    last_length: Array,
    restart: Array,
) -> list[ModeState]:
    """Each mode in turn at its maximum, for weighted data that stand for `total` observations."""
    settled = is_settled(last_length, total)

    def scatter_of(axis: int, modes: list[ModeState]) -> Array | Operator:
        whiteners = [own.whitener for own in modes]
        if is_long(modes[axis].mode):
            return scatter_operator(mean, whiteners, weighted, axis)
        loss = jnp.where(settled, 0, controls.tol / (total * mean.size))
        return scatter_within(loss, mean, whiteners, weighted, axis)

    def maximise(scatter: Array | Operator, own: ModeState) -> ModeState:
        mode, diagnostics = own.mode, own.diagnostics
        tol = mode_tolerance(controls.tol, total, len(mode.loadings), mean.size)
        if isinstance(scatter, Operator):
            mode = solve_long(scatter, mode, own.active, controls.floor, tol)
        else:
            mode, diagnostics = solve_dense(
                scatter,
                mode,
                own.active,
                controls.floor,
                tol,
                diagnostics,
                first_pass=jnp.isinf(last_length),
                restart=restart,
            )
        return ModeState(mode, aligned_whitener(*mode).for_many(), own.active, diagnostics)

    alike = are_alike(tuple(own.mode for own in modes))
    return loops.update_in_turn(scatter_of, maximise, modes, alike=alike)


def auto_step(state: State, data: Data, controls: Controls, last_length: Array) -> State:
    """The steps of the pseudocode in docs/algorithm.md, in its order."""
    params = state.params
    restart = ~state.restarted & is_settled(last_length, data.total)

    tau = latent_weights(params, state.expectation)
    weighted = weigh(data, state.expectation, tau, expanded=True)
    mean = weighted_mean(weighted.blocks, weighted.weights, params.mean)

    fields = params.modes, state.expectation.whiteners, controls.active, state.diagnostics
    modes = update_modes(
        list(map(ModeState, *fields)), mean, weighted, data.total, controls, last_length, restart
    )

    expectation = expect(mean, [own.whitener for own in modes], data)
    tails = best_tails(expectation.distances, data.weights, params.nu, controls)
    state = with_tails(state, mean, modes, expectation, tails)
    return state._replace(restarted=state.restarted | restart)


def best_tails(distances: Distances, weights: Array, nu: Array, controls: Controls) -> Tails:
    """ν and the scale at their maximum."""
    tol = INNER_TOLERANCE * controls.tol
    return maximise_tails(distances, weights, nu, controls.free_nu, tol, with_scale=True)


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
