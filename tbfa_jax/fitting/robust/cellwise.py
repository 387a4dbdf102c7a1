"""`fit_cellwise`, which stays near the clean data's fit when single cells are bad.

The first flags are on cells far from their medians. Then two steps alternate: fit with the flagged
cells as missing, and test every cell against the others of its observation, by `flag_cells`. Most
observations may have some bad cells. One with more than `max_flagged` of them is dropped.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from numpy.typing import ArrayLike

from tbfa_jax.data.inputs import check_count, check_number, is_readable
from tbfa_jax.data.messages import CollectedWarnings, Names, first_index, warn
from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.fitting.data_checks import coarse_cells
from tbfa_jax.fitting.fit import report_status
from tbfa_jax.fitting.options import make_problem, with_start
from tbfa_jax.fitting.outcome import Outcome
from tbfa_jax.fitting.robust.median_regression import less_median_regression
from tbfa_jax.model.density import as_observations, less_covariates
from tbfa_jax.model.extended import AnyParams
from tbfa_jax.model.missing import find_missing_cells, widest
from tbfa_jax.model.observations import impute
from tbfa_jax.model.outliers import flag_cells
from tbfa_jax.model.params import Params
from tbfa_jax.pickling import stored
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.gathering import gathered
from tbfa_jax.runtime.placement import lane_by_lane
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.runtime.threads import one_blas_thread
from tbfa_jax.runtime.trees import exportable, is_concrete
from tbfa_jax.solver.problem import Plan, Problem
from tbfa_jax.solver.result import Fit, Status, is_sound
from tbfa_jax.solver.solve import Solution, blank_solution, solve

_LEVEL = 0.999  # the default
# By default a quarter of an observation's cells may be bad, up to this many. The work grows as the
# cube of the bound.
_CELLS_PER_FLAG, _DEFAULT_MOST = 4, 32
_START_DEVIATIONS = 3
_MAD_OF_NORMAL = 0.6745  # the median absolute deviation, in standard deviations
_MOST_ROUNDS = 6  # after these, only cells on the edge of the cutoff still come and go
_ROUGH_TOL = 1.0  # one changed flag moves the likelihood by more
_MANY_DROPPED = 0.25  # of the observations, beyond which the bound is the likelier cause


@stored
@exportable
class CellwiseFit(NamedTuple):
    """The outcome of `fit_cellwise`.

    Attributes:
        params: The estimates.
        flagged: A mask like x of the cells that were left out. It holds every observed cell of a
            dropped observation, and no missing cell.
        status: A `Status`, as an integer array.
        inliers: A mask of the observations that were kept, (N,).
        fit: The plain fit of x with NaN in the flagged cells. Its criteria do not compare across
            different flags.
    """

    params: Params
    flagged: Array
    status: Array
    inliers: Array
    fit: Fit

    @property
    def converged(self) -> Array:
        """Whether the status is `CONVERGED`."""
        return self.status == int(Status.CONVERGED)


class _FlaggingRound(NamedTuple):
    """What one round of fitting and flagging hands to the next."""

    flagged: Array  # a mask like x of the cells that the next fit leaves out
    solution: Solution
    number: Array
    settled: Array  # whether the next fit is the last, and so has the user's tolerance
    done: Array


def most_flagged(p: int, max_flagged: int | None = None, **_: Any) -> int:
    """Return the most bad cells that an observation of p cells may have and still be kept."""
    if p < 2:
        raise ValueError("An observation of one cell has no others to test it by. Use fit_trimmed.")
    if max_flagged is None:
        return max(1, min(p // _CELLS_PER_FLAG, _DEFAULT_MOST))
    most = check_count(max_flagged, "max_flagged")
    if most > p // 2:
        raise ValueError(f"max_flagged must be at most half of the {p} cells, not {most}.")
    return most


def _most_missing(x: np.ndarray, p: int) -> int:
    """Return the most missing cells in an observation of p cells. Empty ones do not count."""
    counts = np.isnan(x).reshape(-1, p).sum(1)
    return int(counts[counts < p].max(initial=0))


def _cutoff(level: float | Array, dtype: np.dtype) -> Array:
    """Return the `level` quantile of a squared standard normal variable."""
    return ndtri(jnp.asarray((1 - level) / 2, dtype)) ** 2


def _far_from_medians(x: Array, used: Array, max_flagged: int) -> Array:
    """Return the first flags, like x: each observation's cells that lie far from their medians.

    A gap is measured in the spread of its cell, and then in that of its observation.
    """
    cells = jnp.where(used[:, None], x.reshape(len(x), -1), jnp.nan)
    gaps = jnp.abs(cells - jnp.nanmedian(cells, 0, keepdims=True))
    spread = jnp.nanmedian(gaps, 0, keepdims=True)
    gaps /= jnp.where(spread > 0, spread, jnp.inf)  # a mostly tied cell gives no scale
    # An observation's own scale may excuse its cells, but a few cells cannot show that it is small.
    gaps = jnp.nan_to_num(gaps / jnp.maximum(jnp.nanmedian(gaps, 1, keepdims=True), 1))
    edge = jnp.sort(gaps, 1)[:, -max_flagged - 1, None]  # at most `max_flagged` lie above it
    return (gaps > jnp.maximum(edge, _START_DEVIATIONS / _MAD_OF_NORMAL)).reshape(x.shape)


def _flag_and_fit(
    plan: Plan, max_flagged: int, max_missing: int, problem: Problem, cutoff: Array
) -> Outcome:
    """Alternate rough fits and flags until the flags settle, and then fit once in full."""
    x, controls = problem.x, problem.controls
    cell_axes = tuple(range(1, x.ndim))
    used = jnp.ones(len(x), bool) if problem.weights is None else problem.weights > 0
    # An observation with no cell at all is ignored, so the remainder counts it as complete.
    too_many_missing = jnp.isnan(x).sum(cell_axes) % x[0].size > max_missing

    def problem_of(state: _FlaggingRound) -> Problem:
        """Return the problem without the flagged cells, starting from any earlier fit."""
        unflagged = jnp.where(state.flagged, jnp.nan, x)
        tol = jnp.where(state.settled, controls.tol, jnp.maximum(controls.tol, _ROUGH_TOL))
        cleaned = problem._replace(
            x=jnp.where(too_many_missing.any(), jnp.inf, unflagged),  # invalid, as in `fit`
            missing_cells=find_missing_cells(unflagged, x[0].size, max_missing + max_flagged),
            controls=controls._replace(tol=tol),
        )
        return with_start(plan, cleaned, state.solution)._replace(use_init=state.number > 0)

    def flags_at(solution: Solution) -> Array:
        residuals = less_covariates(x, problem.covariates, solution.coefficients)
        flagged = flag_cells(solution.fit.params, residuals, cutoff, max_flagged, max_missing)
        dropped = flagged.sum(cell_axes, keepdims=True) > max_flagged
        return (flagged | dropped) & ~jnp.isnan(x)

    def next_round(state: _FlaggingRound) -> _FlaggingRound:
        solution = solve(plan, problem_of(state))
        done = state.settled | ~is_sound(solution.fit.status)
        flagged = loops.cond(done, lambda: state.flagged, lambda: flags_at(solution))
        settled = (flagged == state.flagged).all() | (state.number + 1 >= _MOST_ROUNDS)
        return _FlaggingRound(flagged, solution, state.number + 1, settled, done)

    not_yet = jnp.array(False)
    adjusted = less_median_regression(x, used, problem.covariates)
    start = _FlaggingRound(
        flagged=_far_from_medians(adjusted, used, max_flagged),
        solution=blank_solution(plan, problem),
        number=jnp.int32(0),
        settled=not_yet,
        done=not_yet,
    )
    end = loops.while_loop(lambda state: ~state.done, next_round, start)
    fit, coefficients = end.solution
    inliers = end.flagged.sum(cell_axes) <= max_flagged
    return Outcome(fit.params, fit.status, fit, coefficients, inliers, end.flagged)


@gathered(3)
@compiled("plan", "max_flagged", "max_missing")
def _fit_cellwise(
    plan: Plan, max_flagged: int, max_missing: int, problem: Problem, level: float | Array
) -> Outcome:
    flag_and_fit = functools.partial(_flag_and_fit, plan, max_flagged, max_missing)
    return lane_by_lane(flag_and_fit)(problem, _cutoff(level, problem.x.dtype))


def _explain_failure(
    problem: Problem,
    result: Outcome,
    labels: Names,
    ranks: int | Sequence[int],
    options: dict[str, Any],
) -> None:
    """Raise if the flags took away what the fit needs, since the status would blame the data."""
    if not is_readable(problem, result) or is_sound(result.status):
        return
    values, flagged = np.asarray(problem.x), np.asarray(result.flagged)
    counts = flagged.sum(0) * coarse_cells(values)
    if counts.any():
        worst = first_index(counts == counts.max())
        raise ValueError(
            f"The cellwise fit fails on these tied answers. Cell {labels.cell(worst)} takes only "
            f"a few values, and {counts.max()} of its rarer ones were flagged as bad. That shrinks "
            "its scatter until only the commonest is left. Use the default estimator, 'ml' (fit)."
        )
    unbounded: dict[str, Any] = options | {"max_missing": None}
    try:
        with CollectedWarnings([], quiet=True):
            make_problem(np.where(flagged, np.nan, values), ranks, labels=labels, **unbounded)
    except ValueError as error:
        raise ValueError(
            f"Without the {flagged.sum()} flagged cells there is no fit. {error}"
        ) from None


def _warn_of_many_dropped(problem: Problem, result: Outcome, max_flagged: int) -> None:
    if not is_readable(result, problem):
        return
    dropped = 1 - np.average(result.inliers, weights=problem.weights)
    if dropped > _MANY_DROPPED:
        warn(
            f"{dropped:.0%} of the observations have more than {max_flagged} bad cells, and were "
            "dropped. Raise max_flagged, or use fit_trimmed if whole observations are bad."
        )


def cellwise_outcome(
    x: ArrayLike,
    ranks: int | Sequence[int],
    *,
    level: float = _LEVEL,
    max_flagged: int | None = None,
    **fit_options: Any,
) -> Outcome:
    """Fit as `fit_cellwise` does, and return an `Outcome`, which also holds any coefficients."""
    check_number(level, "level", 0.95, 1 - 1e-7)
    if "init" in fit_options:
        raise ValueError("fit_cellwise takes no init; it makes a robust start of its own.")
    plan, problem = make_problem(x, ranks, **fit_options)
    p = problem.x.size // len(problem.x)
    max_flagged = most_flagged(p, max_flagged)
    max_missing = widest(problem.missing_cells)
    if problem.missing_cells and is_readable(problem.x):  # `widest` also counts the groups' padding
        max_missing = _most_missing(np.asarray(problem.x), p)
    # Each round finds its missing cells anew, since the flags add to them.
    bare = problem._replace(missing_cells=(), slices=None)
    with one_blas_thread(), heartbeat("flagging and fitting", show=is_concrete(problem)):
        result = _fit_cellwise(plan, max_flagged, max_missing, bare, level)
        _explain_failure(problem, result, Names(x), ranks, fit_options)
        report_status(result.status, problem, (result.params, x))
    _warn_of_many_dropped(problem, result, max_flagged)
    return result


@pairs_with_x
def fit_cellwise(
    x: ArrayLike,
    ranks: int | Sequence[int],
    *,
    level: float = _LEVEL,
    max_flagged: int | None = None,
    **fit_options: Any,
) -> CellwiseFit:
    """Find the bad cells of x, (N, d_1, …, d_M), and fit the others exactly.

    A cell is flagged when it lies outside the `level` interval of its t distribution given the
    observation's other cells. Flagged cells count as missing, and fits and flags alternate. No one
    objective rises in this: the fit maximises the likelihood of the cells that are left, and the
    flags are a test. It works under `jit` and `vmap`, and needs no key.

    Args:
        x: The data, with NaN for missing cells.
        ranks: As in `fit`.
        level: The fraction of the good cells that should stay.
        max_flagged: The most bad cells in one observation; one with more is dropped. It is static.
            The default is a quarter of the cells, at least 1 and at most 32.
        **fit_options: Any option of `fit` but `init`, and the `covariates` of `fit_regression`.

    Example:
        >>> cleaned = tbfa.fit_cellwise(x.at[:, 0, 0].add(40 * (jnp.arange(200) < 30)), (2, 1))
        >>> int(cleaned.flagged[:, 0, 0].sum())
        30
    """
    outcome = cellwise_outcome(x, ranks, level=level, max_flagged=max_flagged, **fit_options)
    return CellwiseFit(
        outcome.params, outcome.flagged, outcome.status, outcome.inliers, outcome.fit
    )


@compiled("max_flagged", "max_missing")
def _flag(
    params: AnyParams, x: Array, level: float | Array, max_flagged: int, max_missing: int
) -> Array:
    return flag_cells(params, x, _cutoff(level, x.dtype), max_flagged, max_missing)


def flag_new_cells(
    params: AnyParams, x: np.ndarray, level: float = _LEVEL, **options: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Apply the test of `fit_cellwise` to x, (N, d_1, …, d_M), at these parameters.

    Return a mask like x of the flagged cells, and a mask, (N,), of the observations with too many.
    Of the estimator's other `options`, only `max_flagged` matters.
    """
    check_number(level, "level", 0.95, 1 - 1e-7)
    params, values, _ = as_observations(params, x, None, extended=True)
    p = params.mean.size
    max_flagged = most_flagged(p, **options)
    flagged = np.asarray(_flag(params, values, level, max_flagged, _most_missing(x, p)))
    return flagged, flagged.reshape(-1, p).sum(1) > max_flagged


def cell_residuals(outcome: Outcome, adjusted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return what the good cells predict for each bad one, and its standardised residual.

    Both have the shape of `adjusted`, the data less any covariates' part. The second is zero in the
    cells that were kept, and NaN in missing cells and dropped observations.
    """
    good, bad = outcome.kept_cells(adjusted), outcome.bad_cells()
    expected, deviations = map(np.asarray, impute(outcome.params, good, return_std=True))
    residuals = np.where(np.isnan(adjusted), np.nan, 0)
    residuals[~outcome.inliers] = np.nan
    residuals[bad] = (adjusted - expected)[bad] / deviations[bad]
    return expected, residuals
