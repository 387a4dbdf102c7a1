"""Maximum likelihood as an estimator: `fit`, `fit_regression` or `fit_extended`.

Look for a better maximum with a few more fits, all by the program of the first.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from tbfa_jax.fitting.fit import fit, report
from tbfa_jax.fitting.joint.extended_result import ExtendedFit
from tbfa_jax.fitting.joint.fit_extended import fit_extended
from tbfa_jax.fitting.options import make_problem, with_ranks, with_start
from tbfa_jax.fitting.outcome import Outcome
from tbfa_jax.fitting.padding import with_rounded_ranks, with_rounded_size, with_widths
from tbfa_jax.fitting.regression import as_result, fit_regression
from tbfa_jax.model.params import Params, variances
from tbfa_jax.runtime.gathering import side_by_side
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.runtime.threads import one_blas_thread
from tbfa_jax.runtime.trees import is_concrete
from tbfa_jax.solver.problem import Plan, Problem
from tbfa_jax.solver.result import Status, best_index
from tbfa_jax.solver.solve import Solution, solve

_FIRST_STARTS, _MORE_STARTS = 8, 8  # the more are for when the first ones disagree
# Maxima differ in which variables the factors follow closely, so a start shakes each ln ψ by this
# much. On the UN's death rates, four in ten such starts reach the best maximum.
_SHAKE = 2.0
# Two fits that differ by less than this, ten tolerances and their rounding, are at one maximum.
_DISTINCT, _TOLERANCES, _ROUNDINGS = 0.05, 10, 16
_ROUGH_TOL = _DISTINCT / 2  # what is then left to gain cannot make a maximum distinct


class Maxima(NamedTuple):
    best: Solution  # in NumPy arrays, with the plan's widths
    rivals: tuple[float, ...] = ()  # how far below it the other maxima lie, nearest first


def _shaken(params: Params, seed: int) -> Params:
    """The draws are dealt out by communality, so that the variables' order does not matter."""
    rng, modes = np.random.default_rng(seed), []
    for mode in params.modes:
        psi = mode.uniquenesses
        place = np.argsort(np.argsort(psi / variances(mode), kind="stable"))
        draws = rng.standard_normal(len(place))[place if psi.ndim else 0]
        modes.append(mode._replace(uniquenesses=psi * np.exp(_SHAKE * draws).astype(psi.dtype)))
    return params._replace(modes=tuple(modes))


def _compared(found: list[Solution], tol: float) -> Maxima:
    """The first fit stands unless it is beaten, so that `analyze` and `fit` then agree."""
    sound = [own for own in found if own.fit.status == Status.CONVERGED]
    values = np.array([own.fit.log_likelihood for own in sound])
    room = _DISTINCT + _TOLERANCES * tol + _ROUNDINGS * np.finfo(values.dtype).eps * abs(values[0])
    below = values.max() - values
    levels = np.sort(below)
    return Maxima(
        sound[np.argmax(below <= room)], tuple(levels[1:][np.diff(levels) > room].tolist())
    )


def search_maxima(
    plan: Plan,
    problem: Problem,
    ranks: Sequence[int],
    *,
    first: Solution | None = None,
    only: Solution | None = None,
) -> Maxima:
    """Fit from the usual start, from shaken uniquenesses, and upwards from each lower rank.

    `first` is the usual fit, if it is known. With `only`, that is the one other start.
    """
    problem, tol = with_ranks(plan, problem, ranks), float(problem.controls.tol)
    if only is not None and plan.method == "auto" and not problem.holes:
        problem = problem._replace(use_nudges=False)  # as in `fit`: S alone decides the loadings
    loose: Any = np.maximum(problem.controls.tol, _ROUGH_TOL)
    controls = problem.controls._replace(tol=loose)
    hurried = problem._replace(controls=controls, use_restarts=False, use_nudges=False)

    def run(start: Solution | None, own: Problem = problem) -> Solution:
        return jax.device_get(solve(plan, with_start(plan, own, start)))

    def challenge(start: Solution) -> Solution:
        """Most starts lead back to the usual maximum, which shows long before they arrive."""
        rough = run(start, hurried)
        short = usual.fit.log_likelihood - rough.fit.log_likelihood
        return usual if rough.fit.converged and -tol <= short <= _DISTINCT else run(start)

    def from_shaken(origin: Solution, seed: int) -> Solution:
        return challenge(
            origin._replace(fit=origin.fit._replace(params=_shaken(origin.fit.params, seed)))
        )

    def from_below(axis: int) -> Solution:
        lower = [q - (k == axis) for k, q in enumerate(ranks)]
        return challenge(run(None, with_ranks(plan, problem, lower)))

    def add(function: Callable[[Any], Solution], items: Any) -> Maxima:
        found.extend(side_by_side(function, items, problem.x))
        return _compared(found, tol)

    # On an accelerator the usual fit is a batch too, so that it compiles no program of its own.
    (usual,) = side_by_side(run, [None], problem.x) if first is None else [first]
    if usual.fit.status != Status.CONVERGED or not any(ranks):
        return Maxima(usual)
    found = [usual]
    if only is not None:
        return _compared([usual, challenge(only)], tol)
    add(from_below, [axis for axis, q in enumerate(ranks) if q > 1])
    maxima = add(lambda seed: from_shaken(usual, seed), range(_FIRST_STARTS))
    if not maxima.rivals:
        return maxima
    more = range(_FIRST_STARTS, _FIRST_STARTS + _MORE_STARTS)
    return add(lambda seed: from_shaken(maxima.best, seed), more)


def wants_search(options: dict[str, Any]) -> bool:
    """A user who names the starts has done their own search."""
    return options.get("init") is None and "n_starts" not in options


def _best_maximum(x: Any, ranks: Any, start: Solution | None, options: dict[str, Any]) -> Outcome:
    plan, problem = make_problem(x, ranks, **options)
    wider, padded = with_rounded_ranks(plan, with_rounded_size(problem))
    only = start and with_widths(start, wider.widths)
    with one_blas_thread(), heartbeat("fitting from several starts"):
        found, rivals = search_maxima(wider, padded, plan.widths, only=only)
    best, coefficients = with_widths(found, plan.widths)
    report(best.status, problem, (best.params, x))
    return Outcome(best.params, best.status, best, coefficients, rivals=rivals)


def _extended(
    x: Any, ranks: Any, joint: int, start: Outcome | None, thorough: bool, options: dict[str, Any]
) -> ExtendedFit:
    if start is None or not wants_search(options):
        return fit_extended(x, ranks, joint, **options)
    fits = [fit_extended(x, ranks, joint, **options | {"init": start.fit})]
    if not thorough or not is_concrete(x, options):
        return fits[0]
    fits.append(fit_extended(x, ranks, joint, **options))
    ends: Any = [np.stack([getattr(own, n) for own in fits]) for n in ("status", "log_likelihood")]
    return fits[int(best_index(*ends))]


def maximum_likelihood(
    x: Any,
    ranks: Any,
    *,
    joint: int | None = None,
    start: Outcome | None = None,
    thorough: bool = False,
    **options: Any,
) -> Any:
    """If `thorough`, concrete data are fitted from several starts, or the usual one and `start`."""
    if joint is not None:
        return _extended(x, ranks, joint, start, thorough, options)
    near = None if start is None else Solution(start.fit, start.coefficients)
    if thorough and wants_search(options) and is_concrete(x, options):
        return _best_maximum(x, ranks, near, options)
    if near is not None and wants_search(options):
        options["init"] = near.fit.params if near.coefficients is None else as_result(near)
    if "covariates" in options:
        return fit_regression(x, ranks=ranks, **options)
    return fit(x, ranks, **options)
