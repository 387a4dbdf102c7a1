"""Choose the number of joint factors, by an information criterion or by cross-validation.

`refitter` fits a given model again without a fold, for this choice and for `shrink`.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.data.inputs import check_choice
from tbfa_jax.data.messages import warn
from tbfa_jax.fitting.folds import (
    FoldFit,
    Refit,
    held_out_deviance,
    make_folds,
    require_a_score,
    with_host_weights,
)
from tbfa_jax.fitting.joint.extended_result import ExtendedFit
from tbfa_jax.fitting.joint.fit_extended import (
    extend_from,
    extend_solution,
    most_joint,
    report_extended,
    separable_start,
)
from tbfa_jax.fitting.joint.program import ExtensionStart
from tbfa_jax.fitting.options import make_problem, with_start
from tbfa_jax.model.extended import AnyParams, ExtendedParams, separable_of
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.pickling import stored
from tbfa_jax.report.table import Formatted, Table
from tbfa_jax.report.text import table_as_text
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.runtime.threads import one_blas_thread
from tbfa_jax.solver.problem import Plan, Problem
from tbfa_jax.solver.result import Status, is_sound
from tbfa_jax.solver.solve import Solution, blank_solution, solve

MOST_JOINT = 15  # on offer; every candidate's program is this wide
_PATIENCE = 2  # candidates past the best. Each factor gains less than the last, so few suffice.
_COLUMNS = ("log_likelihood", "n_parameters", "bic", "aic", "status")


@stored
@dataclasses.dataclass(frozen=True, eq=False)
class JointChoice:
    """How the number of joint factors was chosen. Printing it shows the table.

    Attributes:
        joint: The winning k.
        table: Columns with one entry per fitted candidate: "joint", "log_likelihood",
            "n_parameters", "bic", "aic", "status" and "nu", and "cv" if that is the criterion.
        criterion: The name of the column that was minimised.
    """

    joint: int
    table: dict[str, np.ndarray]
    criterion: str

    def __str__(self) -> str:
        columns: dict[str, Any] = {
            name: Formatted(values, ".2f") if values.dtype.kind == "f" else values
            for name, values in self.table.items()
        }
        columns["status"] = [Status(status).name for status in self.table["status"].tolist()]
        marks = tuple("*" if k == self.joint else "" for k in self.table["joint"])
        return table_as_text(Table("", marks, columns))


def refitter(plan: Plan, params: AnyParams, coefficients: Array | None) -> Refit:
    """Return a function that fits the model of these estimates to a problem, starting from them.

    A factor without loadings stays out of its fits, and so do scales that are all 1.
    """
    active: tuple[Tensor, ...] = tuple(
        np.asarray(mode.loadings).any(0) for mode in separable_of(params).modes
    )

    def refit(problem: Problem) -> FoldFit:
        problem = problem._replace(controls=problem.controls._replace(active=active))
        if isinstance(params, ExtendedParams):
            in_use = np.asarray(params.joint).reshape(-1, params.mean.size).any(1)
            start = ExtensionStart(
                params, coefficients, active=in_use.astype(problem.x.dtype), has_joint=np.True_
            )
            scales = not np.allclose(params.scales, 1)
            extended = extend_from(plan, problem, start, np.int32(Status.CONVERGED), scales)
            return FoldFit(extended.params, extended.coefficients, extended.status)
        warm = Solution(blank_solution(plan, problem).fit._replace(params=params), coefficients)
        solution = solve(plan, with_start(plan, problem, warm))
        return FoldFit(solution.fit.params, solution.coefficients, solution.fit.status)

    return refit


def _table_of(
    fits: list[ExtendedFit], scores: list[float], criterion: str
) -> dict[str, np.ndarray]:
    """Return the columns of `JointChoice.table`, for the fits with 0, 1, … joint factors."""
    table = {"joint": np.arange(len(fits))}
    for name in _COLUMNS:
        table[name] = np.array([getattr(fit, name) for fit in fits])
    if criterion == "cv":
        table["cv"] = np.array(scores)
    table["nu"] = np.array([fit.params.nu for fit in fits])
    return table


def _warn_of_the_limit(joint: int, criterion: str, problem: Problem) -> None:
    if joint < most_joint(problem):
        limit = "on offer, so more may fit better. Pass a larger number as joint, and compare."
    else:
        limit = "that these data allow."
    warn(f"{criterion.upper()} chose {joint} joint factors, the most {limit}")


def choose_joint(
    x: ArrayLike,
    ranks: int | Sequence[int],
    *,
    criterion: str = "bic",
    folds: int = 5,
    clusters: ArrayLike | None = None,
    ordered: bool | np.ndarray = False,
    **fit_options: Any,
) -> tuple[ExtendedFit, JointChoice]:
    """Fit k = 0, 1, … joint factors, all with scales and by one program, while the criterion falls.

    Return the winning fit and the table of all. The data, (N, d_1, …, d_M), must be concrete. The
    criterion "cv" takes `folds`, `clusters` and `ordered`, as in `select`.
    """
    check_choice(criterion, "criterion", ("bic", "aic", "cv"))
    plan, problem = make_problem(x, ranks, **fit_options)
    if criterion == "cv":
        held_out = make_folds(problem, folds, clusters, ordered)
        problem = with_host_weights(problem)

    def score(fit: ExtendedFit) -> float:
        if not is_sound(fit.status):
            return math.inf
        if criterion == "cv":
            return held_out_deviance(
                problem, held_out, refitter(plan, fit.params, fit.coefficients)
            )
        return float(getattr(fit, criterion))

    width = min(MOST_JOINT, most_joint(problem))
    fits: list[ExtendedFit] = []
    scores: list[float] = []
    with one_blas_thread(), heartbeat("choosing the joint factors"):
        separable = separable_start(plan, problem, scales=True)
        for k in range(width + 1):
            fit = extend_solution(plan, problem, separable, k, scales=True, width=width)
            fit = jax.device_get(fit)
            fits.append(fit)
            scores.append(score(fit))
            if k - np.argmin(scores) >= _PATIENCE:
                break

    joint = int(np.argmin(scores))
    best = fits[joint]
    if criterion == "cv" and is_sound(best.status):
        require_a_score(scores)
    report_extended(best, problem)
    if joint == width and width > 0:
        _warn_of_the_limit(joint, criterion, problem)
    best = best._replace(params=best.params._replace(joint=best.params.joint[:joint]))
    return best, JointChoice(joint, _table_of(fits, scores, criterion), criterion)
