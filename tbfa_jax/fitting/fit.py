"""`fit`, the package's main entry, and the report of how a fit ended."""

import math
from collections.abc import Sequence

from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.data.inputs import is_readable
from tbfa_jax.data.messages import warn
from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.fitting.data_checks import collapse_on_ties
from tbfa_jax.fitting.options import make_problem
from tbfa_jax.fitting.padding import with_rounded_size
from tbfa_jax.model.params import Params
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.runtime.statuses import record_status
from tbfa_jax.runtime.threads import one_blas_thread
from tbfa_jax.runtime.trees import is_concrete
from tbfa_jax.solver.implicit import differentiable_solve
from tbfa_jax.solver.problem import Problem
from tbfa_jax.solver.result import Fit, Status


def _advice_on_collapse(problem: Problem, fitted: tuple[Params, ArrayLike] | None) -> str:
    """Return what to tell the user of a DEGENERATE fit: its cause if known, or else what to try."""
    advice = None
    if fitted is not None and is_readable(*fitted):
        advice = collapse_on_ties(*fitted)
    if advice is None:
        n = len(problem.x) if problem.weights is None else float(problem.weights.sum())
        least_nu = math.prod(problem.x.shape[1:]) / max(n - 1, 1)
        advice = f"{Status.DEGENERATE.advice} Here p/(N − 1) = {least_nu:.4g}."
    if problem.x.shape[-1] > len(problem.x):
        advice += " If the observations are on the last axis, use io.read(x, obs_axis=-1)."
    return advice


def report_status(
    status: Array, problem: Problem, fitted: tuple[Params, ArrayLike] | None = None
) -> None:
    """Record a fit's status and, outside transforms, turn a bad one into an error or a warning.

    `fitted` holds the estimates and the data as the user gave them, with any labels. With it, the
    warning can name the variable that collapsed.
    """
    record_status(status)
    if not is_concrete(status):
        return
    ending = Status(int(status))
    if ending == Status.CONVERGED:
        return
    if ending == Status.INVALID_INPUT:
        raise ValueError(
            f"{ending.advice} Sharded data and values whose squares underflow have no index."
        )
    advice = _advice_on_collapse(problem, fitted) if ending == Status.DEGENERATE else ending.advice
    warn(f"The fit did not converge: {ending.name}. {advice}")


@pairs_with_x
def fit(
    x: ArrayLike,
    ranks: int | Sequence[int],
    *,
    nu: float | Array | None = None,
    method: str = "auto",
    init: Params | None = None,
    weights: ArrayLike | None = None,
    n_starts: int = 1,
    key: Array | None = None,
    tol: float | Array | None = None,
    max_iter: int = 1000,
    min_uniqueness: float | Array | None = None,
    isotropic: bool | Sequence[bool] = False,
    max_missing: int | None = None,
) -> Fit:
    """Maximise Σ_n w_n `log_prob(params, x_n)`: FA, tFA, BFA, tBFA or their tensor form.

    It works under `jit` and `vmap`, where failures come back in `status`. With concrete arrays,
    bad input raises `ValueError` and a fit that did not converge warns. The estimates and the
    log-likelihood can be differentiated with respect to `x`, `weights` and a fixed `nu`; where
    the fit did not converge, those derivatives are NaN.

    Args:
        x: Shape (N, d_1, …, d_M), with NaN for missing cells. Its float type is the result's.
        ranks: The number of factors in each mode; an int for vectors.
        nu: None estimates ν. A number fixes it, and `inf` is the Gaussian model.
        method: "auto", or the paper's "ecme", "px-ecme", "aecm" or "px-aecm".
        init: Parameters to start from, in place of the robust deterministic start.
        weights: Shape (N,). How often each observation counts.
        n_starts: Keep the best of the usual start and `n_starts - 1` random ones.
        key: For the random starts. The default is a fixed key.
        tol: Stop when the log-likelihood is estimated to be this close to its maximum.
            The default is 1e-4, and 0 runs on until rounding errors take over.
        max_iter: The most steps to take.
        min_uniqueness: The floor on a uniqueness, as a fraction of its variable's scatter.
            The default is 1e-8 in float64 and 1e-4 in float32.
        isotropic: Whether a mode has one uniqueness for all its variables; a bool or one per mode.
        max_missing: The most NaN cells in one observation. Needed only when x is traced.

    Example:
        >>> result = tbfa.fit(x, ranks=(2, 1))
        >>> result.params.modes[0].loadings.shape
        (6, 2)
        >>> jax.vmap(lambda x: tbfa.fit(x, (2, 1)))(x.reshape(2, 100, 6, 5)).bic.shape
        (2,)
    """
    plan, problem = make_problem(
        x,
        ranks,
        nu=nu,
        method=method,
        init=init,
        weights=weights,
        n_starts=n_starts,
        key=key,
        tol=tol,
        max_iter=max_iter,
        min_uniqueness=min_uniqueness,
        isotropic=isotropic,
        max_missing=max_missing,
    )
    with one_blas_thread(), heartbeat("fitting", show=is_concrete(problem)):
        result = differentiable_solve(plan, with_rounded_size(problem))
        report_status(result.status, problem, (result.params, x))
    return result
