"""How well the model fits: the tests of fit, and the gap in the cells' correlations."""

import jax
import numpy as np

from tbfa_jax.analysis.base import AnalysisBase, computed_once, in_fit_precision
from tbfa_jax.analysis.standard_errors import automatic_lags
from tbfa_jax.analysis.statistics import observation_measures
from tbfa_jax.inference.dependence import as_dependence
from tbfa_jax.inference.fit_tests.gap import CorrelationGap, measure_gap
from tbfa_jax.inference.fit_tests.goodness import FitTests, goodness_of_fit
from tbfa_jax.model.extended import separable_of
from tbfa_jax.model.outliers import describe_observations
from tbfa_jax.numerics.backends import Tensor


def require_separable(analysis: AnalysisBase, tests: str) -> None:
    """Refuse an analysis with scales or joint factors, in a message that names these `tests`."""
    if analysis.extended:
        raise ValueError(
            f"{tests} assume a separable scatter, so an analysis with joint has none. See its "
            "correlation_gap, and compare models by BIC or by log_prob on held-out data."
        )


@computed_once
@in_fit_precision
def fit_tests(analysis: AnalysisBase) -> FitTests:
    """Return the tests of the ranks, separability, tails and independence, on the kept data."""
    require_separable(analysis, "The tests of fit and their residual correlations")
    if not analysis.sound:
        raise ValueError("There are no tests of fit, because the fit is not at a maximum.")
    tests = goodness_of_fit(
        separable_of(analysis.fit.params),
        analysis.without_bad_cells().values,
        n_covariates=analysis.n_covariates,
        fixed_nu=not analysis.fit.nu_estimated,
        **analysis.kept.weighting(),
    )
    return jax.device_get(tests)


@computed_once
@in_fit_precision
def measured_gap(analysis: AnalysisBase) -> CorrelationGap:
    """Return how far the cells' fitted correlations lie from the observed ones of the kept data."""
    if not analysis.sound:
        raise ValueError("There is no gap to measure, because the fit is not at a maximum.")
    kept, x = analysis.kept, analysis.without_bad_cells().values
    if analysis.flagged is None:
        measures = observation_measures(analysis)
    else:
        measures = describe_observations(analysis.params, x)
    lags = automatic_lags(analysis) if analysis.lags == "auto" else analysis.lags
    counts: Tensor = analysis.used * (1.0 if kept.weights is None else kept.weights)
    dependence = as_dependence(counts, kept.sampling_weights, kept.clusters, lags)
    tau = np.asarray(measures.weights)
    return measure_gap(analysis.params, x, tau, dependence, analysis.n_covariates)
