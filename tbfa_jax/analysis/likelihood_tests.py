"""Hand an analysis to the tests that refit simulated samples."""

from typing import Any

import numpy as np
from jax import Array

from tbfa_jax.analysis.findings import Findings
from tbfa_jax.data.dataset import Dataset
from tbfa_jax.data.messages import warn
from tbfa_jax.inference.fit_tests.goodness import FitTests
from tbfa_jax.studies.calibration import REFIT_OPTIONS, simulate_goodness_of_fit
from tbfa_jax.studies.comparison import Comparison, compare


def _options(findings: Findings) -> dict[str, Any]:
    findings.require_separable("Likelihood-ratio tests and simulated tests of fit")
    estimator = findings.estimator
    assert estimator is not None
    if estimator.name != "ml":
        raise ValueError(f"This test is for maximum likelihood, not a {estimator.name} fit.")
    given = {name: value for name, value in estimator.options.items() if name in REFIT_OPTIONS}
    return given | findings.dataset.weighting()


def simulated_tests(findings: Findings, key: Array, replicates: int) -> FitTests:
    return simulate_goodness_of_fit(
        key,
        findings.params,
        findings.adjusted().values,
        replicates,
        covariates=findings.dataset.covariates,
        fixed_nu=not findings.fit.nu_estimated,
        **_options(findings),
    )


def _check_same_sample(first: Dataset, second: Dataset) -> None:
    if not first.holds(second.data):
        raise ValueError("The two analyses must be of the same data, in the same order.")
    for name in ("weights", "sampling_weights"):
        if not np.array_equal(getattr(first, name), getattr(second, name)):
            raise ValueError(f"The two analyses must have the same {name}.")
    if any(a.clusters is not None or a.lags is not None for a in (first, second)):
        warn(
            "The likelihood ratio takes the observations to be independent, so with clusters or "
            "lags its p-value may be too small."
        )


def _shared_first(smaller: Findings, larger: Findings) -> list[int]:
    """The larger's columns of covariates, beginning with those of the smaller."""
    names = () if larger.design is None else larger.design.names
    shared = () if smaller.design is None else smaller.design.names
    if lacking := [name for name in shared if name not in names]:
        raise ValueError(f"The models are not nested: the larger lacks {lacking[0]!r}.")
    return [names.index(name) for name in dict.fromkeys([*shared, *names])]


def likelihood_ratio(first: Findings, second: Findings, **options: Any) -> Comparison:
    smaller, larger = sorted((first, second), key=lambda a: int(a.fit.n_parameters))
    options = _options(smaller) | _options(larger) | options
    _check_same_sample(smaller.dataset, larger.dataset)
    order = _shared_first(smaller, larger)
    outcome: Any = larger.outcome
    if order:
        outcome = outcome._replace(coefficients=outcome.coefficients[order])
    return compare(
        smaller.outcome,  # type: ignore[arg-type]
        outcome,
        larger.data.values,
        covariates=None if larger.design is None else larger.design.values[:, order],
        **options,
    )
