"""Where an iteration begins: at a robust diagonal model, at random, or just off a saddle.

`cold_start` is deterministic, and outliers do not move it (section 6 of docs/algorithm.md).
`with_loadings` adds factors to it for the paper's methods, and `random_start` draws other starts.

EM moves away from a saddle unless a symmetry holds it there. Zero loadings are such a symmetry:
they fill missing cells with their means, which gives a scatter that asks for zero loadings again.
`may_be_saddle` sees the signs of that, and `nudged` breaks the symmetry (eq. 7.2).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tbfa_jax.model.density import Distances
from tbfa_jax.model.missing import covered
from tbfa_jax.model.params import Mode, Params, log_determinant, variances, whiteners_of, with_mode
from tbfa_jax.numerics.blocks import Blocks, in_blocks
from tbfa_jax.numerics.lowrank import diagonal_whitener
from tbfa_jax.numerics.tensor import diagonal_of, other_axes, outer, weighted_sums
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.trees import choose
from tbfa_jax.solver.e_step import (
    EStep,
    IterationState,
    block_distances,
    expect,
    first_state,
    latent_weights,
    pass_whiteners,
)
from tbfa_jax.solver.mode.bounds import floor_for
from tbfa_jax.solver.mode.long import is_long, solve_long
from tbfa_jax.solver.mode.profile import Spectrum, descending_eigh, normalise
from tbfa_jax.solver.mode.restarts import LOG_LEAST_UNIQUENESS
from tbfa_jax.solver.moments import dense_scatter, scatter_operator, weigh, weighted_mean
from tbfa_jax.solver.problem import ArrangedSample, Controls, Plan

START_NU = 4.0  # heavy enough to turn outliers down in the first pass, with a finite variance
_MAX_ROUNDS = 12
# The weighted mean of δ/p is 1, so its median is looked for in this range, to within 7%.
_MEDIAN_RANGE = (1e-3, 10)
_BISECTIONS = 7
_CUTOFF = 2  # times the median distance, beyond which an observation loses weight
# Rounds go on while the next weights would leave less than this fraction of the scatter.
_SETTLED = 0.6
_SEPARABLE_SWEEPS = 3  # one is exact for separable variances

# For the paper's methods, the start gives half of each variance to the uniqueness. A factor keeps
# at least this eigenvalue, since those methods cannot leave zero loadings.
_START_UNIQUENESS = 0.5
_LEAST_EIGENVALUE = 1.1
_ROUGH_TOL = 1e3  # a long mode's start needs only the directions of its factors
_LOG_MOST_UNIQUENESS = -0.1  # a random start leaves a tenth of each variance to the factors

# Standardised loadings that are estimated from noise are of the order of 1/√N, far above this.
_ZERO_LOADING = 1e-6
# Where a few observations break the symmetry, a variable's communality can linger below this.
_NO_COMMUNALITY = 1e-3
_MANY = 0.25  # of the variables of a long mode, where one loading may be zero by chance
_NUDGE = 0.2  # of a variable's deviation: enough that the first step away from a saddle shows


class _Round(NamedTuple):
    """The diagonal model after one round of reweighting."""

    again: Array  # whether another round follows
    number: Array  # that of the next round, from 1
    weights: Array  # the next round's, which sum to one, (N,)
    params: Params
    delta: Array  # the squared distances at those parameters, (N,)


def _rough_median(values: Array, weights: Array) -> Array:
    """Return about the weighted median, by bisection on a log scale. A sort would be slow."""

    def halve(_: Array, bracket: Array) -> Array:
        middle = jnp.sqrt(bracket[0] * bracket[1])
        total, above = weighted_sums(weights, (values > middle).astype(values.dtype))
        median_is_above = 2 * above >= total
        # The bracket is (low, high), and the middle replaces the end away from the median.
        return jnp.where(jnp.stack([median_is_above, ~median_is_above]), middle, bracket)

    _, high = loops.fori_loop(0, _BISECTIONS, halve, jnp.array(_MEDIAN_RANGE, values.dtype))
    return high


def _separable(cell_variances: Array) -> tuple[Array, ...]:
    """Return one vector per mode, whose outer product is close to the variances, (d_1, …, d_M)."""
    n_modes = cell_variances.ndim

    def sweep(_: Array, vectors: tuple[Array, ...]) -> tuple[Array, ...]:
        updated = list(vectors)
        for axis in range(n_modes):
            updated[axis] *= (cell_variances / outer(updated)).mean(other_axes(axis, n_modes))
        return tuple(updated)

    ones = tuple(jnp.ones(d, cell_variances.dtype) for d in cell_variances.shape)
    return loops.fori_loop(0, _SEPARABLE_SWEEPS, sweep, ones)


def _filled_blocks(data: ArrangedSample) -> Blocks:
    """Return the sample with each missing cell at its mean. A cell never observed stays NaN."""
    if data.x is None:
        return data.blocks
    missing = covered(data.x, data.missing_cells)
    weights = jnp.where(missing, 0, lax.expand_dims(data.weights, range(1, data.x.ndim)))
    # As a shift from an observed value, the mean of a constant cell is exactly that constant.
    near = jnp.where(weights > 0, data.x, jnp.inf).min(0, keepdims=True)
    shift = (weights * jnp.where(missing, 0, data.x - near)).sum(0) / weights.sum(0)
    return in_blocks(jnp.where(missing, near + shift[None], data.x), data.blocks.layout)


def _diagonal_model(data: ArrangedSample, robust: Array) -> tuple[Params, Array]:
    """Return parameters of rank zero, and their distances, which are NaN for unusable data.

    Each round takes a weighted mean and separable variances, then turns down the distant
    observations (eq. 6.1). Half of the sample always keeps its full weight. Unless the fit is
    `robust`, there is one round.
    """
    blocks, dtype = _filled_blocks(data), data.weights.dtype
    p = math.prod(blocks.shape)

    def without_factors(mean: Array, uniquenesses: tuple[Array, ...]) -> Params:
        modes = tuple(Mode(jnp.zeros((len(psi), 0), dtype), psi) for psi in uniquenesses)
        return Params(mean, modes, jnp.asarray(START_NU, dtype))

    def next_round(previous: _Round) -> _Round:
        mean = weighted_mean(blocks, previous.weights, previous.params.mean)
        cell_variances = blocks.average(
            lambda block: (block - blocks.cells(mean)) ** 2, previous.weights
        )
        params = without_factors(mean, _separable(cell_variances))
        delta = block_distances(mean, whiteners_of(params.modes), blocks, data.weights)

        cutoff = _CUTOFF * p * _rough_median(delta / p, data.weights)
        weights = data.weights * jnp.minimum(1, cutoff / delta) ** 2
        total, total_delta = weighted_sums(weights, delta)
        finite = jnp.isfinite(total_delta / total)  # only if every distance is
        unsettled = total_delta < _SETTLED * p * total
        again = finite & robust & unsettled & (previous.number < _MAX_ROUNDS)
        params, delta = choose(finite, (params, delta), (previous.params, previous.delta))
        return _Round(again, previous.number + 1, weights / total, params, delta)

    # Starting from an observation makes the variance of a constant cell exactly zero.
    near = jnp.nan_to_num(blocks.observation(jnp.argmax(data.weights)))
    first = _Round(
        again=jnp.array(True),
        number=jnp.int32(1),
        weights=data.weights / data.total,
        params=without_factors(near, tuple(jnp.ones(d, dtype) for d in blocks.shape)),
        delta=jnp.full_like(data.weights, jnp.nan),
    )
    end = loops.while_loop(lambda latest: latest.again, next_round, first)
    return end.params, end.delta


def cold_start(
    plan: Plan, data: ArrangedSample, controls: Controls
) -> tuple[IterationState, Array]:
    """Return the robust diagonal model with zero loadings, and whether the data can be fitted."""
    diagonal, delta = _diagonal_model(data, robust=jnp.isfinite(controls.nu))
    modes = tuple(
        Mode(jnp.zeros((len(psi), q), psi.dtype), psi.mean() if isotropic else psi)
        for (_, psi), q, isotropic in zip(diagonal.modes, plan.widths, plan.isotropic, strict=True)
    )
    whiteners = tuple(
        diagonal_whitener(mode.uniquenesses, *mode.loadings.shape).for_pass() for mode in modes
    )
    if data.missing_cells or any(plan.isotropic):
        expectation = expect(diagonal.mean, whiteners, data)
    else:  # the last round's distances hold, which saves a pass
        distances = Distances(delta, log_determinant(whiteners), data.size)
        expectation = EStep(whiteners, distances)
    state = first_state(Params(diagonal.mean, modes, controls.nu), expectation)
    return state, ~jnp.isnan(delta[0])


def with_loadings(state: IterationState, data: ArrangedSample, controls: Controls) -> Params:
    """Return a start whose loadings are the principal components of each mode's scatter.

    It serves the methods that cannot leave the zero loadings of the `cold_start` in `state`.
    """
    params = state.params
    tau = latent_weights(params, state.expectation)
    weighted = weigh(data, state.expectation, tau, expanded=True)
    params = params._replace(mean=weighted_mean(weighted.blocks, weighted.weights, params.mean))
    for axis, (mode, active) in enumerate(zip(params.modes, controls.active, strict=True)):
        if is_long(mode):
            operator = scatter_operator(params.mean, pass_whiteners(params), weighted, axis)
            tol = jnp.full_like(controls.tol, _ROUGH_TOL)
            mode = solve_long(operator, mode, active, controls.floor, tol)
        else:
            scatter = dense_scatter(params.mean, pass_whiteners(params), weighted, axis)
            # The same fraction of each variance, as a floor is, or of the least if there is one ψ.
            psi = floor_for(mode, diagonal_of(scatter), _START_UNIQUENESS)
            values, vectors = descending_eigh(normalise(scatter, psi))
            spectrum = Spectrum(jnp.maximum(values, _LEAST_EIGENVALUE), vectors)
            mode = Mode(spectrum.loadings(psi, active), psi)
        params = with_mode(params, axis, mode)
    return params


def random_start(key: Array, params: Params, active: tuple[Array, ...]) -> Params:
    """Keep each variable's scatter, but split it at random between its factors and uniqueness."""
    log_limits = LOG_LEAST_UNIQUENESS, _LOG_MOST_UNIQUENESS
    keys = jax.random.split(key, (len(params.modes), 2))
    modes = []
    for mode, in_use, (psi_key, loadings_key) in zip(params.modes, active, keys, strict=True):
        variance, dtype = variances(mode), mode.loadings.dtype
        fraction = jnp.exp(jax.random.uniform(psi_key, mode.uniquenesses.shape, dtype, *log_limits))
        psi = fraction * (variance if fraction.ndim else variance.min())
        directions = jax.random.normal(loadings_key, mode.loadings.shape, dtype)
        directions = jnp.where(in_use[None], directions, 0)
        squares = (directions**2).sum(1)
        lengths = jnp.sqrt((variance - psi) / jnp.where(squares > 0, squares, 1))
        modes.append(Mode(directions * lengths[:, None], psi))
    return params._replace(modes=tuple(modes))


def may_be_saddle(params: Params, active: tuple[Array, ...], has_missing_cells: bool) -> Array:
    """Return whether some loadings are so near zero that a symmetry may be holding them there."""
    signs = []
    for mode, in_use in zip(params.modes, active, strict=True):
        squares = mode.loadings**2 / variances(mode)[:, None]  # of the standardised loadings
        has_zero = ((squares < _ZERO_LOADING**2) & in_use[None]).any(1)  # per variable, (d,)
        if is_long(mode):
            signs.append(has_zero.sum() > int(_MANY * len(has_zero)))
        else:
            signs.append(has_zero.any())
            if has_missing_cells:
                signs.append((squares.sum(1) < _NO_COMMUNALITY).any() & in_use.any())
    return jnp.stack(signs).any()


def nudged(params: Params, active: tuple[Array, ...]) -> Params:
    """Return the parameters with their loadings moved in a fixed direction without any symmetry."""
    modes = []
    for mode, in_use in zip(params.modes, active, strict=True):
        direction = np.random.default_rng(0).standard_normal(mode.loadings.shape)
        change = jnp.where(in_use[None], _NUDGE * direction.astype(mode.loadings.dtype), 0)
        deviations = jnp.sqrt(variances(mode))
        modes.append(mode._replace(loadings=mode.loadings + change * deviations[:, None]))
    return params._replace(modes=tuple(modes))
