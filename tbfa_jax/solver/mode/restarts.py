"""Solve a mode from other starts, where its profile may have several minima."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.model.params import Mode
from tbfa_jax.numerics.descent import Point
from tbfa_jax.numerics.tensor import diagonal_of
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.trees import choose
from tbfa_jax.solver.mode.spectrum import Spectrum

# Other starts have uniquenesses from e to this power, a twentieth, of the variances.
LOG_LEAST_UNIQUENESS = -3
# Minima may compete when a factor that was left out is this strong beside the weakest kept.
_RIVALRY = 0.15
_NEAR_FLOOR = 2  # a uniqueness within this multiple of its floor counts as on it
_LEAST_STARTS, _MOST_STARTS = 5, 11  # the more is for when two of them disagree
# Two runs into one minimum end within a few tolerances. This many apart, they found different ones.
_DISTINCT = 100


class ModeDiagnostics(NamedTuple):
    """What the default method has learnt of one mode's scatter."""

    unexplained: Array  # 1 − R² of each variable on all the others, (d,)
    has_rivals: Array  # whether other minima may compete


class Solution(NamedTuple):
    mode: Mode
    value: Array
    has_rivals: Array


class _Search(NamedTuple):
    best: Solution
    disagreed: Array
    tries: Array
    again: Array


def _rivalry(spectrum: Spectrum, active: Array) -> Array:
    """The strength of the first factor left out, over that of the last one kept (eq. 7.1)."""
    strength, kept = 1 - 1 / jnp.maximum(spectrum.values, 1), spectrum.kept(active)
    return jnp.where(kept, 0, strength).max() / jnp.where(kept, strength, 1).min()


def _other_start(scatter: Array, unexplained: Array, number: Array) -> Array:
    """Start 1 is the diagonal model. The later ones come from a fixed table.

    The table is dealt out by each variable's R², so the variables' order does not matter.
    """
    uniform = np.random.default_rng(0).uniform(size=(_MOST_STARTS, len(scatter)))
    table = np.exp(LOG_LEAST_UNIQUENESS * uniform)
    table[1] = 1
    place = (unexplained[:, None] > unexplained[None, :]).sum(1)
    return diagonal_of(scatter) * jnp.asarray(table, scatter.dtype)[number, place]


def best_of_starts(
    solve_from: Callable[[Array, Array], Point],
    usual: Mode,
    scatter: Array,
    unexplained: Array,
    active: Array,
    floor: Array,
    tol: Array,
    restart: Array,
) -> Solution:
    """Solve from the usual start and, with `restart`, from others if minima may compete.

    `solve_from(psi, is_usual)` gives a minimum, with its spectrum as the point's `extra`.
    """

    def attempt(last: _Search) -> _Search:
        is_usual, tries = last.tries == 0, last.tries + 1
        other = _other_start(scatter, unexplained, last.tries)
        point = solve_from(jnp.where(is_usual, usual.uniquenesses, other), is_usual)
        psi, spectrum = point.position, point.extra
        has_rivals = (psi < _NEAR_FLOOR * floor).any() | (_rivalry(spectrum, active) > _RIVALRY)
        found = Solution(
            Mode(spectrum.loadings(psi, active), psi), point.value, has_rivals & active.any()
        )
        margin = _DISTINCT * tol + point.rounding
        best = choose(is_usual | (found.value < last.best.value - margin), found, last.best)
        disagreed = last.disagreed | ~is_usual & (jnp.abs(found.value - last.best.value) > margin)
        # A cold start can end above the diagonal model's value, d. The next start is that model.
        lost = is_usual & (found.value > len(scatter))
        more = (
            restart & best.has_rivals & (tries < jnp.where(disagreed, _MOST_STARTS, _LEAST_STARTS))
        )
        return _Search(best, disagreed, tries, again=lost | more)

    no = jnp.array(False)
    unsolved = Solution(usual, value=jnp.array(jnp.inf, scatter.dtype), has_rivals=no)
    start = _Search(unsolved, disagreed=no, tries=jnp.int32(0), again=~no)
    return loops.while_loop(lambda last: last.again, attempt, start).best
