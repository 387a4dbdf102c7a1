"""Run an estimator by name. A further one needs a function here, and a place in `ESTIMATORS`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from tbfa_jax.data.design import Design
from tbfa_jax.data.inputs import as_sampling_weights
from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.estimation.cellwise import bad_cells, fit_cellwise
from tbfa_jax.estimation.fit import fit, report
from tbfa_jax.estimation.maxima import search_maxima
from tbfa_jax.estimation.options import make_problem
from tbfa_jax.estimation.regression import as_result, fit_regression
from tbfa_jax.estimation.selection import Selection, select_thoroughly
from tbfa_jax.estimation.trimming.fit import fit_trimmed
from tbfa_jax.model.params import Params, max_rank
from tbfa_jax.runtime.blas import one_blas_thread
from tbfa_jax.runtime.host import heartbeat
from tbfa_jax.runtime.trees import is_concrete
from tbfa_jax.solver.result import Fit
from tbfa_jax.solver.solve import Solution

SELECTION_OPTIONS = ("candidates", "criterion", "search")
_TRIMMING_OPTIONS = ("keep", "level", "max_flagged")
_SELECTION_ROUNDS = 3  # trimming and selecting in turn; each new set of ranks compiles


class Sample(NamedTuple):
    """What an estimator is given."""

    x: LabelledArray
    design: Design | None
    weights: np.ndarray | None
    sampled: bool  # whether those are sampling weights

    def counts(self) -> Any:
        if not self.sampled:
            return self.weights
        return as_sampling_weights(self.weights, len(self.x), np.float64)

    def times(self, multipliers: np.ndarray) -> "Sample":
        return self._replace(weights=multipliers * (1.0 if self.weights is None else self.weights))

    def without(self, inliers: np.ndarray, flagged: np.ndarray | None) -> "Sample":
        """What a trimmed or a cellwise fit has kept."""
        if flagged is None:
            return self.times(inliers)
        values = np.where(bad_cells(flagged, inliers), np.nan, self.x.values)
        return self._replace(x=dataclasses.replace(self.x, values=values)).times(inliers)

    def options(self) -> dict[str, Any]:
        """The weights and covariates, as keywords of a fit."""
        if self.design is None:
            return {"weights": self.counts()}
        return {
            "weights": self.counts(),
            "covariates": self.design.values,
            "names": self.design.names,
        }


class Outcome(NamedTuple):
    """What it gives back, under the names of the fields of `Analysis`."""

    fit: Fit
    params: Params
    slopes: np.ndarray | None = None
    inliers: np.ndarray | None = None
    flagged: np.ndarray | None = None
    rivals: tuple[float, ...] = ()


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


def _wants_search(options: dict[str, Any]) -> bool:
    """A user who names the starts has done their own search."""
    return options.get("init") is None and "n_starts" not in options


def _best_maximum(
    sample: Sample, ranks: Any, options: dict[str, Any], near: Outcome | None = None
) -> Outcome:
    if not _wants_search(options):
        return _maximum_likelihood(sample, ranks, options)
    plan, problem = make_problem(sample.x, ranks, **sample.options(), **options)
    only = None if near is None else Solution(near.fit, near.slopes)  # type: ignore[arg-type]
    with one_blas_thread(), heartbeat("fitting from several starts", show=is_concrete(problem)):
        best, rivals = search_maxima(plan, problem, plan.widths, only=only)
    report(best.fit.status, problem, (best.fit.params, sample.x))
    return _outcome(as_result(best))._replace(rivals=rivals)


def _without_trimming(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in _TRIMMING_OPTIONS}


def _robust(
    estimator: Callable[..., Any],
    sample: Sample,
    ranks: Any,
    options: dict[str, Any],
    near: Any = None,
) -> Outcome:
    found = jax.device_get(estimator(sample.x, ranks, **sample.options(), **options))
    plain, flagged = Outcome(found.fit, found.params), getattr(found, "flagged", None)
    if sample.design is not None or sample.sampled:  # for the slopes, or the effective size
        again = _without_trimming(options) | {"init": found.fit.params, "n_starts": 1}
        plain = _maximum_likelihood(sample.without(found.inliers, flagged), ranks, again)
    status = np.maximum(found.status, plain.fit.status)
    params = found.params._replace(mean=plain.params.mean) if flagged is None else plain.params
    return Outcome(plain.fit._replace(status=status), params, plain.slopes, found.inliers, flagged)


# Each takes the sample, ranks and options, and for a resample the outcome that it is `near`.
ESTIMATORS: dict[str, Callable[..., Outcome]] = {
    "ml": _best_maximum,
    "trimmed": functools.partial(_robust, fit_trimmed),
    "cellwise": functools.partial(_robust, fit_cellwise),
}


def _select(sample: Sample, options: dict[str, Any], *, thorough: bool) -> tuple[Selection, Any]:
    given = sample.options()
    if sample.sampled:
        given |= {"weights": None, "sampling_weights": sample.weights}
    selection, rivals = select_thoroughly(sample.x, thorough=thorough, **given, **options)
    return jax.device_get(selection), rivals


def choose_ranks(
    estimator: str, sample: Sample, options: dict[str, Any], search: dict[str, Any]
) -> tuple[Outcome, Selection]:
    """Select by likelihood. Outliers can buy factors, so a robust fit selects on what it keeps."""
    if estimator == "ml":
        selection, rivals = _select(sample, options | search, thorough=_wants_search(options))
        return _outcome(selection.best)._replace(rivals=rivals), selection
    ranks = tuple(min(1, max_rank(d, isotropic=False)) for d in sample.x.shape[1:])
    outcome = ESTIMATORS[estimator](sample, ranks, options)
    for _ in range(_SELECTION_ROUNDS):
        assert outcome.inliers is not None
        kept = sample.without(outcome.inliers, outcome.flagged)
        selection, _ = _select(kept, _without_trimming(options) | search, thorough=False)
        if selection.ranks == ranks:
            break
        ranks = selection.ranks
        outcome = ESTIMATORS[estimator](sample, ranks, options)
    return outcome, selection
