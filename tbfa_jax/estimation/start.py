"""A deterministic start that outliers do not move."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.estimation.data import Data, block_distances, latent_weights, pass_whiteners
from tbfa_jax.estimation.iteration import Controls, Iterate
from tbfa_jax.estimation.mode_solver import floor_for, is_long, solve_long
from tbfa_jax.estimation.moments import dense_scatter, scatter_operator, weigh, weighted_mean
from tbfa_jax.estimation.profile import Limits, Spectrum, descending_eigh, normalise
from tbfa_jax.model.missing import covered
from tbfa_jax.model.params import Mode, Params, variances, whiteners, with_mode
from tbfa_jax.numerics.blocks import Blocks, in_blocks
from tbfa_jax.numerics.tensor import diagonal_of, other_axes, outer, weighted_sums
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.trees import choose

START_NU = 4.0
_MAX_ROUNDS = 12
_BISECTIONS = 7
# Rounds go on while the observations that they set aside hold much of the scatter.
_SETTLED = 0.6


class _Round(NamedTuple):
    again: Array
    number: Array
    shares: Array  # the next round's weights
    params: Params
    delta: Array


def rough_median(values: Array, weights: Array, low: float, high: float) -> Array:
    """A weighted median by bisection on a log scale: sums only, where a sort would be slow."""

    def halve(_: Array, bracket: Array) -> Array:
        middle = jnp.sqrt(bracket[0] * bracket[1])
        total, above = weighted_sums(weights, (values > middle).astype(values.dtype))
        return jnp.where(jnp.array([True, False]) == (2 * above >= total), middle, bracket)

    return loops.fori_loop(0, _BISECTIONS, halve, jnp.array([low, high], values.dtype))[1]


def _separable(cells: Array) -> tuple[Array, ...]:
    """One vector per axis, whose outer product is close to these variances."""

    def sweep(_: Array, vectors: tuple[Array, ...]) -> tuple[Array, ...]:
        for axis in range(cells.ndim):
            ratio = (cells / outer(vectors)).mean(other_axes(axis, cells.ndim))
            vectors = (*vectors[:axis], vectors[axis] * ratio, *vectors[axis + 1 :])
        return vectors

    return loops.fori_loop(0, 3, sweep, tuple(jnp.ones(d, cells.dtype) for d in cells.shape))


def _filled_blocks(data: Data) -> Blocks:
    """The data with cell means in the holes. A cell that is never observed stays NaN."""
    if data.x is None:
        return data.blocks
    missing = covered(data.x, data.holes)
    weights = jnp.where(missing, 0, lax.expand_dims(data.weights, range(1, data.x.ndim)))
    near = jnp.where(weights > 0, data.x, jnp.inf).min(0, keepdims=True)
    mean = (
        near + (weights * jnp.where(missing, 0, data.x - near)).sum(0)[None] / weights.sum(0)[None]
    )
    return in_blocks(jnp.where(missing, mean, data.x), data.blocks.layout)


def diagonal_start(data: Data, robust: Array) -> tuple[Params, Array, Array]:
    """Parameters of rank zero, their distances, and whether the data can be fitted at all.

    Each round takes a weighted mean and separable variances, then turns down the observations
    beyond twice the median distance. Half of the sample always keeps its full weight.
    """
    blocks, n = _filled_blocks(data), len(data.weights)
    shape, dtype = blocks.shape, data.weights.dtype
    p = math.prod(shape)

    def measure(shares: Array, near: Array) -> tuple[Params, Array]:
        mean = weighted_mean(blocks, shares, near)
        cells = blocks.average(lambda block: (block - blocks.cells(mean)) ** 2, shares)
        modes = tuple(Mode(jnp.zeros((len(v), 0), dtype), v) for v in _separable(cells))
        params = Params(mean, modes, jnp.asarray(START_NU, dtype))
        return params, block_distances(mean, whiteners(modes), blocks, data.weights)

    def round_(last: _Round) -> _Round:
        params, delta = measure(last.shares, last.params.mean)
        cutoff = 2 * p * rough_median(delta / p, data.weights, 1e-3, 10)
        trusted = data.weights * jnp.minimum(1, cutoff / delta) ** 2
        total, left = weighted_sums(trusted, delta)
        sound = jnp.isfinite(left / total)  # only if every distance is finite
        again = sound & robust & (left < _SETTLED * p * total) & (last.number < _MAX_ROUNDS)
        kept = choose(sound, (params, delta), (last.params, last.delta))
        return _Round(again, last.number + 1, trusted / total, *kept)

    # Starting from an observation makes the variance of a constant cell exactly zero.
    near = jnp.nan_to_num(blocks.observation(jnp.argmax(data.weights)))
    modes = tuple(Mode(jnp.zeros((d, 0), dtype), jnp.ones(d, dtype)) for d in shape)
    blank = Params(near, modes, jnp.asarray(START_NU, dtype)), jnp.full(n, jnp.nan, dtype)
    first = _Round(jnp.array(True), jnp.int32(1), data.weights / data.total, *blank)
    end = loops.while_loop(lambda last: last.again, round_, first)
    return end.params, end.delta, ~jnp.isnan(end.delta[0])


def with_structure(params: Params, widths: tuple[int, ...], isotropic: tuple[bool, ...]) -> Params:
    """Give a diagonal model zero loadings, and one uniqueness where a mode is isotropic."""
    modes = tuple(
        Mode(jnp.zeros((len(psi), q), psi.dtype), psi.mean() if same else psi)
        for (_, psi), q, same in zip(params.modes, widths, isotropic, strict=True)
    )
    return params._replace(modes=modes)


def with_loadings(state: Iterate, data: Data, controls: Controls) -> Params:
    """Principal components of each mode's scatter, for methods that cannot leave zero loadings."""
    params = state.params
    weighted = weigh(data, state.expectation, latent_weights(params, state.expectation), True)
    params = params._replace(mean=weighted_mean(weighted.blocks, weighted.weights, params.mean))
    for axis, (mode, factors) in enumerate(zip(params.modes, controls.factors, strict=True)):
        if is_long(mode):
            operator = scatter_operator(params.mean, pass_whiteners(params), weighted, axis)
            limits = Limits(floor_for(mode, operator.diagonal, controls.floor), factors)
            mode = solve_long(operator, mode, limits, 1e3 * jnp.ones_like(controls.tol))
        else:
            scatter = dense_scatter(params.mean, pass_whiteners(params), weighted, axis)
            psi = floor_for(mode, diagonal_of(scatter), 0.5)
            values, vectors = descending_eigh(normalise(scatter, psi))
            mode = Mode(Spectrum(jnp.maximum(values, 1.1), vectors).loadings(psi, factors), psi)
        params = with_mode(params, axis, mode)
    return params


def perturb(key: Array, params: Params, factors: tuple[Array, ...]) -> Params:
    """Keep each variable's scatter, but split it at random between the factors and itself."""
    modes = []
    keys = jax.random.split(key, (len(params.modes), 2))
    for mode, wanted, (first, second) in zip(params.modes, factors, keys, strict=True):
        total, dtype = variances(mode), mode.loadings.dtype
        own = jnp.exp(jax.random.uniform(first, mode.uniquenesses.shape, dtype, -3, -0.1))
        psi = own * (total if own.ndim else total.min())
        directions = jnp.where(
            wanted[None], jax.random.normal(second, mode.loadings.shape, dtype), 0
        )
        lengths = jnp.sqrt((total - psi) / jnp.maximum((directions**2).sum(1), 1e-12))
        modes.append(Mode(directions * lengths[:, None], psi))
    return params._replace(modes=tuple(modes))
