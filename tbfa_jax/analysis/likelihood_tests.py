"""Hand an analysis to the tests that refit simulated samples."""

from typing import Any

import numpy as np
from jax import Array

from tbfa_jax.analysis.base import AnalysisBase
from tbfa_jax.analysis.misfit import require_separable
from tbfa_jax.data.dataset import Dataset
from tbfa_jax.data.messages import warn
from tbfa_jax.inference.fit_tests.goodness import FitTests
from tbfa_jax.studies.calibration import REFIT_OPTIONS, simulate_goodness_of_fit
from tbfa_jax.studies.comparison import Comparison, compare


def _refit_options(analysis: AnalysisBase) -> dict[str, Any]:
    """Return the options and weights that simulated samples are fitted with.

    It refuses any analysis but one of the separable model by maximum likelihood.
    """
    require_separable(analysis, "Likelihood-ratio tests and simulated tests of fit")
    estimator = analysis.fitted_by
    if estimator.name != "ml":
        raise ValueError(f"This test is for maximum likelihood, not a {estimator.name} fit.")
    options = {name: value for name, value in estimator.options.items() if name in REFIT_OPTIONS}
    return options | analysis.dataset.weighting()


def simulated_tests(analysis: AnalysisBase, key: Array, replicates: int) -> FitTests:
    """Return the tests of fit, with p-values from samples that are simulated from the estimates."""
    return simulate_goodness_of_fit(
        key,
        analysis.separable,
        analysis.adjusted().values,
        replicates,
        covariates=analysis.dataset.covariates,
        fixed_nu=not analysis.fit.nu_estimated,
        **_refit_options(analysis),
    )


def _check_same_sample(first: Dataset, second: Dataset) -> None:
    if not first.holds(second.data):
        raise ValueError("The two analyses must be of the same data, in the same order.")
    for name in ("weights", "sampling_weights"):
        if not np.array_equal(getattr(first, name), getattr(second, name)):
            raise ValueError(f"The two analyses must have the same {name}.")
    if any(dataset.clusters is not None or dataset.lags is not None for dataset in (first, second)):
        warn(
            "The likelihood ratio takes the observations to be independent, so with clusters or "
            "lags its p-value may be too small."
        )


def _shared_columns_first(smaller: AnalysisBase, larger: AnalysisBase) -> list[int]:
    """Return an order of the larger model's covariates that begins with those of the smaller."""
    names = () if larger.design is None else larger.design.names
    shared = () if smaller.design is None else smaller.design.names
    if lacking := [name for name in shared if name not in names]:
        raise ValueError(f"The models are not nested: the larger lacks {lacking[0]!r}.")
    return [names.index(name) for name in dict.fromkeys([*shared, *names])]


def likelihood_ratio(first: AnalysisBase, second: AnalysisBase, **options: Any) -> Comparison:
    """Test the analysis with fewer parameters against the other. `options` go to `compare`."""
    smaller, larger = sorted((first, second), key=lambda analysis: int(analysis.fit.n_parameters))
    options = _refit_options(smaller) | _refit_options(larger) | options
    _check_same_sample(smaller.dataset, larger.dataset)
    order = _shared_columns_first(smaller, larger)
    alternative = larger.outcome
    if order:
        alternative = alternative._replace(coefficients=alternative.coefficients[order])
    # `compare` reads its fits by the names of their fields, which an `Outcome` has too.
    return compare(
        smaller.outcome,  # type: ignore[arg-type]
        alternative,  # type: ignore[arg-type]
        larger.data.values,
        covariates=None if larger.design is None else larger.design.values[:, order],
        **options,
    )
