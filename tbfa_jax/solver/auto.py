"""One iteration of the default method: PX-ECME with each conditional problem solved to the end.

`auto_step` updates the mean, then each mode in turn, and last ν together with the overall scale.
`last_length` is the squared length of the step before (eq. 8.1), and infinite in the first one.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.density import Distances
from tbfa_jax.model.params import Mode, Params, rescale
from tbfa_jax.numerics.lowrank import Whitener, aligned_whitener
from tbfa_jax.solver.e_step import EStep, IterationState, expect, latent_weights
from tbfa_jax.solver.mode.dense import solve_dense
from tbfa_jax.solver.mode.long import Operator, is_long, solve_long
from tbfa_jax.solver.mode.restarts import ModeDiagnostics
from tbfa_jax.solver.moments import Weighted, scatter_operator, scatter_within, weigh, weighted_mean
from tbfa_jax.solver.problem import ArrangedSample, Controls
from tbfa_jax.solver.tails import Tails, maximise_tails

# The small problems are solved to this fraction of the fit's tolerance, so that they never stop it.
INNER_TOLERANCE = 1e-2
# The modes are restarted once, when a step's squared length per observation has fallen below this.
# Earlier, S still moves enough to change which of two maxima is the higher.
_SETTLED_LENGTH = 0.01

# From the present whiteners and a mode's axis to its S: (d, d), or an operator if the mode is long.
Scatters = Callable[[Sequence[Whitener], int], Array | Operator]
# A function with the arguments and results of `solve_dense`.
DenseSolver = Callable[..., tuple[Mode, ModeDiagnostics]]


class ModeState(NamedTuple):
    """One mode, with all that its update reads and changes."""

    mode: Mode
    whitener: Whitener
    active: Array  # which columns of the loadings are factors, (q,)
    diagnostics: ModeDiagnostics


def is_settled(last_length: Array, total: Array) -> Array:
    """Return whether the last step was so short that S hardly moves. `total` is Σ w."""
    return last_length < _SETTLED_LENGTH * total


def mode_tolerance(tol: Array, total: Array, d: int, p: int) -> Array:
    """Return the tolerance for a mode's discrepancy, from the fit's for the log-likelihood.

    A unit of the discrepancy is worth N p/(2d) of the log-likelihood (eq. 2.5).
    """
    return INNER_TOLERANCE * tol / total * (2 * d / p)


def tolerable_loss(controls: Controls, total: Array, p: int, last_length: Array) -> Array:
    """Return the log-likelihood per cell that an S in float32 may cost: none in a settled fit."""
    return jnp.where(is_settled(last_length, total), 0, controls.tol / (total * p))


def scatters_of(mean: Array, weighted: Weighted, modes: Sequence[Mode], loss: Array) -> Scatters:
    """Return the function that computes each mode's S by a pass, within a `tolerable_loss`."""

    def scatter(whiteners: Sequence[Whitener], axis: int) -> Array | Operator:
        if is_long(modes[axis]):
            return scatter_operator(mean, whiteners, weighted, axis)
        return scatter_within(loss, mean, whiteners, weighted, axis)

    return scatter


def _moments_by_passes(
    state: IterationState, data: ArrangedSample, loss: Array
) -> tuple[Array, Scatters]:
    """Return the new mean (eq. 2.3), and the function that gives each mode's S about it."""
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
    solve_short: DenseSolver = solve_dense,
) -> list[ModeState]:
    """Put each mode in turn at its maximum, given the latest values of the others.

    `total` is the weight of the observations behind the scatters. With `restart`, a mode whose
    maxima may compete is also solved from other starts.
    """
    p = math.prod(len(mode_state.mode.loadings) for mode_state in modes)
    updated = list(modes)
    for axis, (mode, _, active, diagnostics) in enumerate(modes):
        scatter = scatters([mode_state.whitener for mode_state in updated], axis)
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
        # Both solvers give loadings along eigenvectors, so L'Ψ⁻¹L is diagonal.
        whitener = aligned_whitener(*mode).for_pass()
        updated[axis] = ModeState(mode, whitener, active, diagnostics)
    return updated


def best_tails(distances: Distances, weights: Array, nu: Array, controls: Controls) -> Tails:
    """Return the ν and the overall scale that maximise the likelihood at these distances."""
    tol = INNER_TOLERANCE * controls.tol
    return maximise_tails(distances, weights, nu, controls.free_nu, tol, with_scale=True)


class Routines(NamedTuple):
    """The functions that compute the parts of a step. `bundle/` has others, of the same values."""

    moments: Callable[[IterationState, ArrangedSample, Array], tuple[Array, Scatters]] = (
        _moments_by_passes
    )
    solve_short: DenseSolver = solve_dense
    expect: Callable[[Array, Sequence[Whitener], ArrangedSample], EStep] = expect
    tails: Callable[[Distances, Array, Array, Controls], Tails] = best_tails


_USUAL = Routines()


def auto_step(
    state: IterationState,
    data: ArrangedSample,
    controls: Controls,
    last_length: Array,
    routines: Routines = _USUAL,
) -> IterationState:
    """Return the state after one iteration. It follows the pseudocode in docs/algorithm.md."""
    params = state.params
    restart = ~state.restarted & is_settled(last_length, data.total)

    loss = tolerable_loss(controls, data.total, params.mean.size, last_length)
    mean, scatters = routines.moments(state, data, loss)

    per_mode = params.modes, state.expectation.whiteners, controls.active, state.diagnostics
    modes = [ModeState(*fields) for fields in zip(*per_mode, strict=True)]
    modes = update_modes(
        modes, scatters, data.total, controls, last_length, restart, routines.solve_short
    )

    expectation = routines.expect(mean, [mode_state.whitener for mode_state in modes], data)
    tails = routines.tails(expectation.distances, data.weights, params.nu, controls)

    # The first mode takes up the overall scale.
    first_mode, *other_modes = (mode_state.mode for mode_state in modes)
    return IterationState(
        params=Params(mean, (rescale(first_mode, tails.scale), *other_modes), tails.nu),
        expectation=expectation.rescaled(tails.scale),
        log_densities=tails.log_densities,
        diagnostics=tuple(mode_state.diagnostics for mode_state in modes),
        restarted=state.restarted | restart,
    )
