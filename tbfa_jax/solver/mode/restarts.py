"""Solve a mode from other starts, where its profile may have several minima.

A *mode* is one axis of an observation, and to solve it is to fit Σ = LL' + diag(ψ) to its scatter
S. The *profile* is ln |Σ| + tr(Σ⁻¹S) at the best loadings L, as a function of the uniquenesses ψ.

Minima differ in the factor that they leave out, or in the uniqueness that they put at the floor,
its lower bound. A minimum *has rivals* if it shows signs that another may be lower. Start 0 is the
usual one, start 1 is the diagonal model, and the later ones are random draws with a fixed seed.
Section 7 of docs/algorithm.md has the rule, and eq. 7.1.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.model.params import Mode
from tbfa_jax.numerics.descent import Point
from tbfa_jax.numerics.tensor import diagonal_of
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.batching import map_needed
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import ACCELERATOR, current_path
from tbfa_jax.runtime.trees import choose, take
from tbfa_jax.solver.mode.profile import Spectrum

# In the other starts, ln(ψ/variance) lies between this and 0, so ψ is at least about a twentieth.
LOG_LEAST_UNIQUENESS = -3
# Minima may compete when a factor that was left out is this strong beside the weakest kept.
RIVALRY = 0.15
NEAR_FLOOR = 2  # a uniqueness within this multiple of its floor counts as on it
_LEAST_STARTS = 5
_MOST_STARTS = 11  # for when two of them disagree
# Two runs into one minimum end within a few tolerances. This many apart, they found different ones.
_DISTINCT = 100


class ModeDiagnostics(NamedTuple):
    """What the default method has learnt of one mode's scatter."""

    unexplained: Array  # 1 − R² of each variable on all the others, (d,)
    has_rivals: Array  # whether other minima may compete


class ModeProblem(NamedTuple):
    """What the runs from all starts share."""

    scatter: Array  # S, (d, d)
    unexplained: Array  # as in `ModeDiagnostics`
    active: Array  # which columns of the loadings may be factors, (q,)
    floor: Array  # the least ψ, (d,)
    tol: Array  # for the profile's value
    start: Array  # the usual one for ψ, (d,)
    warm: Array  # whether that is the last pass's minimum
    restart: Array  # whether to try the other starts, if the minimum has rivals


# From a start, and whether it is the usual one, to a minimum with its spectrum as `extra`.
Solver = Callable[[ModeProblem, Array, Array], Point]


class ModeSolution(NamedTuple):
    """A minimum of the profile."""

    mode: Mode
    value: Array  # of the profile
    has_rivals: Array


class _Run(NamedTuple):
    """Where one start led."""

    solution: ModeSolution
    rounding: Array  # the rounding error of its value


class _RestartSearch(NamedTuple):
    """The progress through the starts."""

    best: ModeSolution
    disagreed: Array  # whether two starts have led to different minima
    n_tried: Array  # which is also the number of the next start
    again: Array  # whether to try that


def _rivalry(spectrum: Spectrum, active: Array) -> Array:
    """Return the strength of the first factor left out, over that of the last kept (eq. 7.1)."""
    strength = 1 - 1 / jnp.maximum(spectrum.values, 1)
    kept = spectrum.kept(active)
    return jnp.where(kept, 0, strength).max() / jnp.where(kept, strength, 1).min()


def _other_start(scatter: Array, unexplained: Array, number: Array) -> Array:
    """Return ψ, (d,), for the start with this number, from 1 on.

    The draws go to the variables in order of their R², so the variables' own order does not matter.
    """
    uniform = np.random.default_rng(0).uniform(size=(_MOST_STARTS, len(scatter)))
    fractions = np.exp(LOG_LEAST_UNIQUENESS * uniform)
    fractions[1] = 1  # the diagonal model
    place_by_r2 = (unexplained[:, None] > unexplained[None, :]).sum(1)
    return diagonal_of(scatter) * jnp.asarray(fractions, scatter.dtype)[number, place_by_r2]


def _solution_from(solver: Solver, problem: ModeProblem, number: Array) -> _Run:
    """Return the minimum that the start with this number leads to."""
    is_usual, active = number == 0, problem.active
    other = _other_start(problem.scatter, problem.unexplained, number)
    point = solver(problem, jnp.where(is_usual, problem.start, other), is_usual)
    psi, spectrum = point.position, point.extra
    has_rivals = (psi < NEAR_FLOOR * problem.floor).any() | (_rivalry(spectrum, active) > RIVALRY)
    mode = Mode(spectrum.loadings(psi, active), psi)
    return _Run(ModeSolution(mode, point.value, has_rivals & active.any()), point.rounding)


def _compared(search: _RestartSearch, run: _Run, problem: ModeProblem) -> _RestartSearch:
    """Keep the better minimum, and decide whether to try the next start."""
    value, best_value = run.solution.value, search.best.value
    is_usual = search.n_tried == 0
    margin = _DISTINCT * problem.tol + run.rounding
    best = choose(is_usual | (value < best_value - margin), run.solution, search.best)
    disagreed = search.disagreed | (~is_usual & (jnp.abs(value - best_value) > margin))

    n_tried = search.n_tried + 1
    # A cold start can end above the diagonal model's value, d. The next start is that model.
    worse_than_diagonal = is_usual & (value > len(problem.scatter))
    starts_remain = n_tried < jnp.where(disagreed, _MOST_STARTS, _LEAST_STARTS)
    again = worse_than_diagonal | (problem.restart & best.has_rivals & starts_remain)
    return _RestartSearch(best, disagreed, n_tried, again)


def best_of_starts(solver: Solver, problem: ModeProblem, usual: Mode) -> ModeSolution:
    """Return the best minimum from the usual start and, in a restart with rivals, from the others.

    `usual` only gives the loop a mode to begin with, and is replaced by the first minimum.
    """

    def next_start(search: _RestartSearch) -> _RestartSearch:
        if current_path() == ACCELERATOR:
            return _next_starts_at_once(solver, problem, search)
        return _compared(search, _solution_from(solver, problem, search.n_tried), problem)

    infinite = jnp.array(jnp.inf, problem.scatter.dtype)
    first = _RestartSearch(
        best=ModeSolution(usual, value=infinite, has_rivals=jnp.array(False)),
        disagreed=jnp.array(False),
        n_tried=jnp.int32(0),
        again=jnp.array(True),
    )
    return loops.while_loop(lambda search: search.again, next_start, first).best


def _next_starts_at_once(
    solver: Solver, problem: ModeProblem, search: _RestartSearch
) -> _RestartSearch:
    """Run side by side all the starts that the search is sure to want next, and compare them.

    They are compared in order, so an accelerator picks the same minimum as a CPU.
    """
    end_of_group = jnp.where(search.n_tried < _LEAST_STARTS, _LEAST_STARTS, _MOST_STARTS)
    end = jnp.where(problem.restart & (search.n_tried > 0), end_of_group, search.n_tried + 1)
    numbers = np.arange(_MOST_STARTS, dtype=np.int32)
    needed = search.again & (numbers >= search.n_tried) & (numbers < end)
    job = functools.partial(_solution_if_wanted, solver)
    runs = map_needed(job, problem, needed, blank=_Run(search.best, search.best.value))

    def runs_remain(search: _RestartSearch) -> Array:
        return search.again & (search.n_tried < end)

    def compare_next(search: _RestartSearch) -> _RestartSearch:
        return _compared(search, take(runs, search.n_tried), problem)

    return loops.while_loop(runs_remain, compare_next, search)


# `vmap` traces the loops around a job of `map_needed` again and again. A program is traced once.
@compiled("solver")
def _solution_if_wanted(solver: Solver, problem: ModeProblem, number: Array, wanted: Array) -> _Run:
    """Return the minimum from this start. A run that is not `wanted` ends at once."""
    tol = jnp.where(wanted, problem.tol, jnp.inf)  # which no step can gain
    return _solution_from(solver, problem._replace(tol=tol), number)
