"""The fit without a covariate, from which its joint test starts."""

from typing import Any

import jax
import numpy as np

from tbfa_jax.estimation.extension.fit import extend_solution, separable_start
from tbfa_jax.estimation.options import make_problem
from tbfa_jax.model.extended import AnyParams
from tbfa_jax.runtime.blas import one_blas_thread
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.solver.result import Status
from tbfa_jax.solver.solve import solve


def null_fit(
    x: np.ndarray, others: np.ndarray, ranks: Any, joint: int | None = None, **options: Any
) -> tuple[AnyParams, np.ndarray] | None:
    """The estimates given the `others`, (N, k ≥ 0), and x less their part; None if the fit fails.

    It starts cold, so that it knows nothing of the covariate that was left out. The test's level
    needs no more than that, so a Gaussian fit stands in for one whose mean collapses.
    """
    covariates = others if others.shape[1] else None
    for nu in (options.pop("nu", None), np.inf):
        plan, problem = make_problem(x, ranks, covariates=covariates, nu=nu, **options)
        with one_blas_thread(), heartbeat("fitting without a covariate"):
            if joint is None:
                found: Any = solve(plan, problem)
            else:
                start = separable_start(plan, problem, scales=True)
                extended = extend_solution(plan, problem, start, joint, scales=True)
                found = extended, extended.coefficients
            fit, coefficients = jax.device_get(found)
        if fit.status in (Status.CONVERGED, Status.MAX_ITER):
            explained = 0 if coefficients is None else np.tensordot(others, coefficients, 1)
            return fit.params, (x - explained).astype(x.dtype)
    return None
