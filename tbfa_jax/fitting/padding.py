"""Round the size of a sample and the ranks up, so that similar fits share a compiled program.

JAX compiles anew for every shape, which takes longer than a small fit. The added observations have
weight zero and the added columns of the loadings are masked, so the estimates do not change.
"""

import math
from collections.abc import Sequence

import jax
import numpy as np

from tbfa_jax.data.inputs import is_readable
from tbfa_jax.fitting.options import with_ranks
from tbfa_jax.model.missing import find_missing_cells
from tbfa_jax.model.params import Mode, max_rank
from tbfa_jax.model.slices import find_slices
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.runtime.placement import CPU, path_for, shareable
from tbfa_jax.solver.mode.long import is_long
from tbfa_jax.solver.problem import Plan, Problem
from tbfa_jax.solver.solve import Solution

_FREE_CELLS = 2**14  # a pass over this many costs less than an iteration's own overhead
_MOST_PADDED_CELLS = 2**20  # beyond this, a fit outlasts the compiling that padding might save
_MOST_PADDED_ON_ACCELERATOR = 2**26  # there fits are shorter, and compiling is longer
_RANK_STEP = 4  # most analyses have no more factors, and spare columns cost a short mode little


def _is_worth_padding(problem: Problem) -> bool:
    """Return whether the sample is small, and can be read on the host."""
    if not is_readable(problem):
        return False
    most = _MOST_PADDED_CELLS if path_for(problem.x) == CPU else _MOST_PADDED_ON_ACCELERATOR
    return problem.x.size <= most


def _size_step(n: int, p: int) -> int:
    """Return the power of two to whose next multiple N observations of p cells are rounded.

    It is a sixteenth to an eighth of N, or up to half of N while that adds few cells.
    """
    next_power = 2 ** n.bit_length()
    free_observations = 2 ** max(0, (_FREE_CELLS // p).bit_length() - 1)
    return max(next_power // 16, min(free_observations, next_power // 4), 1)


def with_rounded_size(problem: Problem) -> Problem:
    """Return the problem with observations of weight zero added, if it is small and concrete."""
    if not _is_worth_padding(problem):
        return problem
    x = problem.x
    n, *shape = x.shape
    p = math.prod(shape)
    extra = -n % _size_step(n, p)
    # Even a sample that needs no padding gets weights, or it would not share the others' program.
    weights: Tensor = (
        np.ones(n, x.dtype) if problem.weights is None else np.asarray(problem.weights)
    )
    if not extra:
        return problem._replace(weights=weights)

    values: Tensor = shareable((n + extra, *shape), x.dtype)
    values[:n] = np.asarray(x)
    values[n:] = np.where(np.isnan(values[n - 1]), 0, values[n - 1])
    weights = np.concatenate([weights, np.zeros(extra, x.dtype)])
    covariates: Tensor = problem.covariates
    if covariates is not None:
        covariates = np.pad(covariates, ((0, extra), (0, 0)), "edge")
    return problem._replace(
        covariates=covariates,
        x=jax.device_put(values, x.sharding) if x.committed else values,
        weights=weights,
        missing_cells=find_missing_cells(values, p, None) if problem.missing_cells else (),
        slices=None if problem.slices is None else find_slices(np.isnan(values)),
    )


def _rounded_rank(d: int, q: int, isotropic: bool) -> int:
    """Return the columns to give a mode of d variables and q factors. A long mode gets no more."""
    zeros: Tensor = np.zeros((d, q))
    if is_long(Mode(zeros, zeros)):
        return q
    return min(math.ceil(q / _RANK_STEP) * _RANK_STEP, max_rank(d, isotropic))


def with_rounded_ranks(plan: Plan, problem: Problem) -> tuple[Plan, Problem]:
    """Give the short modes of a small concrete sample spare columns, which are masked."""
    if plan.method != "auto" or not _is_worth_padding(problem):
        return plan, problem
    widths = tuple(map(_rounded_rank, problem.x.shape[1:], plan.widths, plan.isotropic))
    wider = plan._replace(widths=widths)
    return wider, with_ranks(wider, problem, plan.widths)


def with_widths(solution: Solution, widths: Sequence[int]) -> Solution:
    """Return the solution with each mode's loadings cut, or filled with zeros, to these widths."""
    fit = solution.fit
    modes = []
    for (loadings, psi), q in zip(fit.params.modes, widths, strict=True):
        resized: Tensor = np.pad(np.asarray(loadings), ((0, 0), (0, q)))[:, :q].copy()
        modes.append(Mode(resized, psi))
    return solution._replace(fit=fit._replace(params=fit.params._replace(modes=tuple(modes))))
