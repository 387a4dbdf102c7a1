"""Round the size of a sample and the ranks up, so that near ones share a compiled program."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from tbfa_jax.data.inputs import is_readable
from tbfa_jax.fitting.options import with_ranks
from tbfa_jax.model.missing import find_holes
from tbfa_jax.model.params import Mode, max_rank
from tbfa_jax.model.slices import find_slices
from tbfa_jax.runtime.placement import CPU, path_for, shareable
from tbfa_jax.solver.mode.long import is_long
from tbfa_jax.solver.problem import Plan, Problem
from tbfa_jax.solver.solve import Solution

# A pass over the first number of cells costs less than an iteration's own overhead. Beyond the
# second, a fit outlasts the compiling that padding might save.
_FREE_CELLS, _MOST_PADDED_CELLS = 2**14, 2**20
_MOST_PADDED_ON_ACCELERATOR = 2**26  # there fits are shorter, and compiling is longer
_RANK_STEP = 4  # most analyses have no more factors, and spare columns cost a short mode little


def _is_small(problem: Problem) -> bool:
    x = problem.x
    if not is_readable(problem):
        return False
    return x.size <= (_MOST_PADDED_CELLS if path_for(x) == CPU else _MOST_PADDED_ON_ACCELERATOR)


def with_rounded_size(problem: Problem) -> Problem:
    """Pad a small concrete sample with weightless observations, so near sizes share a program."""
    x, (n, *shape) = problem.x, problem.x.shape
    p = math.prod(shape)
    if not _is_small(problem):
        return problem
    # Powers of two: at least an eighth to a sixteenth of N, and up to half while that costs little.
    cheap = 2 ** max(0, (_FREE_CELLS // p).bit_length() - 1)
    extra = -n % max(2 ** n.bit_length() // 16, min(cheap, 2 ** n.bit_length() // 4), 1)
    weights: Any = np.ones(n, x.dtype) if problem.weights is None else np.asarray(problem.weights)
    if not extra:
        return problem._replace(weights=weights)
    values: Any = shareable((n + extra, *shape), x.dtype)
    values[:n] = np.asarray(x)
    values[n:] = np.where(np.isnan(values[n - 1]), 0, values[n - 1])
    z: Any = problem.covariates
    return problem._replace(
        covariates=z if z is None else np.pad(z, ((0, extra), (0, 0)), "edge"),  # type: ignore[arg-type]
        x=jax.device_put(values, x.sharding) if x.committed else values,
        weights=np.concatenate([weights, np.zeros(extra, x.dtype)]),  # type: ignore[arg-type]
        holes=find_holes(values, p, None) if problem.holes else (),
        slices=problem.slices and find_slices(np.isnan(values)),
    )


def with_rounded_ranks(plan: Plan, problem: Problem) -> tuple[Plan, Problem]:
    """Give the short modes of a small concrete sample spare columns, which are masked."""

    def width(d: int, q: int, isotropic: bool) -> int:
        zeros: Any = np.zeros((d, q))
        return (
            q if is_long(Mode(zeros, zeros)) else min(q + -q % _RANK_STEP, max_rank(d, isotropic))
        )

    if plan.method != "auto" or not _is_small(problem):
        return plan, problem
    wider = plan._replace(
        widths=tuple(map(width, problem.x.shape[1:], plan.widths, plan.isotropic))
    )
    return wider, with_ranks(wider, problem, plan.widths)


def with_widths(solution: Solution, widths: Sequence[int]) -> Solution:
    """The solution, in NumPy arrays, with its spare columns cut off or added."""
    fit, modes = solution.fit, []
    for (loadings, psi), q in zip(fit.params.modes, widths, strict=True):
        own: Any = np.pad(np.asarray(loadings), ((0, 0), (0, q)))[:, :q].copy()
        modes.append(Mode(own, psi))
    return solution._replace(fit=fit._replace(params=fit.params._replace(modes=tuple(modes))))
