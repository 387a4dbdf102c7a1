"""Run an estimator on a `Dataset`, with its ranks given or chosen."""

import dataclasses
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
from tbfa_jax.fitting.selection import Selection, select_thoroughly
from tbfa_jax.model.extended import ExtendedParams
from tbfa_jax.model.params import max_rank
from tbfa_jax.model.unstructured import unstructured_at
from tbfa_jax.solver.result import is_sound

SELECTION_OPTIONS = ("candidates", "criterion", "search", "folds")
JOINT_OPTIONS = ("criterion", "folds")  # those that also choose the joint factors
_SELECTION_ROUNDS = 3  # setting aside and selecting in turn; each new set of ranks compiles


def _with_unstructured_modes(estimator: Estimator, shape: tuple[int, ...]) -> Estimator:
    """Unless `isotropic` is given, the rank d − 1 makes a short mode unstructured."""
    ranks = estimator.ranks
    if "isotropic" in estimator.options or np.shape(ranks) != (len(shape),):
        return estimator
    if not any(free := unstructured_at(shape, ranks)):
        return estimator
    return dataclasses.replace(estimator, static=(*estimator.static, ("isotropic", free)))


def estimate(estimator: Estimator, dataset: Dataset, start: Outcome | None = None) -> Outcome:
    """The outcome, in NumPy arrays."""
    estimator = _with_unstructured_modes(estimator, dataset.data.shape[1:])
    weights, names = dataset.fit_weights(), dataset.design and dataset.design.names
    outcome = jax.device_get(
        estimator(dataset.data, weights, dataset.covariates, start, names=names)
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
    """The outcome at the estimator's ranks, with the number of joint factors chosen."""
    estimator = _with_unstructured_modes(estimator, dataset.data.shape[1:])
    options = {name: search[name] for name in JOINT_OPTIONS if name in search}
    if options.get("criterion") == "cv":
        options |= fold_options(dataset)
    best, choice = choose_joint(
        dataset.data,
        estimator.ranks,
        weights=dataset.fit_weights(),
        covariates=dataset.covariates,
        names=dataset.design and dataset.design.names,
        **estimator.fit_options | options,
    )
    return Outcome(best.params, best.status, best, best.coefficients), choice


def shrunk_params(
    estimator: Estimator, dataset: Dataset, outcome: Outcome, **options: Any
) -> ExtendedParams:
    """`shrink`, with its own `options`, in folds that respect the clusters and the order."""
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


def _select(dataset: Dataset, options: dict[str, Any], *, thorough: bool) -> tuple[Selection, Any]:
    if dataset.design is not None:
        options = options | {"covariates": dataset.design.values, "names": dataset.design.names}
    if options.get("criterion") == "cv":
        options = options | fold_options(dataset)
    selection, rivals = select_thoroughly(
        dataset.data,
        thorough=thorough,
        unstructured="isotropic" not in options,
        **dataset.weighting(),
        **options,
    )
    return jax.device_get(selection), rivals


def choose_ranks(
    estimator: Estimator, dataset: Dataset, search: dict[str, Any]
) -> tuple[Outcome, Selection]:
    """Select by likelihood. Outliers can buy factors, so a robust fit selects on what it keeps."""
    options = estimator.fit_options | search
    if estimator.name == "ml":
        selection, rivals = _select(dataset, options, thorough=wants_search(options))
        best = outcome_of(selection)
        assert best is not None
        return best._replace(rivals=rivals), selection
    ranks = tuple(min(1, max_rank(d, isotropic=False)) for d in dataset.data.shape[1:])
    outcome = estimate(dataclasses.replace(estimator, ranks=ranks), dataset)
    for _ in range(_SELECTION_ROUNDS):
        selection, _ = _select(outcome.kept(dataset), options, thorough=False)
        if selection.ranks == ranks:
            break
        ranks = selection.ranks
        outcome = estimate(dataclasses.replace(estimator, ranks=ranks), dataset)
    return outcome, selection
