"""Maximum likelihood as an estimator: `fit`, `fit_regression` or `fit_extended`."""

from typing import Any

import numpy as np

from tbfa_jax.estimation.extension.fit import fit_extended
from tbfa_jax.estimation.extension.result import ExtendedFit
from tbfa_jax.estimation.fit import fit, report
from tbfa_jax.estimation.maxima import search_maxima
from tbfa_jax.estimation.options import make_problem
from tbfa_jax.estimation.outcome import Outcome
from tbfa_jax.estimation.padding import with_rounded_ranks, with_rounded_size, with_widths
from tbfa_jax.estimation.regression import as_result, fit_regression
from tbfa_jax.runtime.blas import one_blas_thread
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.runtime.trees import is_concrete
from tbfa_jax.solver.result import best_index
from tbfa_jax.solver.solve import Solution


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
