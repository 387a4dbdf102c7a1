"""`fit_extended`.

Each cell's unit, so that a fit with scales starts alike however a cell is measured.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.data.inputs import check_count
from tbfa_jax.data.messages import warn
from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.fitting.fit import report
from tbfa_jax.fitting.joint.extended_result import ExtendedFit
from tbfa_jax.fitting.joint.moment import hole_columns
from tbfa_jax.fitting.joint.program import Start, extend
from tbfa_jax.fitting.options import make_problem
from tbfa_jax.model.checks import as_any_params
from tbfa_jax.model.extended import ExtendedParams
from tbfa_jax.model.params import max_rank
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
    """Return x, (N, d_1, …, d_M), divided by a robust deviation of each cell, and those."""
    counts = along(jnp.ones(len(x), x.dtype) if weights is None else weights, 0, x.ndim)
    counts = jnp.where(jnp.isnan(x), 0, counts)
    values = jnp.where(counts > 0, x, 0)

    def moments(weights: Array) -> tuple[Array, Array]:
        mean = (weights * values).sum(0) / weights.sum(0)
        return mean, (weights * (values - mean[None]) ** 2).sum(0) / weights.sum(0)

    def reweighted(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        mean, variance = last
        return moments(counts / (_NU + (values - mean[None]) ** 2 / variance[None]))

    mean, variance = loops.fori_loop(0, _ROUNDS, reweighted, moments(counts))
    units = jnp.sqrt(variance)
    varies = units > _ROUNDINGS * float(jnp.finfo(x.dtype).eps) * jnp.abs(mean)
    typical = jnp.exp(jnp.log(jnp.where(varies, units, 1)).sum() / jnp.maximum(varies.sum(), 1))
    units = jnp.where(varies, units, typical)
    return x / units[None], units


def most_joint(problem: Problem) -> int:
    """More factors are not identified, or would fit the residuals of N observations exactly."""
    n, *shape = problem.x.shape
    columns = 1 if problem.covariates is None else 1 + problem.covariates.shape[1]
    return max(0, min(max_rank(math.prod(shape), isotropic=False), n - columns - 2))


class SeparableStart(NamedTuple):
    """The separable fit that the extension goes on from."""

    solution: Solution  # of the data over `units`
    units: Array  # (d_1, …, d_M)


def separable_start(plan: Plan, problem: Problem, scales: bool) -> SeparableStart:
    """With scales, fit standardised cells, so that their units do not choose the maximum."""
    if not scales or problem.init is not None:
        ones: Any = np.ones(problem.x.shape[1:], problem.x.dtype)
        return SeparableStart(solve(plan, problem), ones)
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
    """Go on from a separable fit. Every `joint` up to `width` runs one program."""
    (fit, coefficients), units = jax.device_get(separable) if is_concrete(separable) else separable
    shape, dtype, width = problem.x.shape[1:], problem.x.dtype, joint if width is None else width
    no_loadings: Any = np.zeros((width, *shape), dtype)
    flags: Any = (np.arange(width) < joint).astype(dtype), np.False_
    params = ExtendedParams(fit.params._replace(mean=fit.params.mean * units), units, no_loadings)
    slopes = None if coefficients is None else coefficients * units[None]
    return extend_from(plan, problem, Start(params, slopes, *flags), fit.status, scales)


def extend_from(
    plan: Plan, problem: Problem, start: Start, status: Any, scales: bool
) -> ExtendedFit:
    if hole_columns(problem.holes) > (p := start.params.mean.size):
        require_memory("With holes, the second moment", p, p, problem.x.dtype)
    plain = Problem(
        problem.x, problem.weights, problem.holes, problem.controls, covariates=problem.covariates
    )
    return extend(plan._replace(method="auto", n_starts=1), bool(scales), plain, start, status)


def report_extended(result: ExtendedFit, problem: Problem) -> None:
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
        report(result.status, problem)


@pairs_with_x
def fit_extended(
    x: Any,
    ranks: int | Sequence[int],
    joint: int,
    *,
    scales: bool = True,
    covariates: Any = None,
    init: Any = None,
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
    joint, slopes = check_count(joint, "joint", 0), None
    if isinstance(init, ExtendedFit):
        init, slopes = init.params, init.coefficients
    given = as_any_params(init) if isinstance(init, ExtendedParams) else None
    plan, problem = make_problem(
        x,
        ranks,
        covariates=covariates,
        init=init if given is None else given.separable,
        **fit_options,
    )
    if joint > (most := most_joint(problem)):
        raise ValueError(f"These data allow at most {most} joint factors, not {joint}.")
    with one_blas_thread(), heartbeat("fitting", show=is_concrete(problem)):
        if given is None:
            separable = separable_start(plan, problem, scales)
            result = extend_solution(plan, problem, separable, joint, scales=scales)
        else:
            result = extend_from(
                plan, problem, _given_start(given, slopes, joint, problem), np.int32(0), scales
            )
        report_extended(result, problem)
    return result


def _given_start(params: ExtendedParams, slopes: Any, joint: int, problem: Problem) -> Start:
    if len(params.joint) != joint:
        raise ValueError(f"init has {len(params.joint)} joint factors, not {joint}.")
    assert problem.init is not None
    dtype, shape = (
        problem.x.dtype,
        None if problem.covariates is None else (problem.covariates.shape[1], *params.mean.shape),
    )
    if shape is None or slopes is None or slopes.shape != shape:
        slopes = shape and np.zeros(shape, dtype)
    flags: Any = np.ones(joint, dtype), np.True_
    params, slopes = jax.tree.map(
        lambda a: a.astype(dtype), (params._replace(separable=problem.init), slopes)
    )
    return Start(params, slopes, *flags)
