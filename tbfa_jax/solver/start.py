"""Starts: a deterministic one that outliers do not move, and random ones.

Leave a saddle that the iteration cannot leave by itself (eq. 7.2).

EM moves away from a saddle unless a symmetry holds it there. Zero loadings are such a symmetry:
they fill holes with zeros, which give a scatter that asks for zero loadings again.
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
    Expectation,
    State,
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
from tbfa_jax.solver.problem import Controls, Data, Plan

START_NU = 4.0  # heavy enough to turn outliers down in the first pass, with a finite variance
_MAX_ROUNDS = 12
# The weighted mean of δ/p is 1, so its median is looked for in this range, to within 7%.
_MEDIAN_RANGE, _BISECTIONS = (1e-3, 10), 7
_CUTOFF = 2  # times the median distance
# Rounds go on while the next weights would leave less than this fraction of the scatter.
_SETTLED = 0.6
_SEPARABLE_SWEEPS = 3  # one is exact for separable variances

# For the paper's methods, the start gives half of each variance to the uniqueness. A factor keeps
# at least this eigenvalue, since those methods cannot leave zero loadings.
_START_UNIQUENESS, _LEAST_EIGENVALUE = 0.5, 1.1
_ROUGH_TOL = 1e3  # a long mode's start needs only the directions of its factors
_LOG_MOST_UNIQUENESS = -0.1  # a random start leaves a tenth of each variance to the factors


class _Round(NamedTuple):
    again: Array
    number: Array
    weights: Array  # the next round's, which sum to one
    params: Params
    delta: Array


def _rough_median(values: Array, weights: Array) -> Array:
    """A weighted median by bisection on a log scale: sums only, where a sort would be slow."""

    def halve(_: Array, bracket: Array) -> Array:
        middle = jnp.sqrt(bracket[0] * bracket[1])
        total, above = weighted_sums(weights, (values > middle).astype(values.dtype))
        moves = jnp.array([True, False]) == (2 * above >= total)  # the low end, or the high one
        return jnp.where(moves, middle, bracket)

    _, high = loops.fori_loop(0, _BISECTIONS, halve, jnp.array(_MEDIAN_RANGE, values.dtype))
    return high


def _separable(cells: Array) -> tuple[Array, ...]:
    """One vector per axis, whose outer product is close to these variances."""

    def sweep(_: Array, vectors: tuple[Array, ...]) -> tuple[Array, ...]:
        for axis in range(cells.ndim):
            ratio = (cells / outer(vectors)).mean(other_axes(axis, cells.ndim))
            vectors = (*vectors[:axis], vectors[axis] * ratio, *vectors[axis + 1 :])
        return vectors

    ones = tuple(jnp.ones(d, cells.dtype) for d in cells.shape)
    return loops.fori_loop(0, _SEPARABLE_SWEEPS, sweep, ones)


def _filled_blocks(data: Data) -> Blocks:
    """The data with cell means in the holes. A cell that is never observed stays NaN."""
    if data.x is None:
        return data.blocks
    missing = covered(data.x, data.holes)
    weights = jnp.where(missing, 0, lax.expand_dims(data.weights, range(1, data.x.ndim)))
    near = jnp.where(weights > 0, data.x, jnp.inf).min(0, keepdims=True)
    shift = (weights * jnp.where(missing, 0, data.x - near)).sum(0) / weights.sum(0)
    return in_blocks(jnp.where(missing, near + shift[None], data.x), data.blocks.layout)


def _diagonal_model(data: Data, robust: Array) -> tuple[Params, Array]:
    """Parameters of rank zero, and their distances, which are NaN if the data cannot be fitted.

    Each round takes a weighted mean and separable variances, then turns down the distant
    observations (eq. 6.1). Half of the sample always keeps its full weight.
    """
    blocks, dtype = _filled_blocks(data), data.weights.dtype
    p = math.prod(blocks.shape)

    def without_factors(mean: Array, uniquenesses: tuple[Array, ...]) -> Params:
        modes = tuple(Mode(jnp.zeros((len(psi), 0), dtype), psi) for psi in uniquenesses)
        return Params(mean, modes, jnp.asarray(START_NU, dtype))

    def next_round(last: _Round) -> _Round:
        mean = weighted_mean(blocks, last.weights, last.params.mean)
        cells = blocks.average(lambda block: (block - blocks.cells(mean)) ** 2, last.weights)
        params = without_factors(mean, _separable(cells))
        delta = block_distances(mean, whiteners_of(params.modes), blocks, data.weights)
        cutoff = _CUTOFF * p * _rough_median(delta / p, data.weights)
        weights = data.weights * jnp.minimum(1, cutoff / delta) ** 2
        total, total_delta = weighted_sums(weights, delta)
        finite = jnp.isfinite(total_delta / total)  # only if every distance is
        unsettled = total_delta < _SETTLED * p * total
        again = finite & robust & unsettled & (last.number < _MAX_ROUNDS)
        params, delta = choose(finite, (params, delta), (last.params, last.delta))
        return _Round(again, last.number + 1, weights / total, params, delta)

    # Starting from an observation makes the variance of a constant cell exactly zero.
    near = jnp.nan_to_num(blocks.observation(jnp.argmax(data.weights)))
    first = _Round(
        again=jnp.array(True),
        number=jnp.int32(1),
        weights=data.weights / data.total,
        params=without_factors(near, tuple(jnp.ones(d, dtype) for d in blocks.shape)),
        delta=jnp.full_like(data.weights, jnp.nan),
    )
    end = loops.while_loop(lambda last: last.again, next_round, first)
    return end.params, end.delta


def cold_start(plan: Plan, data: Data, controls: Controls) -> tuple[State, Array]:
    """The robust diagonal model with zero loadings, and whether the data can be fitted."""
    diagonal, delta = _diagonal_model(data, robust=jnp.isfinite(controls.nu))
    modes = tuple(
        Mode(jnp.zeros((len(psi), q), psi.dtype), psi.mean() if isotropic else psi)
        for (_, psi), q, isotropic in zip(diagonal.modes, plan.widths, plan.isotropic, strict=True)
    )
    whiteners = tuple(diagonal_whitener(psi, *zeros.shape).for_many() for zeros, psi in modes)
    if data.holes or any(plan.isotropic):
        expectation = expect(diagonal.mean, whiteners, data)
    else:  # the last round's distances hold
        expectation = Expectation(
            whiteners, Distances(delta, log_determinant(whiteners), data.size)
        )
    return first_state(Params(diagonal.mean, modes, controls.nu), expectation), ~jnp.isnan(delta[0])


def with_loadings(state: State, data: Data, controls: Controls) -> Params:
    """Principal components of each mode's scatter, for methods that cannot leave zero loadings."""
    params = state.params
    weighted = weigh(
        data, state.expectation, latent_weights(params, state.expectation), expanded=True
    )
    params = params._replace(mean=weighted_mean(weighted.blocks, weighted.weights, params.mean))
    for axis, (mode, active) in enumerate(zip(params.modes, controls.active, strict=True)):
        if is_long(mode):
            operator = scatter_operator(params.mean, pass_whiteners(params), weighted, axis)
            tol = jnp.full_like(controls.tol, _ROUGH_TOL)
            mode = solve_long(operator, mode, active, controls.floor, tol)
        else:
            scatter = dense_scatter(params.mean, pass_whiteners(params), weighted, axis)
            psi = floor_for(mode, diagonal_of(scatter), _START_UNIQUENESS)
            values, vectors = descending_eigh(normalise(scatter, psi))
            spectrum = Spectrum(jnp.maximum(values, _LEAST_EIGENVALUE), vectors)
            mode = Mode(spectrum.loadings(psi, active), psi)
        params = with_mode(params, axis, mode)
    return params


def random_start(key: Array, params: Params, active: tuple[Array, ...]) -> Params:
    """Keep each variable's scatter, but split it at random between the factors and itself."""
    modes, limits = [], (LOG_LEAST_UNIQUENESS, _LOG_MOST_UNIQUENESS)
    keys = jax.random.split(key, (len(params.modes), 2))
    for mode, columns, (first, second) in zip(params.modes, active, keys, strict=True):
        total, dtype = variances(mode), mode.loadings.dtype
        fraction = jnp.exp(jax.random.uniform(first, mode.uniquenesses.shape, dtype, *limits))
        psi = fraction * (total if fraction.ndim else total.min())
        directions = jax.random.normal(second, mode.loadings.shape, dtype)
        directions = jnp.where(columns[None], directions, 0)
        squares = (directions**2).sum(1)
        lengths = jnp.sqrt((total - psi) / jnp.where(squares > 0, squares, 1))
        modes.append(Mode(directions * lengths[:, None], psi))
    return params._replace(modes=tuple(modes))


# Standardised loadings that are estimated from noise are of the order of 1/√N, far above the first
# of these. Where a few observations break the symmetry, a variable can linger below the second.
_ZERO_LOADING, _NO_COMMUNALITY = 1e-6, 1e-3
_MANY = 0.25  # of the variables of a long mode, where one loading may be zero by chance
_NUDGE = 0.2  # of a variable's deviation: enough that the first step away from a saddle shows


def may_be_saddle(params: Params, active: tuple[Array, ...], has_holes: bool) -> Array:
    signs = []
    for mode, columns in zip(params.modes, active, strict=True):
        squares = mode.loadings**2 / variances(mode)[:, None]
        zeros = ((squares < _ZERO_LOADING**2) & columns[None]).any(1)
        signs.append(zeros.sum() > int(_MANY * len(zeros)) if is_long(mode) else zeros.any())
        if has_holes and not is_long(mode):
            signs.append((squares.sum(1) < _NO_COMMUNALITY).any() & columns.any())
    return jnp.stack(signs).any()


def nudged(params: Params, active: tuple[Array, ...]) -> Params:
    """The loadings moved in a fixed direction that has no symmetry."""
    modes = []
    for mode, columns in zip(params.modes, active, strict=True):
        direction = np.random.default_rng(0).standard_normal(mode.loadings.shape)
        change = jnp.where(columns[None], _NUDGE * direction.astype(mode.loadings.dtype), 0)
        modes.append(
            mode._replace(loadings=mode.loadings + change * jnp.sqrt(variances(mode))[:, None])
        )
    return params._replace(modes=tuple(modes))
