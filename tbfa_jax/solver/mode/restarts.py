"""Solve a mode from other starts, where its profile may have several minima."""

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

# Other starts have uniquenesses from e to this power, a twentieth, of the variances.
LOG_LEAST_UNIQUENESS = -3
# Minima may compete when a factor that was left out is this strong beside the weakest kept.
RIVALRY = 0.15
NEAR_FLOOR = 2  # a uniqueness within this multiple of its floor counts as on it
_LEAST_STARTS, _MOST_STARTS = 5, 11  # the more is for when two of them disagree
# Two runs into one minimum end within a few tolerances. This many apart, they found different ones.
_DISTINCT = 100


class ModeDiagnostics(NamedTuple):
    """What the default method has learnt of one mode's scatter."""

    unexplained: Array  # 1 − R² of each variable on all the others, (d,)
    has_rivals: Array  # whether other minima may compete


class ModeProblem(NamedTuple):
    """What the runs from all starts share."""

    scatter: Array
    unexplained: Array
    active: Array
    floor: Array
    tol: Array
    start: Array  # the usual one
    warm: Array  # whether that is the last pass's minimum
    restart: Array


# From a start, and whether it is the usual one, to a minimum with its spectrum as `extra`.
Solver = Callable[[ModeProblem, Array, Array], Point]


class ModeSolution(NamedTuple):
    mode: Mode
    value: Array
    has_rivals: Array


class _Run(NamedTuple):
    found: ModeSolution
    rounding: Array  # the error of its value


class _Search(NamedTuple):
    best: ModeSolution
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


def _solution_from(solver: Solver, problem: ModeProblem, number: Array) -> _Run:
    is_usual, active = number == 0, problem.active
    other = _other_start(problem.scatter, problem.unexplained, number)
    point = solver(problem, jnp.where(is_usual, problem.start, other), is_usual)
    psi, spectrum = point.position, point.extra
    has_rivals = (psi < NEAR_FLOOR * problem.floor).any() | (_rivalry(spectrum, active) > RIVALRY)
    mode = Mode(spectrum.loadings(psi, active), psi)
    return _Run(ModeSolution(mode, point.value, has_rivals & active.any()), point.rounding)


def _compared(last: _Search, run: _Run, problem: ModeProblem) -> _Search:
    """Keep the better minimum, and decide whether to try the next start."""
    found, is_usual, tries = run.found, last.tries == 0, last.tries + 1
    margin = _DISTINCT * problem.tol + run.rounding
    best = choose(is_usual | (found.value < last.best.value - margin), found, last.best)
    disagreed = last.disagreed | ~is_usual & (jnp.abs(found.value - last.best.value) > margin)
    # A cold start can end above the diagonal model's value, d. The next start is that model.
    lost = is_usual & (found.value > len(problem.scatter))
    more = tries < jnp.where(disagreed, _MOST_STARTS, _LEAST_STARTS)
    return _Search(best, disagreed, tries, again=lost | problem.restart & best.has_rivals & more)


def best_of_starts(solver: Solver, problem: ModeProblem, usual: Mode) -> ModeSolution:
    """Solve from the usual start and, with `restart`, from others if minima may compete."""
    no = jnp.array(False)
    unsolved = ModeSolution(usual, value=jnp.array(jnp.inf, problem.scatter.dtype), has_rivals=no)
    search = _Search(unsolved, disagreed=no, tries=jnp.int32(0), again=~no)
    if current_path() == ACCELERATOR:
        advance = functools.partial(_next_starts, solver, problem)
        return loops.while_loop(lambda last: last.again, advance, search).best

    def attempt(last: _Search) -> _Search:
        return _compared(last, _solution_from(solver, problem, last.tries), problem)

    return loops.while_loop(lambda last: last.again, attempt, search).best


def _next_starts(solver: Solver, problem: ModeProblem, last: _Search) -> _Search:
    """Run side by side all the starts that the search is sure to want next, and compare them."""
    of_restart = jnp.where(last.tries < _LEAST_STARTS, _LEAST_STARTS, _MOST_STARTS)
    end = jnp.where(problem.restart & (last.tries > 0), of_restart, last.tries + 1)
    numbers = np.arange(_MOST_STARTS)
    needed = last.again & (numbers >= last.tries) & (numbers < end)
    job = functools.partial(_solution_if_wanted, solver)
    runs = map_needed(job, problem, needed, blank=_Run(last.best, last.best.value))

    def compare_next(last: _Search) -> _Search:
        return _compared(last, take(runs, last.tries), problem)

    return loops.while_loop(lambda last: last.again & (last.tries < end), compare_next, last)


# `vmap` traces the loops around a packed job again and again. As a program, the job is spared.
@compiled("solver")
def _solution_if_wanted(solver: Solver, problem: ModeProblem, number: Array, wanted: Array) -> _Run:
    tol = jnp.where(wanted, problem.tol, jnp.inf)  # which no step can gain
    return _solution_from(solver, problem._replace(tol=tol), number)
