"""The work behind `Model.confidence_intervals`."""

from collections.abc import Sequence

import jax
import numpy as np
import scipy

from tbfa_jax.data.messages import warn
from tbfa_jax.estimation.models.fit import TOL, Task
from tbfa_jax.estimation.models.messages import explain_errors, require_a_maximum
from tbfa_jax.estimation.models.methods import MAX_ITER, Question, Stated, pose, spread_of
from tbfa_jax.estimation.models.precision import Setting, delivered
from tbfa_jax.estimation.models.profile import Profile, profile_limits
from tbfa_jax.inference.checking.order import rows_in_order
from tbfa_jax.inference.dependence import cluster_df
from tbfa_jax.inference.intervals import t_quantile
from tbfa_jax.inference.models.covariance import MOST_GAIN
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.runtime.trees import PyTree, is_concrete


def _quantile(question: Question, level: float) -> float:
    """Return the normal quantile, or with clusters that of t on their number less one."""
    dependence = question.request.dependence
    if dependence.clusters is None or not is_concrete(dependence):
        return float(scipy.special.ndtri((1 + level) / 2))
    return float(t_quantile(level, cluster_df(dependence)))


def _by_profile(question: Question, wanted: np.ndarray, level: float, setting: Setting) -> Tensor:
    """With the sandwich, the cutoff grows by as much as that exceeds the observed error."""
    xp, request = setting.backend.xp, question.request
    if request.objective.penalty is not None:
        raise ValueError("A profile interval needs a likelihood, and so takes no penalty.")
    observed = spread_of(question._replace(kind="observed"), setting)
    require_a_maximum(observed)
    errors = observed.errors()
    cutoffs = xp.full_like(errors, _quantile(question, level))
    if question.kind == "sandwich":
        ratios = spread_of(question, setting).errors() / xp.where(errors > 0, errors, xp.nan)
        cutoffs *= xp.where(errors > 0, ratios, 1)
    distances = xp.where(errors > 0, cutoffs * errors, xp.maximum(xp.abs(observed.values), 1))
    constant = errors == 0  # as a fixed entry is
    sought = wanted & ~constant & xp.isfinite(cutoffs) & (observed.gain <= MOST_GAIN)
    tol = xp.asarray(TOL, errors.dtype)
    task = Task(request.objective, request.theta, request.free, tol, np.int32(MAX_ITER))
    with heartbeat("profiling the likelihood", show=is_concrete(task)):
        limits = profile_limits(
            Profile(task, request.of, sought, cutoffs, distances), setting.backend
        )
    limits = xp.where(constant[None], observed.values[None], limits)
    if is_concrete(limits) and (failed := wanted & np.isnan(limits).any(0)).any():
        warn(f"The profile gave no limit for {question.layout.describe(failed)}: a refit failed.")
    return limits


def confidence_intervals(
    stated: Stated, level: float, method: str, only: Sequence[str] | None, setting: Setting
) -> tuple[PyTree, PyTree]:
    """Return the lower and the upper limits, as pytrees."""
    xp, question = setting.backend.xp, pose(stated, setting)
    names = question.layout.names()
    rows = rows_in_order([only] if isinstance(only, str) else only, names, "only")
    wanted = np.isin(np.arange(len(names)), rows)
    if method == "profile":
        limits = _by_profile(question, wanted, level, setting)
    else:
        spread = spread_of(question, setting)
        masks = ("unidentified", "at_boundary", "alone")
        shown = spread._replace(**{name: getattr(spread, name) & wanted for name in masks})
        explain_errors(shown, question.layout, question.request.dependence)
        margins = _quantile(question, level) * spread.errors()
        limits = xp.stack([spread.values - margins, spread.values + margins])
    trees = [question.layout.tree(xp.where(wanted, ends, xp.nan)) for ends in limits]
    low, high = jax.tree.map(lambda leaf: delivered(leaf, question.dtype), trees)
    return low, high
