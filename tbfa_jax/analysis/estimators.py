"""Run an estimator by name. A further one needs a function here, and a place in `ESTIMATORS`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from tbfa_jax.estimation.fit import fit
from tbfa_jax.estimation.regression import fit_regression
from tbfa_jax.estimation.selection import Selection, select
from tbfa_jax.estimation.trimmed import fit_trimmed
from tbfa_jax.interface.covariates import Design
from tbfa_jax.model.inputs import as_sampling_weights
from tbfa_jax.model.params import Params, max_rank
from tbfa_jax.solver.result import Fit

SELECTION_OPTIONS = ("candidates", "criterion", "search")
_TRIMMING_OPTIONS = ("keep", "level")
_SELECTION_ROUNDS = 3  # trimming and selecting in turn; each new set of ranks compiles


class Sample(NamedTuple):
    """What an estimator is given."""

    x: Any
    design: Design | None
    weights: np.ndarray | None
    sampled: bool  # whether those are sampling weights

    def counts(self) -> Any:
        if not self.sampled:
            return self.weights
        return as_sampling_weights(self.weights, len(self.x), np.float64)

    def times(self, factors: np.ndarray) -> "Sample":
        return self._replace(weights=factors * (1.0 if self.weights is None else self.weights))


class Outcome(NamedTuple):
    """What it gives back, under the names of the fields of `Analysis`."""

    fit: Fit
    params: Params
    slopes: np.ndarray | None = None
    inliers: np.ndarray | None = None


def _outcome(result: Any) -> Outcome:
    result = jax.device_get(result)
    if isinstance(result, Fit):
        return Outcome(result, result.params)
    return Outcome(result.fit, result.params, result.coefficients)


def _maximum_likelihood(sample: Sample, ranks: Any, options: dict[str, Any]) -> Outcome:
    x, design, options = sample.x, sample.design, dict(options, weights=sample.counts())
    if design is None:
        return _outcome(fit(x, ranks, **options))
    return _outcome(fit_regression(x, design.values, ranks, names=design.names, **options))


def _without_trimming(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in _TRIMMING_OPTIONS}


def _trimmed(sample: Sample, ranks: Any, options: dict[str, Any]) -> Outcome:
    given: Any = {} if sample.design is None else {"covariates": sample.design.values}
    found = jax.device_get(
        fit_trimmed(sample.x, ranks, weights=sample.counts(), **given, **options)
    )
    plain = Outcome(found.fit, found.params)
    if sample.design is not None or sample.sampled:  # for the slopes, or the effective size
        again = _without_trimming(options) | {"init": found.fit.params, "n_starts": 1}
        plain = _maximum_likelihood(sample.times(found.inliers), ranks, again)
    status = np.maximum(found.status, plain.fit.status)
    params = found.params._replace(mean=plain.params.mean)
    return Outcome(plain.fit._replace(status=status), params, plain.slopes, found.inliers)


ESTIMATORS: dict[str, Callable[[Sample, Any, dict[str, Any]], Outcome]] = {
    "ml": _maximum_likelihood,
    "trimmed": _trimmed,
}


def _select(sample: Sample, options: dict[str, Any]) -> Selection:
    given: Any = {"sampling_weights" if sample.sampled else "weights": sample.weights}
    if sample.design is not None:
        given["covariates"] = sample.design.values
    return jax.device_get(select(sample.x, **given, **options))


def choose_ranks(
    estimator: str, sample: Sample, options: dict[str, Any], search: dict[str, Any]
) -> tuple[Outcome, Selection]:
    """Select by likelihood. Outliers can buy factors, so a trimmed fit selects on its inliers."""
    if estimator == "ml":
        selection = _select(sample, options | search)
        return _outcome(selection.best), selection
    ranks = tuple(min(1, max_rank(d, False)) for d in sample.x.shape[1:])
    outcome = ESTIMATORS[estimator](sample, ranks, options)
    for _ in range(_SELECTION_ROUNDS):
        assert outcome.inliers is not None
        selection = _select(sample.times(outcome.inliers), _without_trimming(options) | search)
        if selection.ranks == ranks:
            break
        ranks = selection.ranks
        outcome = ESTIMATORS[estimator](sample, ranks, options)
    return outcome, selection
