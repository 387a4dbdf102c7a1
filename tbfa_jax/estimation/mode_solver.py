"""Solve one mode's factor analysis for a given scatter, without touching the other modes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.estimation.iteration import Findings
from tbfa_jax.estimation.moments import Operator
from tbfa_jax.estimation.profile import (
    Limits,
    Spectrum,
    Subspace,
    dense_profile,
    descending_eigh,
    move,
    normalise,
    subspace_profile,
)
from tbfa_jax.model.params import Mode
from tbfa_jax.numerics.descent import Point, descend, unevaluated
from tbfa_jax.numerics.tensor import diagonal_of
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.trees import choose

# Above this length, products with the data cost less than the scatter and its eigenvectors.
_LONG = 256
_MAX_STEPS = 100
# The next pass changes the problem, so there is no use in solving it far below this pass's gain.
_FORCING = 3e-3
# Other starts are tried when a factor that was left out is this strong beside the weakest kept.
_RIVALRY = 0.15
_LEAST_STARTS, _MOST_STARTS = 5, 11  # the more is for when two of them disagree
_COLD_DAMPING, _DAMPING_DECAY = 0.3, 0.4


class _Search(NamedTuple):
    """The best solution so far, and the state of the search for a better one."""

    mode: Mode
    value: Array
    rivals: Array
    disagreed: Array
    tries: Array
    again: Array


def is_long(mode: Mode) -> bool:
    d, q = mode.loadings.shape
    return d > max(_LONG, 8 * q)


def floor_for(mode: Mode, diagonal: Array, relative: Array | float) -> Array:
    return relative * (diagonal if mode.uniquenesses.ndim else diagonal.min())


def unexplained_shares(scatter: Array) -> Array:
    """1 − R² of each variable on all the others. A singular scatter gives rounding errors."""
    # A triangular solve would wake BLAS's threads, which then spin on the cores that XLA needs.
    values, vectors = descending_eigh(normalise(scatter, diagonal_of(scatter)))
    values = jnp.maximum(values, 0) + 16 * float(jnp.finfo(scatter.dtype).eps)
    return jnp.nan_to_num(1 / (vectors**2 / values[None, :]).sum(1))


def is_singular(shares: Array) -> Array:
    return shares.min() < 128 * float(jnp.finfo(shares.dtype).eps)


def _rivalry(spectrum: Spectrum, factors: Array) -> Array:
    """The strength of the first factor left out, over that of the last one kept."""
    strength, kept = 1 - 1 / jnp.maximum(spectrum.values, 1), spectrum.kept(factors)
    return jnp.where(kept, 0, strength).max() / jnp.where(kept, strength, 1).min()


def _other_start(scatter: Array, shares: Array, number: Array) -> Array:
    """Uniquenesses scattered between a twentieth of the variances and all of them.

    The fixed table is dealt out by each variable's R², so the variables' order does not matter.
    """
    table = np.exp(-3 * np.random.default_rng(0).uniform(size=(_MOST_STARTS, len(scatter))))
    table[1] = 1
    place = (shares[:, None] > shares[None, :]).sum(1)
    return diagonal_of(scatter) * jnp.asarray(table, scatter.dtype)[number, place]


def solve_dense(
    scatter: Array,
    mode: Mode,
    known: Findings,
    limits: Limits,
    tol: Array,
    first: Array,
    search: Array,
) -> tuple[Mode, Findings]:
    """Newton's method from the present ψ and, with `search`, from others if maxima may compete.

    A mode without loadings starts as Jöreskog proposed. The shares cost an eigendecomposition, so
    after the first pass they are measured again only where maxima may compete.
    """
    diagonal, psi = diagonal_of(scatter), mode.uniquenesses
    shares = loops.cond(
        first | known.rivals, lambda: unexplained_shares(scatter), lambda: known.shares
    )
    if not mode.loadings.size:
        mode = Mode(mode.loadings, diagonal if psi.ndim else diagonal.mean())
        return mode, known._replace(shares=shares)
    singular = is_singular(shares)
    rank, warm = limits.factors.sum().astype(psi.dtype), mode.loadings.any()
    usual = (
        (1 - rank / (2 * len(scatter))) * jnp.where(singular | (rank == 0), 1, shares) * diagonal
    )
    usual = jnp.where(warm, psi, jnp.maximum(usual if psi.ndim else usual.min(), limits.floor))
    blank = Spectrum(jnp.ones_like(diagonal), jnp.zeros_like(scatter))

    def solve_from(start: Array, damping: Array, forcing: Array | float) -> Point:
        def advance(point: Point, length: Array, count: Array) -> Point:
            trial = move(point, length, limits.floor)
            return dense_profile(scatter, trial, limits, damping * _DAMPING_DECAY**count)

        return descend(
            advance, unevaluated(start, jnp.zeros_like(psi), blank), tol, _MAX_STEPS, forcing
        )

    def solution(point: Point) -> Mode:
        return Mode(point.extra.loadings(point.position, limits.factors), point.position)

    if not psi.ndim:  # an isotropic mode has one maximum
        return solution(solve_from(usual, jnp.zeros_like(rank), 0.0)), known._replace(shares=shares)

    def attempt(last: _Search) -> _Search:
        opening = last.tries == 0
        start = jnp.where(opening, usual, _other_start(scatter, shares, last.tries))
        # Bold steps from afar tend to end at a poor maximum on the boundary.
        damping = jnp.where(opening, jnp.where(warm, 0, _COLD_DAMPING), 1).astype(psi.dtype)
        point = solve_from(start, damping, jnp.where(search, 0, _FORCING).astype(psi.dtype))
        on_floor = (point.position < 2 * limits.floor).any()
        rivals = on_floor | (_rivalry(point.extra, limits.factors) > _RIVALRY)
        margin, count = 100 * tol + point.noise, last.tries + 1
        better = opening | (point.value < last.value - margin)
        best = choose(better, (solution(point), point.value, rivals & (rank > 0)), last[:3])
        disagreed = last.disagreed | ~opening & (jnp.abs(point.value - last.value) > margin)
        # A cold start can end above the diagonal model's value, d. The next start is that model.
        lost = opening & (point.value > len(scatter))
        more = search & best[2] & (count < jnp.where(disagreed, _MOST_STARTS, _LEAST_STARTS))
        return _Search(*best, disagreed, count, lost | more)

    no = jnp.array(False)
    end = loops.while_loop(
        lambda last: last.again, attempt, _Search(mode, rank, no, no, jnp.int32(0), ~no)
    )
    return end.mode, Findings(shares, end.rivals)


def solve_long(scatter: Operator, mode: Mode, limits: Limits, tol: Array) -> Mode:
    """Scoring steps for ψ interleaved with LOBPCG steps for the loadings, with no d × d matrix."""
    (d, q), psi = mode.loadings.shape, mode.uniquenesses
    diagonal = scatter.diagonal if psi.ndim else scatter.diagonal.mean()
    if not q:
        return mode._replace(uniquenesses=diagonal)
    psi = jnp.where(mode.loadings.any(), psi, diagonal)
    root = jnp.sqrt(psi).reshape(-1, 1)
    # Fixed directions in general position stand in for what the search has not yet found.
    filler = jnp.asarray(np.random.default_rng(0).standard_normal((3, d, q)), psi.dtype)
    known = jnp.where(mode.loadings.any(0, keepdims=True), mode.loadings / root, filler[0])
    search = jnp.stack([known / root, filler[1] * root, filler[2] / root])

    def advance(point: Point, length: Array, _: Array) -> Point:
        trial = move(point, length, limits.floor)
        return subspace_profile(scatter, trial, limits, point.extra.search)

    start = unevaluated(psi, jnp.zeros_like(psi), Subspace(mode.loadings, search))
    best = descend(advance, start, tol, _MAX_STEPS, _FORCING)
    return Mode(best.extra.loadings, best.position)
