"""Fit the model of given estimates again, as each fold of a cross-validation does."""

from typing import Any

import numpy as np

from tbfa_jax.estimation.extension.fit import extend_from
from tbfa_jax.estimation.extension.program import Start
from tbfa_jax.estimation.folds import Refit
from tbfa_jax.estimation.options import with_start
from tbfa_jax.model.extended import AnyParams, ExtendedParams, separable_of
from tbfa_jax.solver.problem import Plan, Problem
from tbfa_jax.solver.result import Status
from tbfa_jax.solver.solve import Solution, blank_solution, solve


def refitter(plan: Plan, params: AnyParams, coefficients: Any) -> Refit:
    """Fits of the same model, from these estimates. A factor without loadings stays out of them."""
    active: Any = tuple(np.asarray(own.loadings).any(0) for own in separable_of(params).modes)

    def refit(problem: Problem) -> tuple[Any, Any, Any]:
        problem = problem._replace(controls=problem.controls._replace(active=active))
        if isinstance(params, ExtendedParams):
            used = np.asarray(params.joint).reshape(-1, params.mean.size).any(1)
            flags: Any = used.astype(problem.x.dtype), np.True_
            scales = not np.allclose(params.scales, 1)
            start = Start(params, coefficients, *flags)
            found = extend_from(plan, problem, start, np.int32(Status.CONVERGED), scales)
            return found.params, found.coefficients, found.status
        warm = Solution(blank_solution(plan, problem).fit._replace(params=params), coefficients)
        fit, slopes = solve(plan, with_start(plan, problem, warm))
        return fit.params, slopes, fit.status

    return refit
