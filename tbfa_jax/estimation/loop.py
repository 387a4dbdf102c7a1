"""The one loop that drives every method, and its stopping rule."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.estimation.result import Status
from tbfa_jax.numerics.tensor import weighted_sums
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.trees import choose

_RUNNING = -1
# Early steps converge faster than late ones, so the rate is never taken to be below this.
_FASTEST_RATE = 0.15


class Assessment(NamedTuple):
    """What the loop needs to know of a state."""

    params: Any
    log_densities: Array  # (N,)
    noise: Array  # the rounding error of one of them
    leeway: Array  # a fall up to this size is the work of a rising floor, and ends the fit
    degenerate: Array
    may_stop: Array


class Outcome(NamedTuple):
    state: Any  # the last one computed
    params: Any  # the last good ones
    log_likelihood: Array
    status: Array
    n_iter: Array
    trace: Array


class _Progress(NamedTuple):
    state: Any
    now: Assessment
    earlier_params: Any
    kept: Array  # whether the last step counts
    length: Array
    status: Array
    n_iter: Array
    trace: Array


def iterate(
    step: Callable[[Any, Array], Any],
    assess: Callable[[Any], Assessment],
    state: Any,
    weights: Array,
    valid: Array,
    tol: Array,
    max_iter: int,
) -> Outcome:
    """Step until the log-likelihood is estimated to be within `tol` of its limit.

    Half the sum of squared changes in the observations' log-densities is a step's squared
    length s in the information metric. It has no units, and unlike the gain it is not drowned
    by rounding in float32. With the linear rate ρ = √(s/s_before), what remains is
    s ρ²/(1 − ρ)².
    """

    def body(last: _Progress) -> _Progress:
        state = step(last.state, last.length)
        before, after = last.now, assess(state)
        change = after.log_densities - before.log_densities
        total, gain, length = weighted_sums(weights, change, change**2 / 2)
        rate = jnp.clip(jnp.sqrt(length / last.length), _FASTEST_RATE, 1)
        arrived = (length * rate**2 < tol * (1 - rate) ** 2) & (last.n_iter > 0)
        noise = jnp.maximum(before.noise, after.noise)
        stalled = (length <= total * noise**2 / 64) | ((gain <= 0) & (length >= last.length))
        fell = gain < -total * 4 * noise  # the error is typical, and a gain holds two of them
        broken = ~jnp.isfinite(length) | (gain < -total * (100 * noise + after.leeway))
        status = jnp.where(
            (arrived | stalled) & after.may_stop | fell, jnp.int32(Status.CONVERGED), _RUNNING
        )
        status = jnp.where(broken, int(Status.NUMERICAL_ERROR), status)
        status = jnp.where(after.degenerate, int(Status.DEGENERATE), status)
        kept = ~(broken | fell)
        trace = lax.dynamic_update_index_in_dim(
            last.trace, weights @ after.log_densities, last.n_iter + 1, 0
        )
        n_iter = last.n_iter + kept.astype(jnp.int32)
        return _Progress(state, after, before.params, kept, length, status, n_iter, trace)

    def running(last: _Progress) -> Array:
        return (last.status == _RUNNING) & (last.n_iter < max_iter)

    first = assess(state)
    value = jnp.where(valid, weights @ first.log_densities, jnp.nan)
    status = jnp.where(valid, jnp.int32(_RUNNING), jnp.int32(Status.INVALID_INPUT))
    counters = jnp.full_like(value, jnp.inf), status, jnp.int32(0), jnp.full(max_iter + 1, value)
    end = loops.while_loop(
        running, body, _Progress(state, first, first.params, jnp.array(True), *counters)
    )
    value = lax.dynamic_index_in_dim(end.trace, end.n_iter, keepdims=False)
    return Outcome(
        end.state,
        choose(end.kept, end.now.params, end.earlier_params),
        value,
        jnp.where(end.status == _RUNNING, int(Status.MAX_ITER), end.status),
        end.n_iter,
        jnp.where(jnp.arange(max_iter + 1, dtype=jnp.int32) <= end.n_iter, end.trace, value),
    )
