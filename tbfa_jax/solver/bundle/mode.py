"""The Newton steps of `mode/dense.py` for all lanes of a bundle, without an eigendecomposition.

Repeated squaring gives the q leading eigenpairs, and elimination does the rest (eq. 11.2). Only the
usual start is tried.

`solve_plain` is written for one lane. The arithmetic that it calls through `_with_lanes_last` is
written for many: there, every array has one more axis than the shapes below show, which is last.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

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
from tbfa_jax.runtime.trees import PyTree, take
from tbfa_jax.solver.mode import bounds
from tbfa_jax.solver.mode.dense import COLD_DAMPING, forcing_for, joreskog_start, ridge_at
from tbfa_jax.solver.mode.profile import Spectrum
from tbfa_jax.solver.mode.restarts import NEAR_FLOOR, RIVALRY

# Below this share of its variable's scatter, a uniqueness may be bound for the floor. The many
# steps to get there would hold up the other lanes.
_LEAST_UNIQUENESS = 1e-5

_MOST_MIRRORED = 2  # negative eigenvalues of the Hessian; a cold start often has one


class _Split(NamedTuple):
    """The matrix Ψ^-½ S Ψ^-½ as Σ λ_k u_k u_k' + B: its q leading eigenpairs, and the rest."""

    values: Array  # λ_k, (q,)
    projectors: Array  # u_k u_k', (d, d, q)
    rest: Array  # B, (d, d)


class _Evaluation(NamedTuple):
    """The profile at one ψ, with Newton's step from there."""

    value: Array  # this and the next three are as in `Profile`
    rounding: Array
    gradient: Array
    noise_fraction: Array
    step: Array  # of eq. 3.5, (d,)
    split: _Split
    plain: Array  # whether the lane can stay in its bundle


class _Mirroring(NamedTuple):
    """The progress of `_mirrored_solve`."""

    matrix: Array  # the Hessian, with the eigenvalues mirrored so far, (d, d)
    step: Array  # the solution with that matrix, (d,)
    definite: Array  # whether that matrix is positive definite
    rounds: Array  # one number for all lanes


def _with_lanes_last(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Turn a function of arrays with a last axis of lanes into a function of one lane.

    Under `vmap`, the original then gets all lanes in one call.
    """

    def on_lanes_first(*arguments: Array) -> PyTree:
        with loops.varying_like(arguments):
            results = function(*(jnp.moveaxis(argument, 0, -1) for argument in arguments))
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), results)

    merging = unstable.merging_vmap(on_lanes_first)

    @functools.wraps(function)
    def on_one_lane(*arguments: Array) -> PyTree:
        return take(merging(*(argument[None] for argument in arguments)), 0)

    return on_one_lane


def _split(matrix: Array, rank: int) -> _Split:
    """Take the `rank` leading eigenpairs out of a matrix, (d, d), one after another."""

    def deflate(rest: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        projector = leading_projector(rest)
        complement = identity_like(rest) - projector
        value = total(total(projector * rest))
        # The barrier keeps XLA from computing the inner product again for each use of it.
        deflated = product(complement, lax.optimization_barrier(product(rest, complement)))
        return deflated, (value, projector)

    rest, (values, projectors) = loops.scan(deflate, matrix, length=rank)
    return _Split(values, jnp.moveaxis(projectors, 0, 2), rest)


def _hessian(split: _Split, left_out: Array) -> Array:
    """Return the Hessian of eq. 11.2, (d, d). `left_out` is the projector P = I − Σ u_k u_k'."""
    values, projectors, rest = split
    gaps = (values[None, None] * identity_like(projectors)) - rest[:, :, None]  # λ_k I − B
    excess = jnp.broadcast_to((rest - product(rest, rest))[:, :, None], gaps.shape)  # B − B²
    solved, _ = solve_definite(gaps, excess)
    coupled = 2 * projectors * solved
    return left_out * (2 * rest - left_out) + total(jnp.moveaxis(coupled, 2, 0))


def _mirrored_solve(hessian: Array, ridge: Array, right: Array) -> tuple[Array, Array]:
    """Return (|H| + μI)⁻¹ b, (d,), and whether |H| was reached.

    |H| is H with the signs of its negative eigenvalues changed. While the matrix is not definite,
    each round mirrors its least eigenvalue.
    """
    identity = identity_like(hessian)

    def mirrored(matrix: Array) -> Array:
        bound = jnp.sqrt(total(total(matrix**2)))  # of the eigenvalues
        least = leading_projector(bound[None, None] * identity - matrix)
        return matrix - 2 * total(total(least * matrix))[None, None] * least

    def attempt(state: _Mirroring) -> _Mirroring:
        matrix = loops.cond(state.rounds > 0, lambda: mirrored(state.matrix), lambda: state.matrix)
        matrix = jnp.where(state.definite[None, None], state.matrix, matrix)
        # Two systems are solved at once. The one without a ridge tells whether it is definite.
        systems = jnp.stack([matrix + identity * ridge[None, None], matrix], 2)
        steps, definite = solve_definite(systems, jnp.stack([right[:, None]] * 2, 2))
        return _Mirroring(matrix, steps[:, 0, 0], definite[1], state.rounds + 1)

    def unfinished(state: _Mirroring) -> Array:
        waiting = ~state.definite & jnp.isfinite(state.matrix[0, 0])
        return waiting.any() & (state.rounds <= _MOST_MIRRORED)

    first = _Mirroring(hessian, right, jnp.zeros(ridge.shape, bool), jnp.int32(0))
    end = loops.while_loop(unfinished, attempt, first)
    return end.step, end.definite


def _evaluate(rank: int, scatter: Array, psi: Array, floor: Array, ridge: Array) -> _Evaluation:
    """Return the profile at ψ and Newton's step, as `profile_at` and `mode/dense.py` give them."""
    eps = float(jnp.finfo(psi.dtype).eps)
    variances = diagonal(scatter)
    scale = lax.rsqrt(psi)
    split = _split(scatter * scale[:, None] * scale[None], rank)
    identity = identity_like(scatter)
    left_out = identity - total(jnp.moveaxis(split.projectors, 2, 0))
    noise_fraction = diagonal(left_out)
    rest = diagonal(split.rest)  # its sum is that of the eigenvalues left out
    log_shares = jnp.log(psi / variances)
    from_factors = total(jnp.log(split.values) + 1)
    magnitude = from_factors + total(rest - log_shares + noise_fraction * variances / psi)
    gradient = noise_fraction - rest

    from_floor = bounds.bound_curvature(psi, gradient, floor)
    scaling = lax.rsqrt(noise_fraction**2 + from_floor + eps**2)  # D^-½ of eq. 3.5
    hessian = _hessian(split, left_out) + identity * from_floor[None]
    scaled_hessian = hessian * scaling[:, None] * scaling[None]
    scaled_step, solved = _mirrored_solve(scaled_hessian, ridge, -gradient * scaling)

    keeps_all_factors = split.values[-1] > 1
    clear_of_floor = (psi > jnp.maximum(_LEAST_UNIQUENESS * variances, NEAR_FLOOR * floor)).all(0)
    return _Evaluation(
        value=from_factors + total(rest + log_shares),
        rounding=2 * eps * magnitude,
        gradient=gradient,
        noise_fraction=noise_fraction,
        step=scaled_step * scaling,
        split=split,
        plain=solved & keeps_all_factors & clear_of_floor,
    )


@_with_lanes_last
def _unexplained_variance(scatter: Array) -> Array:
    """Return 1 − R² of each variable on all the others, (d,)."""
    inverse, _ = solve_definite(scatter, identity_like(scatter))
    return 1 / (diagonal(scatter) * diagonal(inverse))


@_with_lanes_last
def _has_rivals(weakest: Array, rest: Array) -> Array:
    """Return whether eq. 7.1 holds, given the eigenvalue of the `weakest` factor and B, (d, d).

    It does if B has an eigenvalue above the limit at which the two sides are equal, and so if
    limit · I − B is not definite.
    """
    limit = 1 / (1 - RIVALRY * (1 - 1 / weakest))
    _, definite = solve_definite(limit[None, None] * identity_like(rest) - rest, rest[:, :0])
    return ~definite


def _spectrum(split: _Split) -> Spectrum:
    """Return one lane's leading eigenpairs, from their projectors.

    u is the column of uu' with the largest diagonal entry, at unit length.
    """
    squares = jnp.diagonal(split.projectors).T  # u_ik², (d, q)
    chosen = jax.nn.one_hot(squares.argmax(0), len(squares), dtype=squares.dtype, axis=0)
    columns = (split.projectors * chosen[None]).sum(1)
    return Spectrum(split.values, columns * lax.rsqrt(squares.max(0, keepdims=True)))


def solve_plain(
    scatter: Array, mode: Mode, relative_floor: Array, tol: Array, restart: Array
) -> tuple[Mode, Array]:
    """Return the best mode for S, (d, d), or NaN if it is not plain, and whether it has rivals."""
    d, q = mode.loadings.shape
    active = jnp.ones(q, bool)
    floor = relative_floor * diagonal_of(scatter)
    warm = mode.loadings.any()
    unexplained = _unexplained_variance(scatter)
    cold = jnp.maximum(joreskog_start(scatter, unexplained, active), floor)
    start = jnp.where(warm, mode.uniquenesses, cold)
    damping = jnp.where(warm, 0, COLD_DAMPING).astype(start.dtype)
    evaluate = _with_lanes_last(functools.partial(_evaluate, q))

    def advance(point: Point, length: Array, count: Array) -> Point:
        psi = bounds.moved(point, length, floor)
        profile = evaluate(scatter, psi, floor, ridge_at(damping, count))
        step, predicted = bounds.limited(
            profile.step, psi, profile.gradient, profile.noise_fraction, floor
        )
        # A point that is not plain is made to look best of all, which ends the search.
        value = jnp.where(profile.plain, profile.value, -jnp.inf)
        predicted = jnp.where(profile.plain, predicted, 0)
        return Point(psi, step, value, profile.rounding, predicted, profile.split)

    blank = _Split(start[:q], jnp.zeros((d, d, q), start.dtype), scatter)  # only its shapes matter
    first = unevaluated(start, jnp.zeros_like(start), blank)
    best = descend(advance, first, tol, bounds.MAX_STEPS, forcing_for(restart, start.dtype))
    # Above d, the value of the diagonal model, a separate fit would try another start.
    plain = jnp.isfinite(best.value) & (best.value <= d) & (unexplained.min() > _LEAST_UNIQUENESS)
    psi, split = jnp.where(plain, best.position, jnp.nan), best.extra
    has_rivals = _has_rivals(split.values[-1], split.rest)
    return Mode(_spectrum(split).loadings(psi, active), psi), has_rivals
