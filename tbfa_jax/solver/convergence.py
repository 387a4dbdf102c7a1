"""The loop of a fit: when it has converged, and when the likelihood has no proper maximum.

`iterate` repeats a step. It knows a state only through an `Assessment`, so one loop and one
stopping rule serve every method, as well as mixtures and joint factors. Sections 8 and 9 of
docs/algorithm.md derive the rule and the signs of a collapse.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.model.density import Distances
from tbfa_jax.model.params import Params, at_floor, default_floor, variances
from tbfa_jax.numerics.lowrank import Whitener
from tbfa_jax.numerics.special import expected_weight
from tbfa_jax.numerics.tensor import precise_dot, weighted_sums
from tbfa_jax.runtime.batching import narrowing_loop
from tbfa_jax.runtime.trees import PyTree, choose
from tbfa_jax.solver.e_step import IterationState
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

_RUNNING = -1  # the status of a fit that has not ended
# Early steps converge faster than late ones, so the rate is never taken to be below this.
_FASTEST_RATE = 0.15

# Each cell adds to a log-density's rounding error: a few ε for the products and sums, and a part
# of ε √(Σ_ii/ψ_i) for the cancellation in whitening. Both multiples are empirical.
_ROUNDINGS_PER_CELL = 4
_CANCELLATION = 1 / 4
# The next three are in units of that error. A step whose squared length is below the square of
# the first is all rounding, since the estimate of the error is a generous one.
_STALL = 1 / 8
# A gain is a difference of two values, each of which may be off by twice the typical error.
_FALL = 4
# No rounding explains a fall of this size: the arithmetic has broken down.
_BREAKDOWN = 100
# A uniqueness within this multiple of its floor is lifted when the floor rises.
_NEAR_FLOOR = 2
# That can cost each cell about as much as the floor itself. This multiple of it is excused.
_FLOOR_MARGIN = 100


def has_collapsed(distances: Distances, weights: Array, nu: Array) -> Array:
    """Return whether the mean has fallen onto one observation, or onto identical ones (eq. 9.1)."""
    delta, _, p = distances
    least_delta = jnp.where(weights > 0, delta, jnp.inf).min()
    is_nearest = delta <= least_delta * (1 + _TIED)
    is_other = (~is_nearest).astype(delta.dtype)
    tau = expected_weight(delta, 1 / nu, p)
    _, cells_of_nearest, n_others, total_tau, tau_of_others = weighted_sums(
        weights, (1 - is_other) * p, is_other, tau, is_other * tau
    )
    others_are_ignored = tau_of_others < _NEGLIGIBLE_WEIGHT * total_tau
    return others_are_ignored & (n_others > 0) & (nu * n_others < cells_of_nearest)


def has_shrunk(params: Params, start: Params) -> Array:
    """Return whether some cell's scatter is all but zero beside the start's, as under eq. 9.3."""
    least_ratio = math.prod(
        (variances(mode) / variances(start_mode)).min()
        for mode, start_mode in zip(params.modes, start.modes, strict=True)
    )
    return jnp.asarray(least_ratio) < float(jnp.finfo(params.nu.dtype).eps) ** _SHRUNK


def has_dependent_variables(
    params: Params,
    whiteners: Sequence[Whitener],
    diagnostics: Sequence[ModeDiagnostics],
    weights: Array,
    floor: Array,
) -> Array:
    """Return whether some variables are exact linear functions of others (eq. 9.2).

    Either a mode's scatter is singular although there are enough fibres to fill it, or the
    floor is all that keeps the fitted scatter from being singular. A floor that the user has
    raised is a constraint of their model, and is no such sign.
    """
    n_residuals = (weights > 0).sum().astype(weights.dtype) - 1  # the mean takes one
    signs = []
    for mode, whitener, mode_diagnostics in zip(params.modes, whiteners, diagnostics, strict=True):
        d = len(mode.loadings)
        enough_fibres = n_residuals * (params.mean.size // d) >= d + _SPARE_FIBRES
        signs.append(is_singular(mode_diagnostics.unexplained) & enough_fibres)
        held = at_floor(mode, jnp.minimum(floor, default_floor(floor.dtype)))
        signs.append((held & (whitener.noise_fraction() > DEPENDENT_NOISE_FRACTION)).any())
    return jnp.stack(signs).any()


class Assessment(NamedTuple):
    """What the loop needs to know of a state."""

    estimates: PyTree  # what to return if this is the last good state
    log_densities: Array  # (N,)
    rounding: Array  # the rounding error of one log-density
    floor_cost: Array  # a fall of a log-density up to this size may be the work of a rising floor
    degenerate: Array  # whether the fit has collapsed
    may_stop: Array  # false while work remains that short steps do not show, such as a restart


class Ending(NamedTuple):
    """Where `iterate` ended."""

    state: PyTree  # the last one computed, even if its step was discarded
    estimates: PyTree  # those of the last good state
    log_likelihood: Array  # at those estimates
    status: Array  # a `Status`
    n_iter: Array  # the steps that were kept
    trace: Array  # the log-likelihood at the start and after each step, (max_iter + 1,)


class _Progress(NamedTuple):
    """What the loop carries from one step to the next."""

    state: PyTree
    assessment: Assessment  # of that state
    earlier_estimates: PyTree  # those of the state before
    kept: Array  # whether the last step counts
    length: Array  # its squared length (eq. 8.1)
    status: Array
    n_iter: Array
    trace: Array


class _StepSize(NamedTuple):
    """How one step changed the log-densities."""

    total: Array  # the sum of the weights
    gain: Array  # in the log-likelihood
    length: Array  # the squared length (eq. 8.1)
    rounding: Array  # the rounding error of one log-density


def rounding_of(params: Params, distances: Distances, floor: Array) -> tuple[Array, Array]:
    """Return the `rounding` and the `floor_cost` of an `Assessment` at these parameters."""
    p = params.mean.size
    shares = [mode.uniquenesses / variances(mode) for mode in params.modes]
    least_share = jnp.concatenate(shares).min()
    eps = float(jnp.finfo(least_share.dtype).eps)
    from_cells = p * (_ROUNDINGS_PER_CELL + _CANCELLATION * lax.rsqrt(least_share))
    rounding = eps * (from_cells + jnp.abs(distances.log_det).max())
    near_floor = least_share < _NEAR_FLOOR * floor
    floor_cost = jnp.where(near_floor, jnp.minimum(_FLOOR_MARGIN * floor, 1) * p, 0)
    return rounding, floor_cost


def assess(state: IterationState, weights: Array, floor: Array) -> Assessment:
    """Assess the state of one model. Its estimates are (parameters, whiteners, coefficients)."""
    params, distances = state.params, state.expectation.distances
    rounding, floor_cost = rounding_of(params, distances, floor)
    has_rivals = jnp.stack([diagnostics.has_rivals for diagnostics in state.diagnostics]).any()
    return Assessment(
        estimates=(params, state.expectation.whiteners, state.coefficients),
        log_densities=state.log_densities,
        rounding=rounding,
        floor_cost=floor_cost,
        degenerate=has_collapsed(distances, weights, params.nu),
        may_stop=state.restarted | ~has_rivals,
    )


def assess_since(start: Params, state: IterationState, weights: Array, floor: Array) -> Assessment:
    """Assess a state, and call it degenerate also if a scatter has collapsed since the start."""
    assessment = assess(state, weights, floor)
    return assessment._replace(degenerate=assessment.degenerate | has_shrunk(state.params, start))


def _measure_step(before: Assessment, after: Assessment, weights: Array) -> _StepSize:
    change = after.log_densities - before.log_densities
    total, gain, length = weighted_sums(weights, change, change**2 / 2)
    return _StepSize(total, gain, length, rounding=jnp.maximum(before.rounding, after.rounding))


def _has_arrived(size: _StepSize, previous: _Progress, tol: Array) -> Array:
    """Return whether all later steps, if they shrink as this one did, gain less than `tol`."""
    rate = jnp.clip(jnp.sqrt(size.length / previous.length), _FASTEST_RATE, 1)
    little_is_left = size.length * rate**2 < tol * (1 - rate) ** 2  # eq. 8.2
    return little_is_left & (previous.n_iter > 0)  # a rate needs two steps


def _has_stalled(size: _StepSize, previous: _Progress) -> Array:
    """Return whether the step was only rounding: tiny, or neither gaining nor getting shorter."""
    tiny = size.length <= size.total * (_STALL * size.rounding) ** 2
    wandering = (size.gain <= 0) & (size.length >= previous.length)
    return tiny | wandering


def _has_fallen(size: _StepSize) -> Array:
    """Return whether the likelihood fell by more than its usual rounding error."""
    return size.gain < -size.total * _FALL * size.rounding


def _has_broken_down(size: _StepSize, floor_cost: Array, tol: Array) -> Array:
    """Return whether the step overflowed, or lost more than any known cause explains."""
    # A mode that is left within its tolerance can lose that much to the parameter expansion.
    excused = size.total * (_BREAKDOWN * size.rounding + floor_cost) + tol
    return ~jnp.isfinite(size.length) | (size.gain < -excused)


def _judge_step(
    size: _StepSize, previous: _Progress, after: Assessment, tol: Array
) -> tuple[Array, Array]:
    """Return the status after a step, and whether the step is kept."""
    finished = (_has_arrived(size, previous, tol) | _has_stalled(size, previous)) & after.may_stop
    fell = _has_fallen(size)
    broken = _has_broken_down(size, after.floor_cost, tol)
    # Each line overrules those before it. After a fall that is excused, nothing is left to gain.
    status = jnp.where(finished | fell, jnp.int32(Status.CONVERGED), _RUNNING)
    status = jnp.where(broken, int(Status.NUMERICAL_ERROR), status)
    status = jnp.where(after.degenerate, int(Status.DEGENERATE), status)
    return status, ~(broken | fell)


def iterate(
    step: Callable[[PyTree, Array], PyTree],
    assess: Callable[[PyTree], Assessment],
    state: PyTree,
    weights: Array,
    valid: Array,
    tol: Array,
    max_iter: int,
) -> Ending:
    """Step until the log-likelihood is estimated to be within `tol` of its limit.

    A step that lowers the likelihood by more than rounding is discarded, and ends the fit.

    Args:
        step: From a state and the squared length of the step before, to the next state. That length
            is infinite for the first step.
        assess: From a state to its `Assessment`.
        state: The start.
        weights: Those of the observations, (N,).
        valid: If this is false, no step is taken and the status is `INVALID_INPUT`.
        tol: In units of the log-likelihood.
        max_iter: The most steps.
    """

    def running(progress: _Progress) -> Array:
        return (progress.status == _RUNNING) & (progress.n_iter < max_iter)

    def advance(previous: _Progress) -> _Progress:
        state = step(previous.state, previous.length)
        assessment = assess(state)
        size = _measure_step(previous.assessment, assessment, weights)
        status, kept = _judge_step(size, previous, assessment, tol)
        log_likelihood = precise_dot(weights, assessment.log_densities)
        trace = lax.dynamic_update_index_in_dim(
            previous.trace, log_likelihood, previous.n_iter + 1, 0
        )
        return _Progress(
            state=state,
            assessment=assessment,
            earlier_estimates=previous.assessment.estimates,
            kept=kept,
            length=size.length,
            status=status,
            n_iter=previous.n_iter + kept.astype(jnp.int32),
            trace=trace,
        )

    at_start = assess(state)
    first_value = jnp.where(valid, precise_dot(weights, at_start.log_densities), jnp.nan)
    start = _Progress(
        state=state,
        assessment=at_start,
        earlier_estimates=at_start.estimates,
        kept=jnp.array(True),
        length=jnp.full_like(first_value, jnp.inf),
        status=jnp.where(valid, jnp.int32(_RUNNING), jnp.int32(Status.INVALID_INPUT)),
        n_iter=jnp.int32(0),
        trace=jnp.full(max_iter + 1, first_value),
    )
    end = narrowing_loop(running, advance, start)
    final_value = lax.dynamic_index_in_dim(end.trace, end.n_iter, keepdims=False)
    reached = jnp.arange(max_iter + 1, dtype=jnp.int32) <= end.n_iter
    return Ending(
        state=end.state,
        estimates=choose(end.kept, end.assessment.estimates, end.earlier_estimates),
        log_likelihood=final_value,
        status=jnp.where(end.status == _RUNNING, int(Status.MAX_ITER), end.status),
        n_iter=end.n_iter,
        trace=jnp.where(reached, end.trace, final_value),
    )
