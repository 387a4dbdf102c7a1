"""Which standard errors an analysis has, or why it has none.

`formula_errors` come from the information matrix or the sandwich. `reported_errors` are those after
the checks of `checked_errors`. After `Analysis.bootstrap`, `estimates` takes the resamples' spread
in their place.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from tbfa_jax.analysis.base import AnalysisBase, FitWithOtherData, computed_once, in_fit_precision
from tbfa_jax.analysis.checked_errors import Checked, check_by_refitting, check_by_rotating
from tbfa_jax.analysis.refits import likelihood_refit, make_resampler
from tbfa_jax.analysis.statistics import (
    dependence_of,
    observation_measures,
    rotate_replicate,
    rotated_factors,
    support_without_lags,
)
from tbfa_jax.data.messages import CollectedWarnings
from tbfa_jax.fitting.joint.extended_result import ExtendedFit
from tbfa_jax.fitting.joint.joint_errors import df_and_lags, extended_uncertainty
from tbfa_jax.inference.dependence import cluster_df, newey_west_lags, too_few_clusters
from tbfa_jax.inference.errors import standard_errors
from tbfa_jax.inference.leverages import RegressionSupport, in_windows
from tbfa_jax.inference.rotations.errors import rotated_standard_errors
from tbfa_jax.inference.uncertainty import Uncertainty, uncertainty, with_fewer_df
from tbfa_jax.runtime.memory import TooLargeError
from tbfa_jax.runtime.progress import heartbeat
from tbfa_jax.runtime.trees import PyTree
from tbfa_jax.solver.result import Fit

_ENOUGH_CLUSTERS = (
    20  # degrees of freedom; resampling fewer gives standard errors that are too small
)


@dataclasses.dataclass(frozen=True)
class Errors:
    """Standard errors of one kind. Pickles of 0.2.0 name this class: see `moved`.

    Attributes:
        kind: "sandwich", "observed" or "expected"; or None if there are none.
        values: The standard errors, with NaN for those that are not available.
        notes: What the reader should know of them.
        checked: How the default standard errors fared beside draws and refits.
    """

    kind: str | None
    values: Uncertainty
    notes: tuple[str, ...]
    checked: Checked | None = None


def _nan_like(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: np.full(np.shape(leaf), np.nan), tree)


def _blank_uncertainty(analysis: AnalysisBase) -> Uncertainty:
    """Return the rotated estimates, with NaN for every standard error."""
    rotated, mean = rotated_factors(analysis), analysis.params.mean
    return Uncertainty(
        rotation=rotated,
        rotation_errors=_nan_like(rotated),
        uniqueness_errors=_nan_like(tuple(mode.uniquenesses for mode in analysis.separable.modes)),
        nu_error=np.nan,
        nu_limits=(np.nan, np.nan),
        mean_errors=_nan_like(mean),
        coefficient_errors=_nan_like(analysis.slopes),
        mean_quantiles=np.full((1 + analysis.n_covariates, *mean.shape), np.nan),
        lags=None,
        quantile=np.nan,
        notes=(),
    )


def _no_errors(analysis: AnalysisBase, reason: str) -> Errors:
    return Errors(None, _blank_uncertainty(analysis), (reason,))


def _separable_errors(analysis: AnalysisBase, fit: Fit) -> Errors:
    """Return the standard errors of the paper's model.

    If the default sandwich needs too much memory, the expected information stands in for it. That
    holds only for complete, independent observations without sampling weights.
    """
    kept, kinds = analysis.kept, [analysis.kind or "sandwich"]
    independent = kept.clusters is None and kept.lags is None and kept.sampling_weights is None
    if analysis.kind is None and independent and not np.isnan(kept.data.values).any():
        kinds.append("expected")
    notes = list(analysis.notes)  # so that none of the fit's warnings is issued again
    for kind in kinds:
        try:
            with CollectedWarnings(notes):
                values = uncertainty(
                    fit.params,
                    analysis.without_bad_cells().values,
                    kind=kind,
                    rotation=analysis.rotation,
                    standardize=analysis.standardized,
                    target=analysis.target,
                    support=support_without_lags(analysis),
                    clusters=analysis.clusters,
                    lags=analysis.lags,
                    fixed_nu=not fit.nu_estimated,
                    at_floor=fit.at_floor,
                    level=analysis.level,
                    **kept.weighting(),
                )
            return Errors(kind, values, (*notes, *values.notes))
        except TooLargeError as error:
            notes.append(f"There are no {kind} standard errors. {error}")
    return _no_errors(analysis, notes[-1])


def _extended_errors(analysis: AnalysisBase, fit: ExtendedFit) -> Errors:
    """Return the standard errors of a model with scales, and perhaps joint factors."""
    kind, measures = analysis.kind or "sandwich", observation_measures(analysis)
    df, lags = df_and_lags(fit, analysis.adjusted().values, measures, dependence_of(analysis))
    blank = _blank_uncertainty(analysis)._replace(lags=lags)
    if analysis.resamples is not None:  # they take the place of the formulas, which are slow
        return Errors(kind, blank, ())
    try:
        values = extended_uncertainty(
            fit,
            analysis.dataset,
            blank,
            each=measures,
            df=df,
            kind=kind,
            rotation=analysis.rotation,
            unstructured=analysis.unstructured,
            support=support_without_lags(analysis),
            level=analysis.level,
        )
    except TooLargeError as error:
        return Errors(None, blank, (f"There are no {kind} standard errors. {error}",))
    return Errors(kind, values, values.notes)


def _errors_without_data(analysis: AnalysisBase, fit: Fit) -> Errors:
    """Return the standard errors from the expected information, the one kind that needs no data."""
    blank = _no_errors(analysis, "There are no standard errors.")
    notes: list[str] = []
    held: dict[str, Any] = {"fixed_nu": ~fit.nu_estimated, "at_floor": fit.at_floor}
    try:
        with CollectedWarnings(notes):
            unrotated = jax.device_get(standard_errors(fit.params, fit.n_obs, **held))
            rotated = rotated_standard_errors(
                fit.params, fit.n_obs, analysis.rotation, standardize=analysis.standardized, **held
            )
    except TooLargeError:
        return blank
    values = blank.values._replace(
        rotation_errors=jax.device_get(rotated),
        uniqueness_errors=tuple(mode.uniquenesses for mode in unrotated.modes),
        nu_error=float(unrotated.nu),
    )
    return Errors("expected", values, tuple(notes))


@computed_once
@heartbeat("computing standard errors")
@in_fit_precision
def formula_errors(analysis: AnalysisBase) -> Errors:
    """Return the standard errors that the formulas give, before any check by simulation."""
    fit = analysis.fit
    if not analysis.sound:
        reason = "There are no standard errors or tests, because the fit is not at a maximum."
        return _no_errors(analysis, reason)
    if isinstance(analysis, FitWithOtherData):
        assert isinstance(fit, Fit)
        return _errors_without_data(analysis, fit)
    if shortage := too_few_clusters(dependence_of(analysis)):
        return _no_errors(analysis, f"There are no standard errors or joint tests. {shortage}")
    if isinstance(fit, ExtendedFit):
        return _extended_errors(analysis, fit)
    return _separable_errors(analysis, fit)


def automatic_lags(analysis: AnalysisBase) -> int:
    """Return the number that lags="auto" stands for: the sandwich's choice, or a rule of thumb."""
    return formula_errors(analysis).values.lags or int(newey_west_lags(len(analysis.data)))


@computed_once
def coefficient_support(analysis: AnalysisBase) -> RegressionSupport | None:
    """Return how many independent units each coefficient rests on, or None if none has an error.

    A unit is a cluster, a window of time if there are lags, or otherwise an observation.
    """
    support = support_without_lags(analysis)
    if support is None or analysis.lags is None:
        return support
    return in_windows(support, formula_errors(analysis).values.lags or 0, dependence_of(analysis))


def _checked_sandwich(analysis: AnalysisBase, sandwich: Uncertainty) -> Checked:
    """Check the sandwich by rotating draws from it, and then by refits if there are enough data."""
    unstructured = analysis.unstructured
    axes = [axis for axis in range(analysis.params.mean.ndim) if axis not in unstructured]
    with CollectedWarnings([], quiet=True):  # a draw's rotation may warn that it did not converge
        checked = check_by_rotating(sandwich, functools.partial(rotate_replicate, analysis), axes)
    block = None if sandwich.lags is None else sandwich.lags + 1
    enough_clusters = cluster_df(dependence_of(analysis)) >= _ENOUGH_CLUSTERS
    enough_blocks = block is None or block <= len(analysis.data) // 2
    if not (enough_clusters and enough_blocks):
        return checked
    resampler = make_resampler(analysis, analysis.kept, block, likelihood_refit(analysis))
    return check_by_refitting(checked, resampler, unstructured, analysis.level)


@computed_once
@heartbeat("checking the standard errors")
@in_fit_precision
def reported_errors(analysis: AnalysisBase) -> Errors:
    """Return the formulas' standard errors if a kind was asked for, and otherwise checked ones."""
    errors, support = formula_errors(analysis), coefficient_support(analysis)
    if support is not None and errors.values.lags:
        values = with_fewer_df(errors.values, support.cell_df, analysis.level)
        errors = dataclasses.replace(errors, values=values)
    if analysis.kind is not None or analysis.resamples is not None or errors.kind != "sandwich":
        return errors
    checked = _checked_sandwich(analysis, errors.values)
    return dataclasses.replace(errors, values=checked.values, checked=checked)
