"""Maximum likelihood as an estimator, with a search for a better maximum.

`maximum_likelihood` calls `fit`, `fit_regression` or `fit_extended`, as its options require. The
likelihood of a factor model may have several local maxima, so `search_maxima` tries further starts.
They all run the compiled program of the first fit.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from tbfa_jax.fitting.fit import fit, report_status
from tbfa_jax.fitting.joint.extended_result import ExtendedFit
from tbfa_jax.fitting.joint.fit_extended import fit_extended
from tbfa_jax.fitting.options import make_problem, with_ranks, with_start
from tbfa_jax.fitting.outcome import Outcome
from tbfa_jax.fitting.padding import with_rounded_ranks, with_rounded_size, with_widths
from tbfa_jax.fitting.regression import RegressionFit, as_result, fit_regression
from tbfa_jax.model.params import variances
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.runtime.gathering import side_by_side
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.runtime.threads import one_blas_thread
from tbfa_jax.runtime.trees import is_concrete
from tbfa_jax.solver.problem import Plan, Problem
from tbfa_jax.solver.result import Fit, Status, best_index
from tbfa_jax.solver.solve import Solution, solve

_FIRST_STARTS, _MORE_STARTS = 8, 8  # the more are for when the first ones disagree
# Maxima differ in which variables the factors follow closely, so a start shakes each ln ψ by this
# much. On the UN's death rates, four in ten such starts reach the best maximum.
_SHAKE = 2.0
# Two fits that differ by less than this, ten tolerances and their rounding, are at one maximum.
_DISTINCT, _TOLERANCES, _ROUNDINGS = 0.05, 10, 16
_ROUGH_TOL = _DISTINCT / 2  # what is then left to gain cannot make a maximum distinct


class Maxima(NamedTuple):
    """The local maxima that a search reached."""

    best: Solution  # in NumPy arrays, with the plan's widths
    rivals: tuple[float, ...] = ()  # how far below it the other maxima lie, nearest first


def _shaken(solution: Solution, seed: int) -> Solution:
    """Return a new start: the solution with its uniquenesses multiplied by lognormal draws.

    The draws are dealt out by communality, so that the variables' order does not matter.
    """
    rng = np.random.default_rng(seed)
    modes = []
    for mode in solution.fit.params.modes:
        psi = mode.uniquenesses
        place = np.argsort(np.argsort(psi / variances(mode), kind="stable"))
        draws = rng.standard_normal(len(place))[place if psi.ndim else 0]
        modes.append(mode._replace(uniquenesses=psi * np.exp(_SHAKE * draws).astype(psi.dtype)))
    params = solution.fit.params._replace(modes=tuple(modes))
    return solution._replace(fit=solution.fit._replace(params=params))


def _distinct_maxima(solutions: list[Solution], tol: float) -> Maxima:
    """Group the converged fits by their log-likelihoods, and return the best and its rivals.

    The first fit stands unless it is clearly beaten, so that `analyze` and `fit` then agree.
    """
    converged = [solution for solution in solutions if solution.fit.status == Status.CONVERGED]
    values = np.array([solution.fit.log_likelihood for solution in converged])
    rounding = _ROUNDINGS * np.finfo(values.dtype).eps * abs(values[0])
    margin = _DISTINCT + _TOLERANCES * tol + rounding
    shortfalls = values.max() - values
    levels = np.sort(shortfalls)
    rivals = levels[1:][np.diff(levels) > margin]
    return Maxima(converged[np.argmax(shortfalls <= margin)], tuple(rivals.tolist()))


def search_maxima(
    plan: Plan,
    problem: Problem,
    ranks: Sequence[int],
    *,
    first: Solution | None = None,
    only: Solution | None = None,
) -> Maxima:
    """Fit from the usual start, from shaken uniquenesses, and upwards from each lower rank.

    `first` is the fit from the usual start, if it is known. With `only`, that is the one other
    start to try.
    """
    problem = with_ranks(plan, problem, ranks)
    tol = float(problem.controls.tol)
    if only is not None and plan.method == "auto" and not problem.missing_cells:
        problem = problem._replace(use_nudges=False)  # as in `fit`: S alone decides the loadings
    rough_tol: Tensor = np.maximum(problem.controls.tol, _ROUGH_TOL)
    rough_problem = problem._replace(
        controls=problem.controls._replace(tol=rough_tol), use_restarts=False, use_nudges=False
    )

    def fit_from(start: Solution | None, variant: Problem = problem) -> Solution:
        return jax.device_get(solve(plan, with_start(plan, variant, start)))

    # On an accelerator the usual fit is a batch too, so that it compiles no program of its own.
    (usual,) = side_by_side(fit_from, [None], problem.x) if first is None else [first]
    if usual.fit.status != Status.CONVERGED or not any(ranks):
        return Maxima(usual)

    def challenge(start: Solution) -> Solution:
        """Return the maximum that this start leads to.

        Most starts lead back to the usual one, which a rough fit shows long before they arrive.
        """
        rough = fit_from(start, rough_problem)
        shortfall = usual.fit.log_likelihood - rough.fit.log_likelihood
        if rough.fit.converged and -tol <= shortfall <= _DISTINCT:
            return usual
        return fit_from(start)

    def from_lower_rank(axis: int) -> Solution:
        lower = list(ranks)
        lower[axis] -= 1
        return challenge(fit_from(None, with_ranks(plan, problem, lower)))

    def from_shaken(origin: Solution, seeds: range) -> Iterable[Solution]:
        return side_by_side(lambda seed: challenge(_shaken(origin, seed)), seeds, problem.x)

    if only is not None:
        return _distinct_maxima([usual, challenge(only)], tol)
    axes = [axis for axis, q in enumerate(ranks) if q > 1]
    solutions = [usual, *side_by_side(from_lower_rank, axes, problem.x)]
    solutions.extend(from_shaken(usual, range(_FIRST_STARTS)))
    maxima = _distinct_maxima(solutions, tol)
    if not maxima.rivals:
        return maxima
    solutions.extend(from_shaken(maxima.best, range(_FIRST_STARTS, _FIRST_STARTS + _MORE_STARTS)))
    return _distinct_maxima(solutions, tol)


def wants_search(options: dict[str, Any]) -> bool:
    """Return whether the choice of starts is left to us: the user gave no `init` or `n_starts`."""
    return options.get("init") is None and "n_starts" not in options


def _best_maximum(
    x: ArrayLike, ranks: int | Sequence[int], start: Solution | None, options: dict[str, Any]
) -> Outcome:
    """Return the best separable fit that `search_maxima` finds."""
    plan, problem = make_problem(x, ranks, **options)
    wider, padded = with_rounded_ranks(plan, with_rounded_size(problem))
    only = None if start is None else with_widths(start, wider.widths)
    with one_blas_thread(), heartbeat("fitting from several starts"):
        maxima = search_maxima(wider, padded, plan.widths, only=only)
    best, coefficients = with_widths(maxima.best, plan.widths)
    report_status(best.status, problem, (best.params, x))
    return Outcome(best.params, best.status, best, coefficients, rivals=maxima.rivals)


def _best_extended(
    x: ArrayLike,
    ranks: int | Sequence[int],
    joint: int,
    start: Outcome | None,
    thorough: bool,
    options: dict[str, Any],
) -> ExtendedFit:
    """Fit joint factors from `start`, if any. If `thorough`, the usual starts compete with it."""
    if start is None or not wants_search(options):
        return fit_extended(x, ranks, joint, **options)
    warm = fit_extended(x, ranks, joint, **options | {"init": start.fit})
    if not thorough or not is_concrete(x, options):
        return warm
    cold = fit_extended(x, ranks, joint, **options)
    statuses: Tensor = np.stack([warm.status, cold.status])
    log_likelihoods: Tensor = np.stack([warm.log_likelihood, cold.log_likelihood])
    return warm if int(best_index(statuses, log_likelihoods)) == 0 else cold


def maximum_likelihood(
    x: ArrayLike,
    ranks: int | Sequence[int],
    *,
    joint: int | None = None,
    start: Outcome | None = None,
    thorough: bool = False,
    **options: Any,
) -> Fit | RegressionFit | ExtendedFit | Outcome:
    """Fit x, (N, d_1, …, d_M), and return a result that `outcome_of` takes.

    `start` is the outcome on similar data. If `thorough`, concrete data are fitted from several
    starts; or, given `start`, from that and the usual one.
    """
    if joint is not None:
        return _best_extended(x, ranks, joint, start, thorough, options)
    warm = None if start is None else Solution(start.fit, start.coefficients)
    if thorough and wants_search(options) and is_concrete(x, options):
        return _best_maximum(x, ranks, warm, options)
    if warm is not None and wants_search(options):
        options["init"] = warm.fit.params if warm.coefficients is None else as_result(warm)
    if "covariates" in options:
        return fit_regression(x, ranks=ranks, **options)
    return fit(x, ranks, **options)
