"""The default method: PX-ECME with each conditional problem solved to the end."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.estimation.data import Data, expect, latent_weights
from tbfa_jax.estimation.iteration import Controls, Findings, Iterate
from tbfa_jax.estimation.mode_solver import floor_for, is_long, solve_dense, solve_long
from tbfa_jax.estimation.moments import (
    Weighted,
    dense_scatter,
    scatter_operator,
    weigh,
    weighted_mean,
)
from tbfa_jax.estimation.profile import Limits
from tbfa_jax.estimation.tails import maximise_tails
from tbfa_jax.model.params import Mode, Params, rescale
from tbfa_jax.numerics.lowrank import Whitener, aligned_whitener
from tbfa_jax.numerics.tensor import diagonal_of
from tbfa_jax.runtime import loops

# The small problems are solved this much further than the whole, so that they never stop it.
_INNER = 1e-2
# Other maxima are looked for once, when a step has moved the log-densities by this little.
_SETTLED = 0.01


class _Side(NamedTuple):
    """One mode, as the M-step holds it."""

    mode: Mode
    whitener: Whitener
    factors: Array
    findings: Findings


def _update_modes(
    sides: list[_Side],
    mean: Array,
    data: Weighted,
    floor: Array,
    tol: Array,
    first: Array,
    search: Array,
) -> list[_Side]:
    """Solve each mode in turn. Each raises the same Q function; `tol` is per observation."""

    def update(axis: Any, queue: list[_Side]) -> list[_Side]:
        """Solve the first of the queue, which is mode `axis`, and put it last."""

        def moments(kind: Any, k: int) -> Any:
            return kind(mean, [side.whitener for side in queue[-k:] + queue[:-k]], data, k)

        mode, _, factors, findings = queue[0]
        own_tol = tol * (2 * len(mode.loadings) / mean.size)
        if is_long(mode):
            operator = moments(scatter_operator, axis)
            limits = Limits(floor_for(mode, operator.diagonal, floor), factors)
            mode = solve_long(operator, mode, limits, own_tol)
        else:
            branches = [lambda k=k: moments(dense_scatter, k) for k in range(len(queue))]
            scatter = branches[axis]() if isinstance(axis, int) else loops.switch(axis, branches)
            limits = Limits(floor_for(mode, diagonal_of(scatter), floor), factors)
            mode, findings = solve_dense(scatter, mode, findings, limits, own_tol, first, search)
        return [*queue[1:], _Side(mode, aligned_whitener(*mode).for_many(), factors, findings)]

    # Modes of one shape share one compiled solver, which shortens the first call.
    shapes = {jax.tree.map(jnp.shape, side.mode) for side in sides}
    if len(shapes) == 1 < len(sides) and not is_long(sides[0].mode):
        return loops.fori_loop(0, len(sides), update, sides)
    for axis in range(len(sides)):
        sides = update(axis, sides)
    return sides


def auto_step(state: Iterate, data: Data, controls: Controls, last_length: Array) -> Iterate:
    """The M-step, then the exact maximum over ν and the overall scale together."""
    params, tol = state.params, _INNER * controls.tol
    search = ~state.searched & (last_length < _SETTLED * data.total)
    weighted = weigh(data, state.expectation, latent_weights(params, state.expectation), True)
    mean = weighted_mean(weighted.blocks, weighted.weights, params.mean)
    sides = list(
        map(_Side, params.modes, state.expectation.whiteners, controls.factors, state.findings)
    )
    sides = _update_modes(
        sides, mean, weighted, controls.floor, tol / data.total, jnp.isinf(last_length), search
    )
    modes, whiteners, _, findings = zip(*sides, strict=True)
    expectation = expect(mean, whiteners, data)
    distances = expectation.distances
    nu, scale, log_densities = maximise_tails(
        distances, data.weights, params.nu, controls.free_nu, tol, True
    )
    expectation = expectation._replace(
        whiteners=(whiteners[0].rescaled(scale), *whiteners[1:]),
        distances=distances._replace(
            delta=distances.delta / scale,
            log_det=distances.log_det + distances.size * jnp.log(scale),
        ),
        hole_scatters=tuple(scatter * scale for scatter in expectation.hole_scatters),
    )
    params = Params(mean, (rescale(modes[0], scale), *modes[1:]), nu)
    return Iterate(params, expectation, log_densities, findings, state.searched | search)
