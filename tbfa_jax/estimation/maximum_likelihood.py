"""Maximum likelihood as an estimator: `fit` or `fit_regression`, and the search for maxima."""

from typing import Any

from tbfa_jax.estimation.fit import fit, report
from tbfa_jax.estimation.maxima import search_maxima
from tbfa_jax.estimation.options import make_problem
from tbfa_jax.estimation.outcome import Outcome
from tbfa_jax.estimation.regression import as_result, fit_regression
from tbfa_jax.runtime.blas import one_blas_thread
from tbfa_jax.runtime.host import heartbeat
from tbfa_jax.runtime.trees import is_concrete
from tbfa_jax.solver.solve import Solution


def wants_search(options: dict[str, Any]) -> bool:
    """A user who names the starts has done their own search."""
    return options.get("init") is None and "n_starts" not in options


def _best_maximum(x: Any, ranks: Any, start: Solution | None, options: dict[str, Any]) -> Outcome:
    plan, problem = make_problem(x, ranks, **options)
    with one_blas_thread(), heartbeat("fitting from several starts"):
        (best, coefficients), rivals = search_maxima(plan, problem, plan.widths, only=start)
    report(best.status, problem, (best.params, x))
    return Outcome(best.params, best.status, best, coefficients, rivals=rivals)


def maximum_likelihood(
    x: Any, ranks: Any, *, start: Outcome | None = None, thorough: bool = False, **options: Any
) -> Any:
    """If `thorough`, concrete data are fitted from several starts, or the usual one and `start`."""
    near = None if start is None else Solution(start.fit, start.coefficients)
    if thorough and wants_search(options) and is_concrete(x, options):
        return _best_maximum(x, ranks, near, options)
    if near is not None and wants_search(options):
        options["init"] = near.fit.params if near.coefficients is None else as_result(near)
    if "covariates" in options:
        return fit_regression(x, ranks=ranks, **options)
    return fit(x, ranks, **options)
