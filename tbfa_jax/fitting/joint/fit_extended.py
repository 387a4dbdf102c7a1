"""`fit_extended`, which fits the separable model and then goes on to scales and joint factors.

With scales, the separable fit is of the cells divided by their robust deviations, so that the fit
starts alike however a cell is measured.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.data.inputs import check_count
from tbfa_jax.data.messages import warn
from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.fitting.fit import report_status
from tbfa_jax.fitting.joint.extended_result import ExtendedFit
from tbfa_jax.fitting.joint.moment import columns_for_missing
from tbfa_jax.fitting.joint.program import ExtensionStart, extend
from tbfa_jax.fitting.options import make_problem
from tbfa_jax.model.checks import as_any_params
from tbfa_jax.model.extended import ExtendedParams
from tbfa_jax.model.params import Params, max_rank
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.numerics.tensor import along
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.memory import require_memory
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.runtime.statuses import record_status
from tbfa_jax.runtime.threads import one_blas_thread
from tbfa_jax.runtime.trees import is_concrete
from tbfa_jax.solver.problem import Plan, Problem
from tbfa_jax.solver.result import Status
from tbfa_jax.solver.solve import Solution, solve

# A t with this ν resists a fifth of wild values, and up to four fifths may be tied.
_NU, _ROUNDS = 4, 15
_ROUNDINGS = 100  # of its mean: a cell that varies by less is constant


@compiled(once=True)
def in_cell_units(x: Tensor, weights: Tensor | None) -> tuple[Array, Array]:
    """Return x, (N, d_1, …, d_M), divided by a robust deviation of each cell, and those deviations.

    Each comes from some EM steps for a univariate t. A constant cell gets the geometric mean of the
    others' deviations.
    """
    counts = along(jnp.ones(len(x), x.dtype) if weights is None else weights, 0, x.ndim)
    counts = jnp.where(jnp.isnan(x), 0, counts)
    values = jnp.where(counts > 0, x, 0)

    def mean_and_variance(cell_weights: Array) -> tuple[Array, Array]:
        mean = (cell_weights * values).sum(0) / cell_weights.sum(0)
        return mean, (cell_weights * (values - mean[None]) ** 2).sum(0) / cell_weights.sum(0)

    def reweighted(_: Array, moments: tuple[Array, Array]) -> tuple[Array, Array]:
        mean, variance = moments
        return mean_and_variance(counts / (_NU + (values - mean[None]) ** 2 / variance[None]))

    mean, variance = loops.fori_loop(0, _ROUNDS, reweighted, mean_and_variance(counts))
    units = jnp.sqrt(variance)
    varies = units > _ROUNDINGS * float(jnp.finfo(x.dtype).eps) * jnp.abs(mean)
    n_varying = jnp.maximum(varies.sum(), 1).astype(x.dtype)
    typical = jnp.exp(jnp.log(jnp.where(varies, units, 1)).sum() / n_varying)
    units = jnp.where(varies, units, typical)
    return x / units[None], units


def most_joint(problem: Problem) -> int:
    """Return the most joint factors that these data allow.

    More are not identified, or would fit the residuals of N observations exactly.
    """
    n, *shape = problem.x.shape
    n_regressors = 1 if problem.covariates is None else 1 + problem.covariates.shape[1]
    return max(0, min(max_rank(math.prod(shape), isotropic=False), n - n_regressors - 2))


class SeparableStart(NamedTuple):
    """The separable fit that the extension goes on from."""

    solution: Solution  # for the data divided by `units`
    units: Tensor  # (d_1, …, d_M)


def separable_start(plan: Plan, problem: Problem, scales: bool) -> SeparableStart:
    """Fit the separable model; with scales, to standardised cells, unless there is an `init`.

    The cells' units then cannot choose the maximum.
    """
    if not scales or problem.init is not None:
        return SeparableStart(solve(plan, problem), np.ones(problem.x.shape[1:], problem.x.dtype))
    x, units = in_cell_units(problem.x, problem.weights)
    return SeparableStart(solve(plan, problem._replace(x=x)), units)


def extend_solution(
    plan: Plan,
    problem: Problem,
    separable: SeparableStart,
    joint: int,
    *,
    scales: bool,
    width: int | None = None,
) -> ExtendedFit:
    """Fit `joint` joint factors, going on from a separable fit.

    With `width`, G has that many factors, the spare ones zero. So every `joint` up to `width` runs
    one compiled program.
    """
    if is_concrete(separable):  # on the host, the few operations below compile nothing
        separable = jax.device_get(separable)
    (fit, coefficients), units = separable
    shape, dtype = problem.x.shape[1:], problem.x.dtype
    width = joint if width is None else width
    no_loadings: Tensor = np.zeros((width, *shape), dtype)
    start = ExtensionStart(
        ExtendedParams(fit.params._replace(mean=fit.params.mean * units), units, no_loadings),
        coefficients=None if coefficients is None else coefficients * units[None],
        active=(np.arange(width) < joint).astype(dtype),
        has_joint=np.False_,
    )
    return extend_from(plan, problem, start, fit.status, scales)


def extend_from(
    plan: Plan, problem: Problem, start: ExtensionStart, start_status: Tensor, scales: bool
) -> ExtendedFit:
    """Run the compiled fit from this start, or raise if its moment would not fit in memory."""
    p = start.params.mean.size
    if columns_for_missing(problem.missing_cells) > p:
        require_memory("With missing cells, the second moment", p, p, problem.x.dtype)
    # What only the separable fit uses is left out, so that it causes no further compiling.
    plan = plan._replace(method="auto", n_starts=1)
    problem = Problem(
        problem.x,
        problem.weights,
        problem.missing_cells,
        problem.controls,
        covariates=problem.covariates,
    )
    return extend(plan, bool(scales), problem, start, start_status)


def report_extended(result: ExtendedFit, problem: Problem) -> None:
    """Report the status as `fit` does, but name the cells if their scales are what collapsed."""
    if (
        is_concrete(result.status)
        and result.status == Status.DEGENERATE
        and result.scales_at_floor.any()
    ):
        record_status(result.status)
        cells = np.argwhere(np.asarray(result.scales_at_floor))[:3].tolist()
        warn(
            f"The fit did not converge: DEGENERATE. Cells such as {cells} are constant, mostly "
            "tied, or exact functions of others, so their scales go to zero. Pass scales=False."
        )
    else:
        report_status(result.status, problem)


def _start_from_init(
    params: ExtendedParams, coefficients: Tensor | None, joint: int, problem: Problem
) -> ExtensionStart:
    """Return the user's start in the data's float type. Coefficients that do not suit become 0."""
    if len(params.joint) != joint:
        raise ValueError(f"init has {len(params.joint)} joint factors, not {joint}.")
    assert problem.init is not None
    dtype = problem.x.dtype
    if problem.covariates is None:
        coefficients = None
    else:
        shape = (problem.covariates.shape[1], *params.mean.shape)
        if coefficients is None or coefficients.shape != shape:
            coefficients = np.zeros(shape, dtype)
    params = params._replace(separable=problem.init)  # which is checked, and has any fixed ν
    params, coefficients = jax.tree.map(lambda leaf: leaf.astype(dtype), (params, coefficients))
    return ExtensionStart(params, coefficients, active=np.ones(joint, dtype), has_joint=np.True_)


@pairs_with_x
def fit_extended(
    x: ArrayLike,
    ranks: int | Sequence[int],
    joint: int,
    *,
    scales: bool = True,
    covariates: ArrayLike | None = None,
    init: Params | ExtendedParams | ExtendedFit | None = None,
    **fit_options: Any,
) -> ExtendedFit:
    """Fit X = W + D∘E + Σ_j f_j G_j: the paper's residual E, a scale per cell and joint factors.

    It is tBFA for `joint=0, scales=False`, and tFA of the flattened data at ranks 0. It goes on in
    three ways from `fit`, of standardised cells if there are scales, and keeps the best. So a
    cell's unit does not matter. No step lowers the likelihood. It works under `jit` and `vmap`, and
    is not differentiable. With many missing cells it forms a p × p matrix.

    The scatter is identified, and G up to a rotation. Scales of a whole row or column could go into
    its mode, and are reported there. So with scales a mode adds only its correlations to the count
    of parameters: dq − q(q − 1)/2, beside p scales and pk − k(k − 1)/2 joint loadings.

    Args:
        x: Shape (N, d_1, …, d_M), with NaN for missing cells.
        ranks: Those of the modes, as in `fit`.
        joint: k, the number of joint factors.
        scales: Whether each cell has a scale of its own.
        covariates: Shape (N, c), as in `fit_regression`.
        init: `Params` for the separable fit to start from; or `ExtendedParams`, or an earlier
            result, as the one start of this fit.
        **fit_options: Those of `fit`.

    Example:
        >>> extended = tbfa.fit_extended(x, (2, 1), 1)
        >>> extended.params.joint.shape, bool(extended.log_likelihood > result.log_likelihood)
        ((1, 6, 5), True)
    """
    joint = check_count(joint, "joint", 0)
    init_coefficients, extended_init = None, None
    if isinstance(init, ExtendedFit):
        init_coefficients = init.coefficients
        init = init.params
    if isinstance(init, ExtendedParams):
        extended_init = as_any_params(init)
        init = extended_init.separable
    plan, problem = make_problem(x, ranks, covariates=covariates, init=init, **fit_options)
    most = most_joint(problem)
    if joint > most:
        raise ValueError(f"These data allow at most {most} joint factors, not {joint}.")
    with one_blas_thread(), heartbeat("fitting", show=is_concrete(problem)):
        if extended_init is None:
            separable = separable_start(plan, problem, scales)
            result = extend_solution(plan, problem, separable, joint, scales=scales)
        else:
            start = _start_from_init(extended_init, init_coefficients, joint, problem)
            result = extend_from(plan, problem, start, np.int32(Status.CONVERGED), scales)
        report_extended(result, problem)
    return result
