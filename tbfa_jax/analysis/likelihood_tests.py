"""Hand an analysis to the tests that refit simulated samples."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from tbfa_jax.data.messages import warn
from tbfa_jax.estimation.regression import RegressionFit
from tbfa_jax.inference.fit_tests.goodness import FitTests
from tbfa_jax.studies.calibration import REFIT_OPTIONS, simulate_goodness_of_fit
from tbfa_jax.studies.comparison import Comparison, compare

if TYPE_CHECKING:
    from tbfa_jax.analysis.result import Analysis


def _options(analysis: "Analysis") -> dict[str, Any]:
    if analysis.estimator != "ml":
        raise ValueError(f"This test is for maximum likelihood, not a {analysis.estimator} fit.")
    given = {name: analysis.options.get(name) for name in REFIT_OPTIONS}
    return {n: value for n, value in given.items() if value is not None} | analysis._weighting()


def simulated_tests(analysis: "Analysis", key: Array, replicates: int) -> FitTests:
    return simulate_goodness_of_fit(
        key,
        analysis.params,
        analysis.adjusted().values,
        replicates,
        covariates=None if analysis.design is None else analysis.design.values,
        fixed_nu=not analysis.fit.nu_estimated,
        **_options(analysis),
    )


def _check_same_sample(first: "Analysis", second: "Analysis") -> None:
    if not np.array_equal(first.data.values, second.data.values, equal_nan=True):
        raise ValueError("The two analyses must be of the same data, in the same order.")
    for name in ("weights", "sampling_weights"):
        if not np.array_equal(getattr(first, name), getattr(second, name)):
            raise ValueError(f"The two analyses must have the same {name}.")
    if any(a.clusters is not None or a.lags is not None for a in (first, second)):
        warn(
            "The likelihood ratio takes the observations to be independent, so with clusters or "
            "lags its p-value may be too small."
        )


def _shared_first(smaller: "Analysis", larger: "Analysis") -> list[int]:
    """The larger's columns of covariates, beginning with those of the smaller."""
    names = () if larger.design is None else larger.design.names
    shared = () if smaller.design is None else smaller.design.names
    if lacking := [name for name in shared if name not in names]:
        raise ValueError(f"The models are not nested: the larger lacks {lacking[0]!r}.")
    return [names.index(name) for name in dict.fromkeys([*shared, *names])]


def _result(analysis: "Analysis", order: Any) -> Any:
    if (slopes := analysis.slopes) is None:
        return analysis.fit
    return RegressionFit(analysis.params, slopes[order], analysis.fit.status, analysis.fit)


def likelihood_ratio(first: "Analysis", second: "Analysis", **options: Any) -> Comparison:
    smaller, larger = sorted((first, second), key=lambda a: int(a.fit.n_parameters))
    options = _options(smaller) | _options(larger) | options
    _check_same_sample(smaller, larger)
    order = _shared_first(smaller, larger)
    return compare(
        _result(smaller, slice(None)),
        _result(larger, order),
        larger.data.values,
        covariates=None if larger.design is None else larger.design.values[:, order],
        **options,
    )
