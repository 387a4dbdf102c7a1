"""Repeat a step until it has converged. One loop and one stopping rule serve every method.

Signs that the likelihood has no proper maximum.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.model.density import Distances
from tbfa_jax.model.params import Params, at_floor, default_floor, variances
from tbfa_jax.numerics.lowrank import Whitener
from tbfa_jax.numerics.special import expected_weight
from tbfa_jax.numerics.tensor import precise_dot, weighted_sums
from tbfa_jax.runtime.batching import narrowing_loop
from tbfa_jax.runtime.trees import choose
from tbfa_jax.solver.e_step import State
from tbfa_jax.solver.mode.profile import is_singular
from tbfa_jax.solver.mode.restarts import ModeDiagnostics
from tbfa_jax.solver.result import Status

# Identical observations have distances that agree to this, even in float32.
_TIED = 1e-5
# Once the others hold less of Σ wτ than this, they no longer move the mean back.
_NEGLIGIBLE_WEIGHT = 1e-4
# In a Heywood case ψ_i Σ⁻¹_ii goes to zero with ψ_i. Among k dependent variables it stays near 1/k.
DEPENDENT_NOISE_FRACTION = 0.25
# With only d or d + 1 fibres, a scatter can be singular to rounding by chance.
_SPARE_FIBRES = 2
# A scatter has collapsed once it has shrunk by ε to this power. Rounding takes over near ε².
_SHRUNK = 1.25


def has_collapsed(distances: Distances, weights: Array, nu: Array) -> Array:
    """Whether the mean has fallen onto one observation, or onto k identical ones (eq. 9.1)."""
    delta, _, p = distances
    nearest = delta <= jnp.where(weights > 0, delta, jnp.inf).min() * (1 + _TIED)
    tau, other = expected_weight(delta, 1 / nu, p), (~nearest).astype(delta.dtype)
    _, nearest_cells, others, total_tau, others_tau = weighted_sums(
        weights, (1 - other) * p, other, tau, other * tau
    )
    alone = others_tau < _NEGLIGIBLE_WEIGHT * total_tau
    return alone & (others > 0) & (nu * others < nearest_cells)


def has_shrunk(params: Params, start: Params) -> Array:
    """Whether some cell's scatter is all but zero beside the start's, as under eq. 9.3."""
    pairs = zip(params.modes, start.modes, strict=True)
    ratio = math.prod((variances(now) / variances(first)).min() for now, first in pairs)
    return jnp.asarray(ratio) < float(jnp.finfo(params.nu.dtype).eps) ** _SHRUNK


def has_dependent_variables(
    params: Params,
    whiteners: Sequence[Whitener],
    diagnostics: Sequence[ModeDiagnostics],
    weights: Array,
    floor: Array,
) -> Array:
    """Whether some variables are exact linear functions of others (eq. 9.2).

    Either a mode's scatter is singular although there are enough fibres to fill it, or the
    floor is all that keeps the fitted scatter from being singular. A floor that the user has
    raised is a constraint of their model, and is no such sign.
    """
    residuals = (weights > 0).sum().astype(weights.dtype) - 1  # the mean takes one
    signs = []
    for mode, whitener, own in zip(params.modes, whiteners, diagnostics, strict=True):
        d = len(mode.loadings)
        enough_fibres = residuals * (params.mean.size // d) >= d + _SPARE_FIBRES
        signs.append(is_singular(own.unexplained) & enough_fibres)
        held = at_floor(mode, jnp.minimum(floor, default_floor(floor.dtype)))
        signs.append((held & (whitener.noise_fraction() > DEPENDENT_NOISE_FRACTION)).any())
    return jnp.stack(signs).any()


_RUNNING = -1
# Early steps converge faster than late ones, so the rate is never taken to be below this.
_FASTEST_RATE = 0.15

# Each cell adds to a log-density's rounding error: a few ε for the products and sums, and a part
# of ε √(Σ_ii/ψ_i) for the cancellation in whitening. Both multiples are empirical.
_ROUNDINGS_PER_CELL, _CANCELLATION = 4, 1 / 4
# The next three are in units of that error. A step whose squared length is below the square of
# the first is all rounding, since the estimate of the error is a generous one.
_STALL = 1 / 8
# A gain is a difference of two values, each of which may be off by twice the typical error.
_FALL = 4
# No rounding explains a fall of this size: the arithmetic has broken down.
_BREAKDOWN = 100
# A uniqueness within this multiple of its floor is lifted when the floor rises. That can cost each
# cell about as much as the floor itself; the multiple of it that is excused leaves a wide margin.
_NEAR_FLOOR, _FLOOR_MARGIN = 2, 100


class Assessment(NamedTuple):
    """What the loop needs to know of a state."""

    estimates: Any  # what to return if this is the last good state
    log_densities: Array  # (N,)
    rounding: Array  # the error of one of them
    floor_cost: Array  # a fall up to this size is the work of a rising floor, and ends the fit
    degenerate: Array
    may_stop: Array


class Ending(NamedTuple):
    state: Any  # the last one computed
    estimates: Any  # the last good ones
    log_likelihood: Array
    status: Array
    n_iter: Array
    trace: Array


class _Progress(NamedTuple):
    state: Any
    assessment: Assessment
    earlier_estimates: Any
    kept: Array  # whether the last step counts
    length: Array  # its squared length
    status: Array
    n_iter: Array
    trace: Array


def rounding_of(params: Params, distances: Distances, floor: Array) -> tuple[Array, Array]:
    """The `rounding` and the `floor_cost` of an `Assessment`."""
    p = params.mean.size
    least = jnp.concatenate([mode.uniquenesses / variances(mode) for mode in params.modes]).min()
    of_cells = p * (_ROUNDINGS_PER_CELL + _CANCELLATION * lax.rsqrt(least))
    return (
        float(jnp.finfo(least.dtype).eps) * (of_cells + jnp.abs(distances.log_det).max()),
        jnp.where(least < _NEAR_FLOOR * floor, jnp.minimum(_FLOOR_MARGIN * floor, 1) * p, 0),
    )


def assess(state: State, weights: Array, floor: Array) -> Assessment:
    """The assessment of one model. Its estimates are the parameters, whiteners and coefficients."""
    params, distances = state.params, state.expectation.distances
    rounding, floor_cost = rounding_of(params, distances, floor)
    has_rivals = jnp.stack([own.has_rivals for own in state.diagnostics]).any()
    return Assessment(
        estimates=(params, state.expectation.whiteners, state.coefficients),
        log_densities=state.log_densities,
        rounding=rounding,
        floor_cost=floor_cost,
        degenerate=has_collapsed(distances, weights, params.nu),
        may_stop=state.restarted | ~has_rivals,
    )


def assess_since(start: Params, state: State, weights: Array, floor: Array) -> Assessment:
    """`assess`, which also sees a scatter that has collapsed since the start."""
    own = assess(state, weights, floor)
    return own._replace(degenerate=own.degenerate | has_shrunk(state.params, start))


def iterate(
    step: Callable[[Any, Array], Any],
    assess: Callable[[Any], Assessment],
    state: Any,
    weights: Array,
    valid: Array,
    tol: Array,
    max_iter: int,
) -> Ending:
    """Step until the log-likelihood is estimated to be within `tol` of its limit."""

    def body(last: _Progress) -> _Progress:
        state = step(last.state, last.length)
        before, after = last.assessment, assess(state)
        change = after.log_densities - before.log_densities
        total, gain, length = weighted_sums(weights, change, change**2 / 2)  # eq. 8.1
        rate = jnp.clip(jnp.sqrt(length / last.length), _FASTEST_RATE, 1)
        arrived = (length * rate**2 < tol * (1 - rate) ** 2) & (last.n_iter > 0)  # eq. 8.2
        rounding = jnp.maximum(before.rounding, after.rounding)
        stalled = length <= total * (_STALL * rounding) ** 2
        stalled |= (gain <= 0) & (length >= last.length)
        fell = gain < -total * _FALL * rounding
        # A mode that is left within its tolerance can lose that much to the expansion.
        excused = total * (_BREAKDOWN * rounding + after.floor_cost) + tol
        broken = ~jnp.isfinite(length) | (gain < -excused)
        status = jnp.where(
            (arrived | stalled) & after.may_stop | fell, jnp.int32(Status.CONVERGED), _RUNNING
        )
        status = jnp.where(broken, int(Status.NUMERICAL_ERROR), status)
        status = jnp.where(after.degenerate, int(Status.DEGENERATE), status)
        kept = ~(broken | fell)
        trace = lax.dynamic_update_index_in_dim(
            last.trace, precise_dot(weights, after.log_densities), last.n_iter + 1, 0
        )
        n_iter = last.n_iter + kept.astype(jnp.int32)
        return _Progress(state, after, before.estimates, kept, length, status, n_iter, trace)

    def running(last: _Progress) -> Array:
        return (last.status == _RUNNING) & (last.n_iter < max_iter)

    first = assess(state)
    value = jnp.where(valid, precise_dot(weights, first.log_densities), jnp.nan)
    start = _Progress(
        state=state,
        assessment=first,
        earlier_estimates=first.estimates,
        kept=jnp.array(True),
        length=jnp.full_like(value, jnp.inf),
        status=jnp.where(valid, jnp.int32(_RUNNING), jnp.int32(Status.INVALID_INPUT)),
        n_iter=jnp.int32(0),
        trace=jnp.full(max_iter + 1, value),
    )
    end = narrowing_loop(running, body, start)
    value = lax.dynamic_index_in_dim(end.trace, end.n_iter, keepdims=False)
    return Ending(
        state=end.state,
        estimates=choose(end.kept, end.assessment.estimates, end.earlier_estimates),
        log_likelihood=value,
        status=jnp.where(end.status == _RUNNING, int(Status.MAX_ITER), end.status),
        n_iter=end.n_iter,
        trace=jnp.where(jnp.arange(max_iter + 1, dtype=jnp.int32) <= end.n_iter, end.trace, value),
    )
