"""The steps of `mode/dense.py` from the usual start, by squaring and elimination (eq. 11.2)."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.model.params import Mode
from tbfa_jax.numerics.descent import Point, descend, unevaluated
from tbfa_jax.numerics.lanes_last import (
    diagonal,
    identity_like,
    leading_projector,
    product,
    solve_definite,
    total,
)
from tbfa_jax.numerics.tensor import diagonal_of
from tbfa_jax.runtime import loops, unstable
from tbfa_jax.runtime.trees import take
from tbfa_jax.solver.mode import bounds
from tbfa_jax.solver.mode.dense import COLD_DAMPING, forcing_for, joreskog_start, ridge_at
from tbfa_jax.solver.mode.profile import Spectrum
from tbfa_jax.solver.mode.restarts import NEAR_FLOOR, RIVALRY

# Below this share of its variable's scatter, a uniqueness may be bound for the floor. The many
# steps to get there would hold up the other lanes.
_LEAST_UNIQUENESS = 1e-5

_MOST_MIRRORED = 2  # negative eigenvalues of the Hessian; a cold start often has one


class _Split(NamedTuple):
    """Ψ^-½ S Ψ^-½ = Σ λ_k u_k u_k' + B."""

    values: Array  # the q leading λ_k, (q,)
    projectors: Array  # their u_k u_k', (d, d, q)
    rest: Array  # B, (d, d)


class _Evaluation(NamedTuple):
    value: Array  # this and the next three are as in `Profile`
    rounding: Array
    gradient: Array
    noise_fraction: Array
    step: Array  # of eq. 3.5
    split: _Split
    plain: Array


class _Solve(NamedTuple):
    matrix: Array
    step: Array
    definite: Array
    rounds: Array


def _with_lanes_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """For one lane, a function that is written for many. Under `vmap` it gets them all at once."""

    def on_lanes(*arguments: Array) -> Any:
        with loops.varying_like(arguments):
            results = function(*(jnp.moveaxis(own, 0, -1) for own in arguments))
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), results)

    merging = unstable.merging_vmap(on_lanes)
    return functools.wraps(function)(lambda *own: take(merging(*(a[None] for a in own)), 0))


def _split(matrix: Array, rank: int) -> _Split:
    def deflate(rest: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        projector = leading_projector(rest)
        away = identity_like(rest) - projector
        value = total(total(projector * rest))
        return product(away, lax.optimization_barrier(product(rest, away))), (value, projector)

    rest, (values, projectors) = loops.scan(deflate, matrix, length=rank)
    return _Split(values, jnp.moveaxis(projectors, 0, 2), rest)


def _hessian(split: _Split, left_out: Array) -> Array:
    """Eq. 11.2, where `left_out` is P."""
    values, projectors, rest = split
    gaps = (values[None, None] * identity_like(projectors)) - rest[:, :, None]
    excess = jnp.broadcast_to((rest - product(rest, rest))[:, :, None], gaps.shape)
    coupled = 2 * projectors * solve_definite(gaps, excess)[0]
    return left_out * (2 * rest - left_out) + total(jnp.moveaxis(coupled, 2, 0))


def _mirrored_solve(hessian: Array, ridge: Array, right: Array) -> tuple[Array, Array]:
    """(|H| + μI)⁻¹ b, and whether |H| was reached. Each round mirrors the least eigenvalue."""
    identity = identity_like(hessian)

    def mirrored(matrix: Array) -> Array:
        bound = jnp.sqrt(total(total(matrix**2)))  # of the eigenvalues
        least = leading_projector(bound[None, None] * identity - matrix)
        return matrix - 2 * total(total(least * matrix))[None, None] * least

    def attempt(last: _Solve) -> _Solve:
        matrix = loops.cond(last.rounds > 0, lambda: mirrored(last.matrix), lambda: last.matrix)
        matrix = jnp.where(last.definite[None, None], last.matrix, matrix)
        # The system without a ridge only tells whether the matrix is definite.
        both = jnp.stack([matrix + identity * ridge[None, None], matrix], 2)
        steps, definite = solve_definite(both, jnp.stack([right[:, None]] * 2, 2))
        return _Solve(matrix, steps[:, 0, 0], definite[1], last.rounds + 1)

    def unfinished(last: _Solve) -> Array:
        waiting = ~last.definite & jnp.isfinite(last.matrix[0, 0])
        return waiting.any() & (last.rounds <= _MOST_MIRRORED)

    first = _Solve(hessian, right, jnp.zeros(ridge.shape, bool), jnp.int32(0))
    end = loops.while_loop(unfinished, attempt, first)
    return end.step, end.definite


def _evaluate(rank: int, scatter: Array, psi: Array, floor: Array, ridge: Array) -> _Evaluation:
    eps, scale, variances = float(jnp.finfo(psi.dtype).eps), lax.rsqrt(psi), diagonal(scatter)
    split = _split(scatter * scale[:, None] * scale[None], rank)
    identity = identity_like(scatter)
    left_out = identity - total(jnp.moveaxis(split.projectors, 2, 0))
    noise_fraction, rest, logs = diagonal(left_out), diagonal(split.rest), jnp.log(psi / variances)
    gradient, of_factors = noise_fraction - rest, total(jnp.log(split.values) + 1)

    extra = bounds.bound_curvature(psi, gradient, floor)
    scale = lax.rsqrt(noise_fraction**2 + extra + eps**2)
    hessian = (_hessian(split, left_out) + identity * extra[None]) * scale[:, None] * scale[None]
    step, solved = _mirrored_solve(hessian, ridge, -gradient * scale)

    plain = solved & (split.values[-1] > 1)
    plain &= (psi > jnp.maximum(_LEAST_UNIQUENESS * variances, NEAR_FLOOR * floor)).all(0)
    return _Evaluation(
        value=of_factors + total(rest + logs),
        rounding=2 * eps * (of_factors + total(rest - logs + noise_fraction * variances / psi)),
        gradient=gradient,
        noise_fraction=noise_fraction,
        step=step * scale,
        split=split,
        plain=plain,
    )


@_with_lanes_last
def _unexplained_variance(scatter: Array) -> Array:
    inverse, _ = solve_definite(scatter, identity_like(scatter))
    return 1 / (diagonal(scatter) * diagonal(inverse))


@_with_lanes_last
def _has_rivals(weakest: Array, rest: Array) -> Array:
    """Eq. 7.1: whether B has an eigenvalue above the one at which the two sides are equal."""
    limit = 1 / (1 - RIVALRY * (1 - 1 / weakest))
    return ~solve_definite(limit[None, None] * identity_like(rest) - rest, rest[:, :0])[1]


def _spectrum(split: _Split) -> Spectrum:
    """u is the column of uu' with the largest diagonal entry, at unit length."""
    squares = jnp.diagonal(split.projectors).T
    chosen = jax.nn.one_hot(squares.argmax(0), len(squares), dtype=squares.dtype, axis=0)
    columns = (split.projectors * chosen[None]).sum(1)
    return Spectrum(split.values, columns * lax.rsqrt(squares.max(0, keepdims=True)))


def solve_plain(
    scatter: Array, mode: Mode, relative_floor: Array, tol: Array, restart: Array
) -> tuple[Mode, Array]:
    """The best mode for this scatter, or NaN if it is not plain, and whether it has rivals."""
    (d, q), warm = mode.loadings.shape, mode.loadings.any()
    floor, active = relative_floor * diagonal_of(scatter), jnp.ones(q, bool)
    unexplained = _unexplained_variance(scatter)
    cold = jnp.maximum(joreskog_start(scatter, unexplained, active), floor)
    start = jnp.where(warm, mode.uniquenesses, cold)
    damping = jnp.where(warm, 0, COLD_DAMPING).astype(start.dtype)
    evaluate = _with_lanes_last(functools.partial(_evaluate, q))

    def advance(point: Point, length: Array, count: Array) -> Point:
        psi = bounds.moved(point, length, floor)
        own = evaluate(scatter, psi, floor, ridge_at(damping, count))
        step, predicted = bounds.limited(own.step, psi, own.gradient, own.noise_fraction, floor)
        # A point that is not plain is made to look best of all, which ends the search.
        value = jnp.where(own.plain, own.value, -jnp.inf)
        predicted = jnp.where(own.plain, predicted, 0)
        return Point(psi, step, value, own.rounding, predicted, own.split)

    blank = _Split(start[:q], jnp.zeros((d, d, q), start.dtype), scatter)
    first = unevaluated(start, jnp.zeros_like(start), blank)
    best = descend(advance, first, tol, bounds.MAX_STEPS, forcing_for(restart, start.dtype))
    # Above d, the value of the diagonal model, a separate fit would try another start.
    plain = jnp.isfinite(best.value) & (best.value <= d) & (unexplained.min() > _LEAST_UNIQUENESS)
    psi, split = jnp.where(plain, best.position, jnp.nan), best.extra
    has_rivals = _has_rivals(split.values[-1], split.rest)
    return Mode(_spectrum(split).loadings(psi, active), psi), has_rivals
