"""The statistics that the others build on: the rotation, and measures of the observations."""

import jax
import numpy as np

from tbfa_jax.analysis.base import AnalysisBase, computed_once, in_fit_precision
from tbfa_jax.data.messages import CollectedWarnings
from tbfa_jax.fitting.data_checks import coarse_cells
from tbfa_jax.inference.dependence import Dependence, too_few_clusters
from tbfa_jax.inference.error_inputs import checked_sample
from tbfa_jax.inference.leverages import RegressionSupport, support_of
from tbfa_jax.inference.rotations.joint import rotate_any, with_balanced_scales
from tbfa_jax.inference.rotations.rotate import Rotation
from tbfa_jax.model.extended import AnyParams, ExtendedParams, separable_of
from tbfa_jax.model.outliers import Observations, describe_observations


@computed_once
@in_fit_precision
def rotated_factors(analysis: AnalysisBase) -> Rotation:
    """Return the rotated estimates: an entry for each mode, and a last one if it is extended."""
    return rotate_any(analysis.params, analysis.rotation, analysis.standardized, analysis.target)


def rotate_replicate(analysis: AnalysisBase, params: AnyParams) -> Rotation:
    """Rotate the parameters of one of many draws or resamples, as the estimates were rotated."""
    return rotate_any(params, analysis.rotation, analysis.standardized, analysis.target, often=True)


@computed_once
@in_fit_precision
def evened_params(analysis: AnalysisBase) -> AnyParams:
    """Return the estimates, with any scales at a geometric mean of 1 for each variable.

    What a variable's scales have in common moves into its mode. The distribution is the same.
    """
    params = analysis.params
    return (
        jax.device_get(with_balanced_scales(params))
        if isinstance(params, ExtendedParams)
        else params
    )


@computed_once
@in_fit_precision
def observation_measures(analysis: AnalysisBase) -> Observations:
    """Return each observation's log-density, robust weight, distance and p-value."""
    return describe_observations(analysis.params, analysis.adjusted().values)


@computed_once
def coarse_mask(analysis: AnalysisBase) -> np.ndarray:
    """Return the mask, (d_1, …, d_M), of the cells that take only a few values."""
    return coarse_cells(analysis.data.values)


@computed_once
@in_fit_precision
def dependence_of(analysis: AnalysisBase) -> Dependence:
    """Return the weights, clusters and lags of the kept observations, as the sandwich sees them."""
    kept = analysis.kept
    with CollectedWarnings([], quiet=True):  # the fit has already warned of these data
        _, _, dependence = checked_sample(
            separable_of(analysis.fit.params),
            kept.data.values,
            kept.weights,
            None,
            sampling_weights=kept.sampling_weights,
            clusters=kept.clusters,
            lags=kept.lags,
        )
        return jax.device_get(dependence)


@computed_once
@in_fit_precision
def support_without_lags(analysis: AnalysisBase) -> RegressionSupport | None:
    """Return how many clusters or observations each coefficient rests on, ignoring any lags.

    It is None if there are no covariates, or no standard errors at all.
    """
    if analysis.design is None or not analysis.sound or too_few_clusters(dependence_of(analysis)):
        return None
    x = analysis.without_bad_cells().values
    if analysis.inliers is None:
        measures = observation_measures(analysis)
    else:
        measures = describe_observations(analysis.fit.params, x)
    observed = ~np.isnan(x).reshape(len(x), -1)
    tau = np.asarray(measures.weights)
    return support_of(analysis.design.values, tau, observed, dependence_of(analysis))
