"""`select_ranks`: the choice of ranks as one program, for `jit`, `vmap` and experiments."""

import functools
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.data.inputs import check_choice
from tbfa_jax.data.messages import Names
from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.fitting.fit import report_status
from tbfa_jax.fitting.options import as_isotropic, as_sample, make_problem
from tbfa_jax.fitting.selection import as_ranges, largest_ranks
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.pickling import stored
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import lane_by_lane
from tbfa_jax.runtime.threads import one_blas_thread
from tbfa_jax.runtime.trees import choose, exportable
from tbfa_jax.solver.problem import Plan, Problem
from tbfa_jax.solver.result import Fit, is_sound
from tbfa_jax.solver.solve import blank_solution, solve


@stored
@exportable
class RankChoice(NamedTuple):
    """The result of `select_ranks`.

    Attributes:
        ranks: The winner, (M,).
        fit: Its fit. The loadings have the largest candidate's columns, the spare ones zero.
        candidates: Every combination of ranks, (K, M).
        criteria: The criterion of each, (K,); infinite where the fit is not sound.
    """

    ranks: Array
    fit: Fit
    candidates: Array
    criteria: Array


class _Leader(NamedTuple):
    """The best candidate so far."""

    fit: Fit
    ranks: Array
    score: Array  # its criterion, or NaN before the first candidate


def _scan_candidates(plan: Plan, criterion: str, problem: Problem, candidates: Array) -> RankChoice:
    """Fit the candidates, (K, M), in turn, each with the columns beyond its ranks masked."""

    def attempt(leader: _Leader, ranks: Array) -> tuple[_Leader, Array]:
        active = tuple(
            jnp.arange(width, dtype=q.dtype) < q
            for width, q in zip(plan.widths, ranks, strict=True)
        )
        fit = solve(plan, problem._replace(controls=problem.controls._replace(active=active))).fit
        score = jnp.where(is_sound(fit.status), getattr(fit, criterion), jnp.inf)
        takes_lead = ~(score >= leader.score)  # unlike <, this holds against the first NaN
        return choose(takes_lead, _Leader(fit, ranks, score), leader), score

    nobody = _Leader(
        blank_solution(plan, problem).fit, candidates[0], jnp.array(jnp.nan, problem.x.dtype)
    )
    winner, criteria = loops.scan(attempt, nobody, candidates)
    return RankChoice(winner.ranks, winner.fit, candidates, criteria)


@compiled("plan", "criterion")
def _select_ranks(plan: Plan, criterion: str, problem: Problem, candidates: Tensor) -> RankChoice:
    return lane_by_lane(functools.partial(_scan_candidates, plan, criterion))(problem, candidates)


@pairs_with_x
def select_ranks(
    x: ArrayLike,
    candidates: int | Iterable[int | Iterable[int]] | None = None,
    *,
    criterion: str = "bic",
    **fit_options: Any,
) -> RankChoice:
    """`select` on a whole grid, with shapes that do not depend on x, so that it can be traced.

    Each candidate is fitted from the usual start alone, whereas `select` fits one again that ends
    below a smaller one. The arguments are those of `select`, without `search`, sampling weights
    and cross-validation.

    Example:
        >>> tbfa.select_ranks(x, [range(1, 4), range(1, 3)]).ranks.tolist()
        [2, 1]
    """
    if criterion == "cv":
        raise ValueError("select_ranks does not offer criterion='cv'. Use select, outside jit.")
    check_choice(criterion, "criterion", ("bic", "aic"))
    if "init" in fit_options:
        raise ValueError("select_ranks takes no init, because its candidates differ in shape.")
    labels, sample = Names(x), as_sample(x)
    isotropic = as_isotropic(fit_options.get("isotropic", False), sample.ndim - 1)
    ranges = as_ranges(candidates, sample.shape[1:], isotropic, unstructured=False)
    plan, problem = make_problem(sample, largest_ranks(ranges), labels=labels, **fit_options)
    grid = np.array(list(itertools.product(*ranges)), np.int32)
    with one_blas_thread():
        choice = _select_ranks(plan, criterion, problem, grid)
        report_status(choice.fit.status, problem)
    return choice
