"""A fit that stays near the clean data's when single cells are bad, even in most observations."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from tbfa_jax.data.inputs import check_count, check_number, is_readable
from tbfa_jax.data.messages import Names, Noting, first_index, warn
from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.fitting.data_checks import coarse_cells
from tbfa_jax.fitting.fit import report
from tbfa_jax.fitting.options import make_problem, with_start
from tbfa_jax.fitting.outcome import Outcome
from tbfa_jax.fitting.robust.median_regression import less_median_regression
from tbfa_jax.model.density import as_observations, less_covariates
from tbfa_jax.model.extended import AnyParams
from tbfa_jax.model.missing import find_holes, widest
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
_MAD_OF_NORMAL = 0.6745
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
            dropped observation, and no hole.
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


class _Round(NamedTuple):
    flagged: Array  # for the next fit
    solution: Solution
    number: Array
    settled: Array  # whether the next fit is the last
    done: Array


def _far_from_medians(x: Array, used: Array, most: int) -> Array:
    """At most `most` cells of each observation, in units of their own spread and of its."""
    cells = jnp.where(used[:, None], x.reshape(len(x), -1), jnp.nan)
    gaps = jnp.abs(cells - jnp.nanmedian(cells, 0, keepdims=True))
    spread = jnp.nanmedian(gaps, 0, keepdims=True)
    gaps /= jnp.where(spread > 0, spread, jnp.inf)  # a mostly tied cell gives no scale
    # An observation's own scale may excuse its cells, but a few cells cannot show that it is small.
    gaps = jnp.nan_to_num(gaps / jnp.maximum(jnp.nanmedian(gaps, 1, keepdims=True), 1))
    edge = jnp.sort(gaps, 1)[:, -most - 1, None]
    return (gaps > jnp.maximum(edge, _START_DEVIATIONS / _MAD_OF_NORMAL)).reshape(x.shape)


def _flag_and_fit(
    plan: Plan, most: int, max_missing: int, problem: Problem, cutoff: Array
) -> Outcome:
    x, controls, cell_axes = problem.x, problem.controls, tuple(range(1, problem.x.ndim))
    used = jnp.ones(len(x), bool) if problem.weights is None else problem.weights > 0
    # An observation with no cell at all is ignored, so it counts as having no holes.
    overfull = jnp.isnan(x).sum(cell_axes) % x[0].size > max_missing

    def next_round(last: _Round) -> _Round:
        rest = jnp.where(last.flagged, jnp.nan, x)
        tol = jnp.where(last.settled, controls.tol, jnp.maximum(controls.tol, _ROUGH_TOL))
        own = problem._replace(
            x=jnp.where(overfull.any(), jnp.inf, rest),  # invalid, as in `fit`
            holes=find_holes(rest, x[0].size, max_missing + most),
            controls=controls._replace(tol=tol),
        )
        own = with_start(plan, own, last.solution)._replace(use_init=last.number > 0)
        fit, coefficients = solution = solve(plan, own)
        done = last.settled | ~is_sound(fit.status)

        def flag_again() -> Array:
            residuals = less_covariates(x, problem.covariates, coefficients)
            flagged = flag_cells(fit.params, residuals, cutoff, most, max_missing)
            return (flagged | (flagged.sum(cell_axes, keepdims=True) > most)) & ~jnp.isnan(x)

        flagged = loops.cond(done, lambda: last.flagged, flag_again)
        settled = (flagged == last.flagged).all() | (last.number + 1 >= _MOST_ROUNDS)
        return _Round(flagged, solution, last.number + 1, settled, done)

    no = jnp.array(False)
    far = _far_from_medians(less_median_regression(x, used, problem.covariates), used, most)
    first = _Round(far, blank_solution(plan, problem), jnp.int32(0), no, no)
    end = loops.while_loop(lambda last: ~last.done, next_round, first)
    (fit, coefficients), inliers = end.solution, end.flagged.sum(cell_axes) <= most
    return Outcome(fit.params, fit.status, fit, coefficients, inliers, end.flagged)


def _cutoff(level: Any, dtype: Any) -> Array:
    return ndtri(jnp.asarray((1 - level) / 2, dtype)) ** 2


@compiled("most", "max_missing")
def _flag(params: AnyParams, x: Array, level: Any, most: int, max_missing: int) -> Array:
    return flag_cells(params, x, _cutoff(level, x.dtype), most, max_missing)


def flag_new_cells(
    params: AnyParams, x: np.ndarray, level: float = _LEVEL, **options: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The test of `fit_cellwise` at given parameters: its flags, and who has too many of them."""
    check_number(level, "level", 0.95, 1 - 1e-7)
    params, values, _ = as_observations(params, x, None, extended=True)
    p = params.mean.size
    most, holes = most_flagged(p, **options), np.isnan(x).reshape(-1, p).sum(1) % p
    flagged = np.asarray(_flag(params, values, level, most, int(holes.max(initial=0))))
    return flagged, flagged.reshape(-1, p).sum(1) > most


@gathered(3)
@compiled("plan", "most", "max_missing")
def _fit_cellwise(plan: Plan, most: int, max_missing: int, problem: Problem, level: Any) -> Outcome:
    cutoff = _cutoff(level, problem.x.dtype)
    return lane_by_lane(functools.partial(_flag_and_fit, plan, most, max_missing))(problem, cutoff)


def most_flagged(p: int, max_flagged: int | None = None, **_: Any) -> int:
    """The most bad cells in an observation of p cells that is kept."""
    if p < 2:
        raise ValueError("An observation of one cell has no others to test it by. Use fit_trimmed.")
    most = max(1, min(p // _CELLS_PER_FLAG, _DEFAULT_MOST))
    most = most if max_flagged is None else check_count(max_flagged, "max_flagged")
    if most > p // 2:
        raise ValueError(f"max_flagged must be at most half of the {p} cells, not {most}.")
    return most


def _explain_failure(problem: Problem, result: Outcome, x: Any, ranks: Any, options: Any) -> None:
    """Raise if the flags took away what the fit needs, since the status would blame the data."""
    if not is_readable(problem, result) or is_sound(result.status):
        return
    values, flagged = np.asarray(problem.x), np.asarray(result.flagged)
    counts = np.asarray(flagged).sum(0) * coarse_cells(values)
    if counts.any():
        worst = first_index(counts == counts.max())
        raise ValueError(
            f"The cellwise fit fails on these tied answers. Cell {Names(x).cell(worst)} takes only "
            f"a few values, and {counts.max()} of its rarer ones were flagged as bad. That shrinks "
            "its scatter until only the commonest is left. Use the default estimator, 'ml' (fit)."
        )
    try:
        with Noting([], quiet=True):
            rest = np.where(flagged, np.nan, values)
            make_problem(rest, ranks, labels=Names(x), **(options | {"max_missing": None}))
    except ValueError as error:
        raise ValueError(
            f"Without the {flagged.sum()} flagged cells there is no fit. {error}"
        ) from None


def cellwise_outcome(
    x: Any, ranks: Any, *, level: float = _LEVEL, max_flagged: int | None = None, **fit_options: Any
) -> Outcome:
    """`fit_cellwise`, with the coefficients of any covariates."""
    check_number(level, "level", 0.95, 1 - 1e-7)
    if "init" in fit_options:
        raise ValueError("fit_cellwise takes no init; it makes a robust start of its own.")
    plan, problem = make_problem(x, ranks, **fit_options)
    p = problem.x.size // len(problem.x)
    most = most_flagged(p, max_flagged)
    max_missing = widest(problem.holes)
    if problem.holes and is_readable(problem.x):  # the groups of holes are padded
        max_missing = int((np.isnan(np.asarray(problem.x)).reshape(-1, p).sum(1) % p).max())
    with one_blas_thread(), heartbeat("flagging and fitting", show=is_concrete(problem)):
        result = _fit_cellwise(
            plan, most, max_missing, problem._replace(holes=(), slices=None), level
        )
        _explain_failure(problem, result, x, ranks, fit_options)
        report(result.status, problem, (result.params, x))
    if (
        is_readable(result, problem)
        and (dropped := 1 - np.average(result.inliers, weights=problem.weights)) > _MANY_DROPPED
    ):
        warn(
            f"{dropped:.0%} of the observations have more than {most} bad cells, and were dropped. "
            "Raise max_flagged, or use fit_trimmed if whole observations are bad."
        )
    return result


@pairs_with_x
def fit_cellwise(
    x: Any,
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


def cell_residuals(outcome: Outcome, adjusted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What the good cells predict for each bad one, and how many deviations it lies from that.

    Both have the shape of `adjusted`, the data less any covariates' part. The second is zero in the
    cells that were kept, and NaN in holes and dropped observations.
    """
    good, bad = outcome.kept_cells(adjusted), outcome.bad_cells()
    expected, deviations = map(np.asarray, impute(outcome.params, good, return_std=True))
    residuals = np.where(np.isnan(adjusted), np.nan, 0)
    residuals[~outcome.inliers] = np.nan
    residuals[bad] = (adjusted - expected)[bad] / deviations[bad]
    return expected, residuals
