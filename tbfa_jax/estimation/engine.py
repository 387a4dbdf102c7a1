"""The compiled fit: start, iterate, diagnose and identify. It checks no shapes or options."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.estimation.auto import auto_step
from tbfa_jax.estimation.data import (
    Data,
    Expectation,
    arrange,
    expect,
    expect_at,
    latent_weights,
)
from tbfa_jax.estimation.degeneracy import has_collapsed, has_dependent_variables
from tbfa_jax.estimation.iteration import Controls, Findings, Iterate
from tbfa_jax.estimation.loop import Assessment, iterate
from tbfa_jax.estimation.mode_solver import is_long, unexplained_shares
from tbfa_jax.estimation.moments import dense_scatter, weigh
from tbfa_jax.estimation.paper import PAPER_STEPS
from tbfa_jax.estimation.result import Fit, Status, best_index
from tbfa_jax.estimation.start import diagonal_start, perturb, with_loadings, with_structure
from tbfa_jax.model.density import Distances
from tbfa_jax.model.missing import Holes
from tbfa_jax.model.params import (
    Params,
    at_floor,
    count_parameters,
    identified,
    log_determinant,
    nu_at_bound,
    variances,
)
from tbfa_jax.numerics.blocks import layout_of
from tbfa_jax.numerics.lowrank import diagonal_whitener
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import lane_by_lane
from tbfa_jax.runtime.trees import choose, take

STEPS = {"auto": auto_step, **PAPER_STEPS}


class Plan(NamedTuple):
    """The static options of a fit. Each value compiles its own program."""

    widths: tuple[int, ...]  # columns of the loadings, which may be more than the ranks
    isotropic: tuple[bool, ...]
    method: str = "auto"
    max_iter: int = 1000
    n_starts: int = 1


class Problem(NamedTuple):
    """The traced inputs of a fit."""

    x: Array
    weights: Array | None
    holes: tuple[Holes, ...]
    controls: Controls
    init: Params | None = None
    key: Array | None = None
    use_init: Any = True  # lets one program serve both cold and warm starts


def _unexamined(params: Params, expectation: Expectation) -> Iterate:
    findings = tuple(
        Findings(jnp.ones(d, params.nu.dtype), jnp.array(False)) for d in params.mean.shape
    )
    log_densities = expectation.distances.log_density(params.nu)
    return Iterate(params, expectation, log_densities, findings, jnp.array(False))


def at(params: Params, data: Data) -> Iterate:
    return _unexamined(params, expect_at(params, data))


def cold_start(plan: Plan, data: Data, controls: Controls) -> tuple[Iterate, Array]:
    """The robust diagonal model with zero loadings, and whether the data can be fitted."""
    diagonal, delta, valid = diagonal_start(data, jnp.isfinite(controls.nu))
    params = with_structure(diagonal, plan.widths, plan.isotropic)._replace(nu=controls.nu)
    factors = tuple(diagonal_whitener(psi, *zeros.shape).for_many() for zeros, psi in params.modes)
    if data.holes or any(plan.isotropic):
        return _unexamined(params, expect(params.mean, factors, data)), valid
    distances = Distances(delta, log_determinant(factors), data.size)
    return _unexamined(params, Expectation(factors, distances, None, ())), valid


def assess(state: Iterate, weights: Array, floor: Array) -> Assessment:
    params, distances = state.params, state.expectation.distances
    least = jnp.concatenate([mode.uniquenesses / variances(mode) for mode in params.modes]).min()
    # Rounding errors grow as a uniqueness becomes a small share of its variable's scatter.
    cells = params.mean.size * (4 + lax.rsqrt(least) / 4)
    return Assessment(
        (params, state.expectation.whiteners),
        state.log_densities,
        float(jnp.finfo(cells.dtype).eps) * (cells + jnp.abs(distances.log_det).max()),
        jnp.where(least < 2 * floor, jnp.minimum(100 * floor, 1) * params.mean.size, 0),
        has_collapsed(distances, weights, params.nu),
        state.searched | ~jnp.stack([found.rivals for found in state.findings]).any(),
    )


def examined(state: Iterate, data: Data) -> tuple[Findings, ...]:
    """The findings for methods that do not make them on their way."""
    weighted = weigh(data, state.expectation, latent_weights(*state[:2]), True)

    def examine(axis: int, blank: Findings) -> Findings:
        if is_long(state.params.modes[axis]):
            return blank
        scatter = dense_scatter(state.params.mean, state.expectation.whiteners, weighted, axis)
        return blank._replace(shares=unexplained_shares(scatter))

    return tuple(examine(*pair) for pair in enumerate(state.findings))


def describe(params: Params, controls: Controls, **outcome: Array) -> Fit:
    """A `Fit` from final parameters and the fields that only the estimator knows."""
    ranks = [factors.sum(dtype=jnp.int32) for factors in controls.factors]
    isotropic = [not mode.uniquenesses.ndim for mode in params.modes]
    count = count_parameters(params.mean.shape, ranks, isotropic)
    return Fit(
        params=identified(params),
        n_parameters=count + controls.free_nu.astype(jnp.int32),
        at_floor=tuple(at_floor(mode, controls.floor) for mode in params.modes),
        nu_at_bound=controls.free_nu & nu_at_bound(params.nu),
        nu_estimated=controls.free_nu,
        **outcome,
    )


def climb(plan: Plan, state: Iterate, data: Data, controls: Controls, valid: Array) -> Fit:
    """Run the plan's method from one start."""
    outcome = iterate(
        lambda state, length: STEPS[plan.method](state, data, controls, length),
        lambda state: assess(state, data.weights, controls.floor),
        state,
        data.weights,
        valid,
        controls.tol,
        plan.max_iter,
    )
    params, factors = outcome.params
    findings = outcome.state.findings if plan.method == "auto" else examined(outcome.state, data)
    dependent = has_dependent_variables(params, factors, findings, data.weights, controls.floor)
    return describe(
        params,
        controls,
        log_likelihood=outcome.log_likelihood,
        status=jnp.where(valid & dependent, int(Status.DEGENERATE), outcome.status),
        n_iter=outcome.n_iter,
        trace=outcome.trace,
        n_obs=data.total,
    )


def prepare(problem: Problem) -> tuple[Data, Controls, Array]:
    """The arranged data, the controls for their weights, and whether both are in range."""
    data, controls = arrange(*problem[:3], layout_of(problem.x)), problem.controls
    valid = (data.weights >= 0).all() & (controls.nu > 0) & (controls.tol >= 0)
    valid &= (controls.floor > 0) & (controls.floor < 1)
    # Weights that sum to one must not loosen the tolerance.
    return data, controls._replace(tol=controls.tol * jnp.minimum(1, data.weights.max())), valid


def _solve(plan: Plan, problem: Problem) -> Fit:
    data, controls, in_range = prepare(problem)
    state, valid = cold_start(plan, data, controls)
    if plan.method != "auto":
        state = at(choose(valid, with_loadings(state, data, controls), state.params), data)
    if problem.init is not None:
        state = at(choose(problem.use_init, problem.init, state.params), data)
        valid &= jnp.isfinite(state.expectation.distances.delta).all()
    valid &= in_range
    if plan.n_starts == 1:
        return climb(plan, state, data, controls, valid)

    def from_start(index: Array) -> Fit:
        assert problem.key is not None
        other = perturb(jax.random.fold_in(problem.key, index), state.params, controls.factors)
        return climb(plan, at(choose(index > 0, other, state.params), data), data, controls, valid)

    fits = lax.map(from_start, jnp.arange(plan.n_starts))
    return take(fits, best_index(fits.status, fits.log_likelihood))


@compiled("plan")
def solve(plan: Plan, problem: Problem) -> Fit:
    return lane_by_lane(functools.partial(_solve, plan))(problem)
