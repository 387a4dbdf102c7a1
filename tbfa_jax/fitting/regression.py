"""`fit_regression`, in which every cell's mean is linear in covariates that all cells share.

`null_fit` leaves one covariate out, for the test that it affects no cell.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.data.design import as_covariates
from tbfa_jax.data.inputs import as_floats
from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.fitting.fit import report_status
from tbfa_jax.fitting.joint.fit_extended import extend_solution, separable_start
from tbfa_jax.fitting.options import make_problem
from tbfa_jax.model.density import less_covariates
from tbfa_jax.model.extended import AnyParams
from tbfa_jax.model.params import Params
from tbfa_jax.pickling import stored
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.runtime.threads import one_blas_thread
from tbfa_jax.runtime.trees import exportable, is_concrete
from tbfa_jax.solver.result import Fit, Status
from tbfa_jax.solver.solve import Solution, solve


@stored
@exportable
class RegressionFit(NamedTuple):
    """The outcome of `fit_regression`.

    Attributes:
        params: The estimates. Their mean is the intercept.
        coefficients: One array of the cells' slopes for each covariate, (k, d_1, …, d_M).
        status: A `Status`, as an integer array.
        fit: The same estimates as a `Fit`, whose `n_parameters` counts the coefficients.
    """

    params: Params
    coefficients: Array
    status: Array
    fit: Fit

    @property
    def log_likelihood(self) -> Array:
        """The log-likelihood of these estimates, constants included."""
        return self.fit.log_likelihood

    @property
    def bic(self) -> Array:
        """−2 log_likelihood + n_parameters · ln n_obs, where the coefficients count."""
        return self.fit.bic

    @property
    def aic(self) -> Array:
        """−2 log_likelihood + 2 n_parameters, where the coefficients count."""
        return self.fit.aic

    @property
    def converged(self) -> Array:
        """Whether the status is `CONVERGED`."""
        return self.fit.converged

    @pairs_with_x
    def residuals(self, x: ArrayLike, covariates: ArrayLike) -> Array:
        """Return x − Σ_j z_j B_j, (N, d_1, …, d_M), for the covariates z, (N, k).

        The intercept stays in, so `params` is the model of the result.
        """
        sample = as_floats(x)
        k, *shape = self.coefficients.shape
        z = as_covariates(covariates, len(sample), sample.dtype)
        if (z.shape[1], *sample.shape[1:]) != (k, *shape):
            raise ValueError(
                f"The fit is of observations of shape {tuple(shape)} on {k} covariates, not of "
                f"{sample.shape[1:]} on {z.shape[1]}."
            )
        return less_covariates(sample, z, self.coefficients)


def as_result(solution: Solution) -> Fit | RegressionFit:
    """Return the solver's solution as a `Fit`, or as a `RegressionFit` if it has coefficients."""
    fit, coefficients = solution
    return fit if coefficients is None else RegressionFit(fit.params, coefficients, fit.status, fit)


@pairs_with_x
def fit_regression(
    x: ArrayLike,
    covariates: ArrayLike,
    ranks: int | Sequence[int],
    *,
    names: Sequence[str] | None = None,
    **fit_options: Any,
) -> RegressionFit:
    """Fit the model in which observation n has the mean W + Σ_j z_nj B_j.

    All cells share the covariates, so each iteration's B is least squares with the robust weights,
    whatever the scatter. It works under `jit` and `vmap`, and is not differentiable.

    Args:
        x: Shape (N, d_1, …, d_M), with NaN for missing cells.
        covariates: z, of shape (N, k) or (N,), without a column for the intercept.
        ranks: As in `fit`.
        names: Of the k covariates, for the error that collinear ones raise.
        **fit_options: Those of `fit`. `init` may be an earlier `RegressionFit`.

    Example:
        >>> t = jnp.linspace(-1, 1, len(x))
        >>> trend = tbfa.fit_regression(x + 3 * t[:, None, None], t, (2, 1))
        >>> trend.coefficients.shape, round(float(trend.coefficients.mean()))
        ((1, 6, 5), 3)
    """
    if covariates is None:
        raise ValueError("fit_regression needs covariates. Without any, use fit.")
    init, init_coefficients = fit_options.get("init"), None
    if isinstance(init, RegressionFit):
        fit_options["init"], init_coefficients = init.params, init.coefficients
    plan, problem = make_problem(x, ranks, covariates=covariates, names=names, **fit_options)
    assert problem.covariates is not None
    if init_coefficients is not None:
        shape = (problem.covariates.shape[1], *problem.x.shape[1:])
        if init_coefficients.shape != shape:
            raise ValueError(
                f"init has coefficients of shape {init_coefficients.shape}, not {shape}."
            )
        problem = problem._replace(init_coefficients=init_coefficients.astype(problem.x.dtype))
    with one_blas_thread(), heartbeat("fitting", show=is_concrete(problem)):
        result = as_result(solve(plan, problem))
        assert isinstance(result, RegressionFit)
        report_status(result.status, problem, (result.params, x))
    return result


def null_fit(
    x: np.ndarray,
    others: np.ndarray,
    ranks: Sequence[int],
    joint: int | None = None,
    **options: Any,
) -> tuple[AnyParams, np.ndarray] | None:
    """Fit x on the covariates `others`, (N, k ≥ 0), which leave out the one under test.

    Return the estimates and x less the others' part, or None if the fit fails. It starts cold, so
    that it knows nothing of the covariate that was left out. The test's level needs no more than
    that, so a Gaussian fit stands in for one whose mean collapses.
    """
    covariates = others if others.shape[1] else None
    for nu in (options.pop("nu", None), np.inf):
        plan, problem = make_problem(x, ranks, covariates=covariates, nu=nu, **options)
        with one_blas_thread(), heartbeat("fitting without a covariate"):
            if joint is None:
                fit, coefficients = jax.device_get(solve(plan, problem))
            else:
                start = separable_start(plan, problem, scales=True)
                fit = jax.device_get(extend_solution(plan, problem, start, joint, scales=True))
                coefficients = fit.coefficients
        if fit.status in (Status.CONVERGED, Status.MAX_ITER):
            explained = 0 if coefficients is None else np.tensordot(others, coefficients, 1)
            return fit.params, (x - explained).astype(x.dtype)
    return None
