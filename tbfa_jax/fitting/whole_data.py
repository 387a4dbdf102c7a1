"""Run an estimator on a `Dataset`, with its ranks given or chosen. This is how `analyze` fits."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from tbfa_jax.data.dataset import Dataset
from tbfa_jax.fitting.estimator import Estimator
from tbfa_jax.fitting.folds import fold_options
from tbfa_jax.fitting.joint.choice import JointChoice, choose_joint
from tbfa_jax.fitting.joint.shrink import shrink
from tbfa_jax.fitting.maximum_likelihood import wants_search
from tbfa_jax.fitting.outcome import Outcome, outcome_of
from tbfa_jax.fitting.selection import (
    RankSearch,
    Selection,
    SelectionRule,
    search_ranks,
)
from tbfa_jax.model.extended import ExtendedParams
from tbfa_jax.model.params import max_rank
from tbfa_jax.model.unstructured import unstructured_at
from tbfa_jax.solver.result import is_sound

SELECTION_OPTIONS = ("candidates", "criterion", "search", "folds")
JOINT_OPTIONS = ("criterion", "folds")  # those of them that also choose the joint factors
_SELECTION_ROUNDS = 3  # of setting aside and selecting in turn; each new set of ranks compiles


def _covariate_names(dataset: Dataset) -> Sequence[str] | None:
    return None if dataset.design is None else dataset.design.names


def _with_unstructured_modes(estimator: Estimator, shape: tuple[int, ...]) -> Estimator:
    """Return the estimator in which a short mode of rank d − 1 may have any scatter.

    Such a mode is fitted with one uniqueness. An `isotropic` of the user's takes precedence.
    """
    if "isotropic" in estimator.options or np.shape(estimator.ranks) != (len(shape),):
        return estimator
    unstructured = unstructured_at(shape, estimator.ranks)
    if not any(unstructured):
        return estimator
    return dataclasses.replace(estimator, static=(*estimator.static, ("isotropic", unstructured)))


def estimate(estimator: Estimator, dataset: Dataset, start: Outcome | None = None) -> Outcome:
    """Return the estimator's outcome in NumPy arrays. `start` is its outcome on similar data."""
    estimator = _with_unstructured_modes(estimator, dataset.data.shape[1:])
    weights = dataset.fit_weights()
    outcome = jax.device_get(
        estimator(dataset.data, weights, dataset.covariates, start, names=_covariate_names(dataset))
    )
    if dataset.sampling_weights is None or outcome.inliers is None:
        return outcome
    # The likelihood counts the effective size of the observations that were kept.
    ratio = outcome.kept(dataset).fit_weights().sum() / outcome.kept_weights(weights).sum()
    sums = ("log_likelihood", "trace", "n_obs")
    scaled = {name: np.asarray(ratio * getattr(outcome.fit, name)) for name in sums}
    return outcome._replace(fit=outcome.fit._replace(**scaled))


def estimate_joint(
    estimator: Estimator, dataset: Dataset, search: dict[str, Any]
) -> tuple[Outcome, JointChoice]:
    """Choose the number of joint factors at the estimator's ranks, and return the winner's outcome.

    `search` holds the user's `SELECTION_OPTIONS`.
    """
    estimator = _with_unstructured_modes(estimator, dataset.data.shape[1:])
    options = {name: search[name] for name in JOINT_OPTIONS if name in search}
    if options.get("criterion") == "cv":
        options |= fold_options(dataset)
    best, choice = choose_joint(
        dataset.data,
        estimator.ranks,
        weights=dataset.fit_weights(),
        covariates=dataset.covariates,
        names=_covariate_names(dataset),
        **estimator.fit_options | options,
    )
    return Outcome(best.params, best.status, best, best.coefficients), choice


def shrunk_params(
    estimator: Estimator, dataset: Dataset, outcome: Outcome, **options: Any
) -> ExtendedParams:
    """Call `shrink` with these options, in folds that respect the data's clusters and order."""
    if estimator.name != "ml":
        raise ValueError(
            f"shrunk does not go with estimator={estimator.name!r}: its folds repeat a fit by "
            "maximum likelihood."
        )
    if not is_sound(outcome.status):
        raise ValueError("There is nothing to shrink, because the fit is not at a maximum.")
    shrunk = shrink(
        outcome.params,
        dataset.data.values,
        weights=dataset.fit_weights(),
        covariates=dataset.covariates,
        coefficients=outcome.coefficients,
        **estimator.fit_options | fold_options(dataset) | options,
    )
    return jax.device_get(shrunk)


def _search_ranks(estimator: Estimator, dataset: Dataset, search: dict[str, Any]) -> RankSearch:
    """Fit the candidate ranks by maximum likelihood, with the data set's covariates and weights."""
    fit_options = estimator.fit_options
    if dataset.design is not None:
        fit_options |= {"covariates": dataset.design.values, "names": dataset.design.names}
    if dataset.sampling_weights is None:
        fit_options["weights"] = dataset.weights
    rule = SelectionRule(**search)
    if rule.criterion == "cv":
        rule = rule._replace(**fold_options(dataset))
    return search_ranks(
        dataset.data,
        rule,
        fit_options,
        dataset.sampling_weights,
        unstructured="isotropic" not in fit_options,
    )


def choose_ranks(
    estimator: Estimator, dataset: Dataset, search: dict[str, Any]
) -> tuple[Outcome, Selection]:
    """Select the ranks by the likelihood, and return the estimator's outcome at them.

    `search` holds the user's `SELECTION_OPTIONS`. Outliers can buy factors, so a robust estimator
    selects on the data that it keeps, and is fitted again until the ranks stay the same.
    """
    if estimator.name == "ml":
        searched = _search_ranks(estimator, dataset, search)
        rivals = searched.improve_winner() if wants_search(estimator.fit_options) else ()
        selection = jax.device_get(searched.selection())
        best = outcome_of(selection)
        assert best is not None
        return best._replace(rivals=rivals), selection

    ranks = tuple(min(1, max_rank(d, isotropic=False)) for d in dataset.data.shape[1:])
    outcome = estimate(dataclasses.replace(estimator, ranks=ranks), dataset)
    for _ in range(_SELECTION_ROUNDS):
        searched = _search_ranks(estimator, outcome.kept(dataset), search)
        selection = jax.device_get(searched.selection())
        if selection.ranks == ranks:
            break
        ranks = selection.ranks
        outcome = estimate(dataclasses.replace(estimator, ranks=ranks), dataset)
    return outcome, selection
