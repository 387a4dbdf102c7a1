"""Choose the number of joint factors.

Fit the model of given estimates again, as each fold of a cross-validation does.
"""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from tbfa_jax.data.inputs import check_choice
from tbfa_jax.data.messages import warn
from tbfa_jax.fitting.folds import (
    Refit,
    held_out_deviance,
    make_folds,
    require_a_score,
    with_weights,
)
from tbfa_jax.fitting.joint.extended_result import ExtendedFit
from tbfa_jax.fitting.joint.fit_extended import (
    extend_from,
    extend_solution,
    most_joint,
    report_extended,
    separable_start,
)
from tbfa_jax.fitting.joint.program import Start
from tbfa_jax.fitting.options import make_problem, with_start
from tbfa_jax.model.extended import AnyParams, ExtendedParams, separable_of
from tbfa_jax.pickling import stored
from tbfa_jax.report.table import Formatted, Table
from tbfa_jax.report.text import table_as_text
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.runtime.threads import one_blas_thread
from tbfa_jax.solver.problem import Plan, Problem
from tbfa_jax.solver.result import Status, is_sound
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


def choose_joint(
    x: Any,
    ranks: Any,
    *,
    criterion: str = "bic",
    folds: int = 5,
    clusters: Any = None,
    ordered: Any = False,
    **fit_options: Any,
) -> tuple[ExtendedFit, JointChoice]:
    """Fit k = 0, 1, … joint factors, all with scales and by one program, while the criterion falls.

    The data must be concrete. The criterion "cv" takes `folds`, `clusters` and `ordered`, as in
    `select`.
    """
    check_choice(criterion, "criterion", ("bic", "aic", "cv"))
    plan, problem = make_problem(x, ranks, **fit_options)
    if criterion == "cv":
        problem, held = with_weights(problem), make_folds(problem, folds, clusters, ordered)

    def score(fit: ExtendedFit) -> float:
        if criterion != "cv":
            return float(getattr(fit, criterion))
        return held_out_deviance(problem, held, refitter(plan, fit.params, fit.coefficients))

    width = min(MOST_JOINT, most_joint(problem))
    fits: list[ExtendedFit] = []
    scores: list[float] = []
    with one_blas_thread(), heartbeat("choosing the joint factors"):
        separable = separable_start(plan, problem, scales=True)
        for k in range(width + 1):
            fit = extend_solution(plan, problem, separable, k, scales=True, width=width)
            fits.append(fit := jax.device_get(fit))
            scores.append(score(fit) if is_sound(fit.status) else math.inf)
            if k - np.argmin(scores) >= _PATIENCE:
                break
    best = fits[joint := int(np.argmin(scores))]
    if criterion == "cv" and is_sound(best.status):
        require_a_score(scores)
    report_extended(best, problem)
    if joint == width > 0:
        warn(
            f"{criterion.upper()} chose {joint} joint factors, the most "
            + (
                "on offer, so more may fit better. Pass a larger number as joint, and compare."
                if width < most_joint(problem)
                else "that these data allow."
            )
        )
    table = {"joint": np.arange(len(fits))}
    table |= {name: np.array([getattr(fit, name) for fit in fits]) for name in _COLUMNS}
    if criterion == "cv":
        table["cv"] = np.array(scores)
    table["nu"] = np.array([fit.params.nu for fit in fits])
    best = best._replace(params=best.params._replace(joint=best.params.joint[:joint]))
    return best, JointChoice(joint, table, criterion)
