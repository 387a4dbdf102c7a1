"""`fit_trimmed`, which stays near the clean data's fit when up to half of the sample is outliers.

A run has two phases. Concentration steps, like those of the minimum covariance determinant, fit a
Gaussian model to a subset, and take the nearest fraction `keep` of the sample as the next subset.
The subset that they end with is the *core*. Then the t model is fitted to the observations that
pass the two rules of `cutoffs.py`, until those stay the same: an inlier's distance is within a
cutoff, and it is in no distant cluster. Both phases are rounds of one loop, so that the solver is
compiled once.

δ is an observation's squared Mahalanobis distance, and p its number of cells. Under the model, δ/p
follows F(p, ν).
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.data.inputs import check_number, is_readable
from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.fitting.fit import report_status
from tbfa_jax.fitting.options import make_problem
from tbfa_jax.fitting.outcome import Outcome
from tbfa_jax.fitting.robust.cutoffs import consistency, in_clusters, tail_probabilities
from tbfa_jax.fitting.robust.median_regression import less_median_regression
from tbfa_jax.model.density import distances_of, less_covariates
from tbfa_jax.model.params import Params, rescale, with_mode
from tbfa_jax.numerics.special import distance_quantile
from tbfa_jax.pickling import stored
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.gathering import gathered
from tbfa_jax.runtime.placement import lane_by_lane
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.runtime.threads import one_blas_thread
from tbfa_jax.runtime.trees import choose, exportable, is_concrete, take
from tbfa_jax.solver.problem import Plan, Problem, counted_weights
from tbfa_jax.solver.result import Fit, Status, best_index, is_sound
from tbfa_jax.solver.solve import Solution, solve

_KEEP, _LEVEL = 0.5, 0.999  # the defaults
_MAX_CONCENTRATIONS = 8
_CONCENTRATION_TOL = 1.0  # the subset changes the likelihood by far more
# After this many rounds the inliers may only grow, so that borderline cases cannot cycle.
_FREE_ROUNDS, _MAX_ROUNDS = 16, 100
# A run must keep this share of the fraction `keep`, as a few clean ones fall beyond the cutoff.
_NEARLY = 0.98
# A value that more than a quarter of a cell's observations share is one of its quartiles.
_QUARTILES, _TIED_SHARE = (0.25, 0.5, 0.75), 0.25


@stored
@exportable
class TrimmedFit(NamedTuple):
    """The outcome of `fit_trimmed`.

    Attributes:
        params: The estimates, with the scatter corrected for the trimmed tail. ν is not.
        inliers: A mask of the observations that they rest on, (N,).
        status: A `Status`, as an integer array.
        fit: The plain fit to the inliers. Its criteria do not compare across different inliers.
    """

    params: Params
    inliers: Array
    status: Array
    fit: Fit

    @property
    def converged(self) -> Array:
        """Whether the status is `CONVERGED`."""
        return self.status == int(Status.CONVERGED)


class _TrimmingRound(NamedTuple):
    """What one round of fitting and choosing hands to the next."""

    subset: Array  # a mask of the observations to fit next, (N,); at the end, the inliers
    core: Array  # a mask of the last subset of the concentration steps, (N,)
    concentrating: Array  # whether the next round is a concentration step
    number: Array
    done: Array
    solution: Solution


def _weighted_quantile(values: Array, weights: Array, probability: Array) -> Array:
    order = jnp.argsort(values)
    return values[order[jnp.argmax(jnp.cumsum(weights[order]) >= probability * weights.sum())]]


def _untie(x: Array, weights: Array, covariates: Array | None) -> tuple[Array, Array]:
    """Return x with noise on its common ties, and the distances from the cells' medians, (N,).

    The nearest half of a sample is drawn to tied values, until a variable is constant in it. So
    the concentration steps see them spread out. The noise, and the unit of the distance, is the
    median of a cell's nonzero deviations from its median. The distance is taken after the
    covariates, or the nearest half would lack a small group that differs.
    """
    flat = x.reshape(len(x), -1)
    cells = jnp.where(weights[:, None] > 0, flat, jnp.nan)
    quartiles = jnp.nanquantile(cells, jnp.array(_QUARTILES, x.dtype), 0, method="lower")
    adjusted = less_median_regression(cells, weights > 0, covariates)
    gaps = jnp.abs(adjusted - jnp.nanquantile(adjusted, 0.5, 0, method="lower", keepdims=True))
    spread = jnp.nanmedian(jnp.where(gaps > 0, gaps, jnp.nan), 0, keepdims=True)

    at_quartile = cells[None] == quartiles[:, None]  # (3, N, p)
    most_if_rare = jnp.maximum(1, _TIED_SHARE * (~jnp.isnan(cells)).sum(0, dtype=x.dtype))
    is_common = at_quartile.sum(1, dtype=x.dtype) > most_if_rare[None]
    tied = (at_quartile & is_common[:, None]).any(0) & (spread > 0)  # a constant cell stays so
    noise = jax.random.normal(jax.random.key(0), flat.shape, x.dtype)
    untied = jnp.where(tied, flat + spread * noise, flat)
    return untied.reshape(x.shape), jnp.nanmean((gaps / spread) ** 2, 1)


def _best_run(runs: _TrimmingRound, weights: Array, keep: Array, tail: Array) -> Outcome:
    """Return the outcome of the best of the runs, whose last rounds lie along a leading axis."""
    fits = runs.solution.fit
    status = jnp.where(runs.done, fits.status, jnp.maximum(fits.status, int(Status.MAX_ITER)))
    # A fit that has taken outliers in explains more observations, and the likelihood would
    # reward it for a tight cluster. So the fewest inliers win, as long as they are a majority.
    # A run that keeps too few gets a score below −1, and so loses to the others.
    fractions = fits.n_obs / weights.sum()
    best = best_index(status, jnp.where(fractions >= _NEARLY * keep, -fractions, fractions - 2))
    fit, coefficients = take(runs.solution, best)

    last_axis = len(fit.params.modes) - 1
    correction = consistency(fit.params.nu, fit.params.mean.size, tail)
    params = with_mode(fit.params, last_axis, rescale(fit.params.modes[last_axis], correction))
    return Outcome(params, status[best], fit, coefficients, inliers=runs.subset[best])


def _trim(plan: Plan, problem: Problem, keep: Array, tail: Array) -> Outcome:
    """Run both phases from two starts, and return the better end. `tail` is 1 − level."""
    x, missing_cells, controls = problem.x, problem.missing_cells, problem.controls
    p = x[0].size
    weights = counted_weights(x, problem.weights, missing_cells)
    infinite = jnp.full_like(keep, jnp.inf)
    gaussian_controls = controls._replace(
        nu=infinite, free_nu=jnp.array(False), tol=jnp.full_like(keep, _CONCENTRATION_TOL)
    )
    gaussian_edge = distance_quantile(1 - keep, infinite, p) / p  # the `keep` quantile of δ/p
    untied, from_medians = _untie(x, weights, problem.covariates)
    whole = problem._replace(weights=weights)

    def problem_of(state: _TrimmingRound) -> Problem:
        values, phase_controls = choose(
            state.concentrating, (untied, gaussian_controls), (x, controls)
        )
        subset_weights = jnp.where(state.subset, weights, 0)
        return problem._replace(x=values, weights=subset_weights, controls=phase_controls)

    def next_round(state: _TrimmingRound) -> _TrimmingRound:
        fitted = problem_of(state)
        solution = solve(plan, fitted)
        params = solution.fit.params
        adjusted = less_covariates(fitted.x, problem.covariates, solution.coefficients)
        distances = distances_of(params, adjusted, missing_cells)

        # A concentration step takes the nearest fraction `keep` as the core.
        per_cell = distances.delta / jnp.maximum(distances.size, 1)
        edge = _weighted_quantile(per_cell, weights, keep)
        core = jnp.where(state.concentrating, (per_cell <= edge) & (weights > 0), state.core)
        concentrate_again = (
            state.concentrating
            & (core != state.subset).any()
            & (state.number < _MAX_CONCENTRATIONS)
        )

        # After those steps, the inliers are the observations that pass both rules. The core is the
        # nearest part of the sample, so its own scatter is much too small.
        correction = jnp.where(
            state.concentrating, edge / gaussian_edge, consistency(params.nu, p, tail)
        )
        distances = distances._replace(delta=distances.delta / correction)
        near = tail_probabilities(params, distances, fitted) > tail
        inliers = loops.cond(
            concentrate_again,
            lambda: near,  # not used, so the search for clusters is saved
            lambda: near & ~in_clusters(params, adjusted, whole, core, near),
        )
        must_stay = state.subset & (state.number >= _FREE_ROUNDS)
        inliers = (inliers | must_stay) & (weights > 0)

        done = ~state.concentrating & (inliers == state.subset).all()
        done |= solution.fit.status == int(Status.INVALID_INPUT)
        # The last round keeps the subset that it fitted, so that the two agree.
        is_last = done | (state.number == _MAX_ROUNDS)
        subset = jnp.where(is_last, state.subset, jnp.where(concentrate_again, core, inliers))
        return _TrimmingRound(subset, core, concentrate_again, state.number + 1, done, solution)

    def running(state: _TrimmingRound) -> Array:
        return ~state.done & (state.number <= _MAX_ROUNDS)

    def run_from(subset: Array, _: None) -> tuple[Array, _TrimmingRound]:
        """Return the next run's first subset, and this run's last round."""
        shapes = jax.eval_shape(functools.partial(solve, plan), whole)
        start = _TrimmingRound(
            solution=jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes),
            subset=subset,
            core=subset,
            concentrating=jnp.array(True),
            number=jnp.int32(0),
            done=jnp.array(False),
        )
        end = loops.while_loop(running, next_round, start)
        # A tight cluster attracts the core, and then what the core left out is clean.
        return ~end.core & (weights > 0), end

    nearest = from_medians <= _weighted_quantile(from_medians, weights, keep)
    _, runs = loops.scan(run_from, nearest, length=2)
    return _best_run(runs, weights, keep, tail)


@gathered(1)
@compiled("plan")
def _fit_trimmed(
    plan: Plan, problem: Problem, keep: float | Array, level: float | Array
) -> Outcome:
    dtype = problem.x.dtype
    trim = lane_by_lane(functools.partial(_trim, plan))
    return trim(problem, jnp.asarray(keep, dtype), jnp.asarray(1 - level, dtype))


def _explain_failure(
    problem: Problem, result: Outcome, ranks: int | Sequence[int], options: dict[str, Any]
) -> None:
    """Raise if the inliers lack what the whole sample has, such as variation in a rare item."""
    if not is_readable(problem, result) or is_sound(result.status):
        return
    inliers = np.asarray(result.inliers)
    weights = inliers * (1.0 if problem.weights is None else np.asarray(problem.weights))
    try:
        make_problem(problem.x, ranks, **(options | {"weights": weights}))
    except ValueError as error:
        raise ValueError(
            f"Trimming left {inliers.sum()} of {len(inliers)} observations, and those cannot be "
            f"fitted. Among them: {error} Or use fit with a fixed nu, which keeps rare values."
        ) from None


def trimmed_outcome(
    x: ArrayLike,
    ranks: int | Sequence[int],
    *,
    keep: float = _KEEP,
    level: float = _LEVEL,
    **fit_options: Any,
) -> Outcome:
    """Fit as `fit_trimmed` does, and return an `Outcome`, which also holds any coefficients."""
    check_number(keep, "keep", 0.5 - 1e-9, 0.95)
    check_number(level, "level", 0.95, 1 - 1e-7)
    if "init" in fit_options:
        raise ValueError("fit_trimmed takes no init; it makes robust starts of its own.")
    plan, problem = make_problem(x, ranks, **fit_options)
    with one_blas_thread(), heartbeat("trimming and fitting", show=is_concrete(problem)):
        result = _fit_trimmed(plan, problem, keep, level)
        _explain_failure(problem, result, ranks, fit_options)
        report_status(result.status, problem)
    return result


@pairs_with_x
def fit_trimmed(
    x: ArrayLike,
    ranks: int | Sequence[int],
    *,
    keep: float = _KEEP,
    level: float = _LEVEL,
    **fit_options: Any,
) -> TrimmedFit:
    """Fit the clean majority of x, (N, d_1, …, d_M), and say which observations it is.

    Concentration steps fit a Gaussian model to the nearest fraction `keep` of the observations.
    They start from those nearest to the cells' medians, and again from those that the first run
    left out. Then `fit` is repeated on the observations whose δ/p is below the `level` quantile
    of F(p, ν), until they stay the same. For one that was left out of the last fit, the law allows
    for the error of the estimates. Six or more that lie far out in one direction are set aside
    even within that quantile. It works under `jit` and `vmap`, and needs no key.

    Args:
        x: The data, with NaN for missing cells.
        ranks: As in `fit`.
        keep: The least fraction of the observations that is clean, from 0.5 to 0.95.
        level: The fraction of clean observations that should end as inliers.
        **fit_options: Any option of `fit` but `init`, and the `covariates` of `fit_regression`.
            The mean is then the intercept of that regression on the inliers.

    Example:
        >>> trimmed = tbfa.fit_trimmed(x.at[:60].add(1000), (2, 1))
        >>> int(trimmed.inliers[:60].sum())
        0
    """
    outcome = trimmed_outcome(x, ranks, keep=keep, level=level, **fit_options)
    return TrimmedFit(outcome.params, outcome.inliers, outcome.status, outcome.fit)
