"""`analyze`: check the data and what comes with them, fit, and keep it all in an `Analysis`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from tbfa_jax.analysis.analysis import Analysis
from tbfa_jax.analysis.base import fields_of
from tbfa_jax.data.dataset import Dataset, gather
from tbfa_jax.data.inputs import check_choice, check_number, warn_unless_counts
from tbfa_jax.data.labelled import as_labelled
from tbfa_jax.data.messages import CollectedWarnings
from tbfa_jax.fitting.data_checks import near_dependences
from tbfa_jax.fitting.estimator import Estimator, make_estimator
from tbfa_jax.fitting.joint.choice import JointChoice
from tbfa_jax.fitting.joint.fit_extended import in_cell_units
from tbfa_jax.fitting.outcome import Outcome
from tbfa_jax.fitting.selection import Selection
from tbfa_jax.fitting.whole_data import (
    JOINT_OPTIONS,
    SELECTION_OPTIONS,
    choose_ranks,
    estimate,
    estimate_joint,
)
from tbfa_jax.inference.dependence import check_lags
from tbfa_jax.inference.error_inputs import ERROR_KINDS
from tbfa_jax.inference.rotations.rotate import as_rotation_options
from tbfa_jax.inference.rotations.simplicity import METHODS
from tbfa_jax.model.extended import separable_of
from tbfa_jax.model.stated import read_targets
from tbfa_jax.runtime.trees import is_concrete
from tbfa_jax.solver.result import is_sound


def _check_rotation(rotation: str, target: object, ranks: object, joint: object) -> None:
    check_choice(rotation, "rotation", METHODS)
    if (rotation == "target") != (target is not None):
        raise ValueError("A target goes with rotation='target', and that rotation needs one.")
    if target is not None and (ranks is None or joint is not None):
        raise ValueError("A target needs the ranks, and cannot be combined with joint.")


def _check_error_options(kind: str | None, dataset: Dataset) -> None:
    """Check the options of the standard errors now, though those are computed only on first use."""
    clusters, lags = dataset.clusters, dataset.lags
    if kind is not None:
        check_choice(kind, "kind", ERROR_KINDS)
    needs_sandwich = any(part is not None for part in (clusters, lags, dataset.sampling_weights))
    if needs_sandwich and kind not in (None, "sandwich"):
        raise ValueError("clusters, lags and sampling_weights need the sandwich.")
    check_lags(lags, len(dataset.data), clusters)
    if clusters is not None and not clusters.any():
        raise ValueError("clusters names only one cluster; standard errors need several.")


def _take_search_options(
    options: dict[str, Any], ranks_are_chosen: bool, joint_is_chosen: bool
) -> dict[str, Any]:
    """Remove and return the options that choose the ranks or the number of joint factors."""
    search = {name: options.pop(name) for name in SELECTION_OPTIONS if name in options}
    only_for_ranks = [name for name in search if not (joint_is_chosen and name in JOINT_OPTIONS)]
    if only_for_ranks and not ranks_are_chosen:
        raise ValueError(
            f"{', '.join(only_for_ranks)} is for choosing the ranks, so leave out ranks."
        )
    return search


def _on_host(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options with NumPy copies of their arrays, to be saved and to stay as they are."""
    if options.get("key") is not None:
        options = options | {"key": jax.random.key_data(options["key"])}
    return jax.tree.map(lambda leaf: np.array(leaf) if hasattr(leaf, "shape") else leaf, options)


def _standardised(dataset: Dataset) -> Dataset:
    """Divide each cell by its standard deviation, which a model with scales does not depend on."""
    weights = np.asarray(dataset.any_weights(), float)
    values = np.asarray(in_cell_units(dataset.data.values, weights)[0])
    return dataclasses.replace(dataset, data=dataclasses.replace(dataset.data, values=values))


def _fit(
    method: Estimator, dataset: Dataset, search: dict[str, Any], joint_is_chosen: bool
) -> tuple[Outcome, Selection | None, JointChoice | None]:
    """Fit, and return the outcome with the choices of ranks and of joint factors, if any.

    The ranks are chosen first, for the separable model.
    """
    selection, extended = None, "joint" in method.options
    if extended and sum(d > 1 for d in dataset.data.shape[1:]) < 2:
        raise ValueError(
            "joint is for matrices and tensors. For vectors, joint factors cannot be told from "
            "the others: raise the rank."
        )
    if method.ranks is None:
        outcome, selection = choose_ranks(
            method, _standardised(dataset) if extended else dataset, search
        )
        selection = dataclasses.replace(selection, best=outcome.fit)
        if not extended:
            return outcome, selection, None
        method = dataclasses.replace(method, ranks=selection.ranks)
    if not joint_is_chosen:
        return estimate(method, dataset), selection, None
    outcome, choice = estimate_joint(method, dataset, search)
    return outcome, selection, choice


def analyze(
    data: object,
    ranks: int | Sequence[int] | None = None,
    *,
    joint: int | str | None = None,
    estimator: str = "ml",
    covariates: object = None,
    weights: object = None,
    sampling_weights: object = None,
    clusters: object = None,
    lags: int | str | None = None,
    rotation: str = "varimax",
    target: object = None,
    kind: str | None = None,
    confidence: float = 0.95,
    labels: object = None,
    missing_covariates: str = "error",
    **fit_options: Any,
) -> Analysis:
    """Fit the model, and keep the data, labels and options with the result.

    It computes in float64, whatever JAX is set to, and cannot run under `jit` or `vmap`.
    Covariates, weights and clusters are paired with the observations by id where both have ids,
    and otherwise by position. Where that is in doubt, the error shows the call that settles it.

    Args:
        data: Shape (N, d_1, …, d_M), with NaN for missing cells: a `LabelledArray`, an xarray,
            a data frame or an array.
        ranks: The number of factors in each mode. None chooses them as `select` does. Unless you
            give `isotropic`, a mode of 2 to 4 variables beside others may also have the rank
            d − 1, which leaves its scatter unstructured, and the search tries that too.
        joint: Go past separability, as `fit_extended` does: give each cell a scale, and add this
            many joint factors. 0 is the scales alone. "auto" chooses from 0 to 15 by the
            `criterion`. Any ranks are chosen first, without them, for standardised cells. It needs
            the estimator "ml".
        estimator: "ml" for `fit`, "trimmed" for `fit_trimmed`, or "cellwise" for `fit_cellwise`.
            "ml" also looks for a better maximum from other starts, unless you give `n_starts`,
            `init` or `joint`.
        covariates: A frame, a mapping of columns, one column, or an array (N, k). Every cell
            gets an intercept and a regression on them. Text and categoricals are categories,
            measured against their first level.
        weights: How often each observation occurs.
        sampling_weights: Inverse probabilities of selection, on any scale.
        clusters: A label for each observation. Those with the same one may be dependent.
        lags: For observations in order of time, the lags that the standard errors allow for, or
            "auto". Those keyed by dates are put in that order.
        rotation: The `method` of `rotate`. It sees standardised loadings.
        target: For rotation="target", which is oblique: an entry for each mode, in order or by the
            axis's name. It is a mapping from factors to their variables, which aims at zeros
            elsewhere; a matrix (d, q), with NaN where it is free; or None, for varimax.
        kind: "expected", "observed" or "sandwich", as in `standard_errors`. The default checks the
            sandwich by rotating draws from it and by a few refits, and replaces it where it fails.
        confidence: The level of the intervals.
        labels: As in `summary`, for data that have none.
        missing_covariates: "drop" leaves out the observations that lack a covariate, with a note.
        **fit_options: Those of the estimator, such as `nu`; without ranks, also of `select`.
            With `criterion="cv"`, a fold is whole clusters, or with lags or dates a block of time.

    Example:
        >>> analysis = tbfa.analyze(x, (2, 1))
        >>> analysis
        Analysis(tBFA with ranks (2, 1) on 200 observations of 6 × 5; CONVERGED)
    """
    if isinstance(data, jax.Array) and not is_concrete(data):
        raise ValueError("analyze cannot run under jit or vmap. Use fit there.")
    _check_rotation(rotation, target, ranks, joint)
    check_number(confidence, "confidence", 0, 1 - 1e-9)
    if weights is not None and sampling_weights is not None:
        raise ValueError("Give weights or sampling_weights, not both.")
    joint_is_chosen = isinstance(joint, str) and joint == "auto"
    search = _take_search_options(fit_options, ranks is None, joint_is_chosen)
    if joint is not None:
        fit_options["joint"] = 0 if joint_is_chosen else joint
    method = make_estimator(estimator, ranks, fit_options, thorough=True)
    check_choice(missing_covariates, "missing_covariates", ("error", "drop"))
    labelled = as_labelled(data, labels)
    targets = None if target is None else read_targets(target, labelled)

    notes: list[str] = []
    with jax.enable_x64(True), CollectedWarnings(notes):
        dataset, _ = gather(
            labelled,
            covariates=covariates,
            drop=missing_covariates == "drop",
            lags=lags,
            weights=weights,
            sampling_weights=sampling_weights,
            clusters=clusters,
        )
        _check_error_options(kind, dataset)
        warn_unless_counts(dataset.weights)
        outcome, selection, choice = _fit(method, dataset, search, joint_is_chosen)
        as_rotation_options(
            separable_of(outcome.params), rotation, target=targets
        )  # checks their shapes
    if joint is not None:
        fit_options["joint"] = len(outcome.params.joint)  # which a bootstrap repeats
    if is_sound(outcome.fit.status):
        notes += near_dependences(dataset.data, outcome.kept(dataset).any_weights() > 0)
    if lags is not None and not isinstance(lags, str):
        dataset = dataclasses.replace(dataset, lags=int(lags))  # it may be an integer of NumPy's
    return Analysis(
        **fields_of(dataset, outcome),
        rotation=rotation,
        target=targets,
        kind=kind,
        level=float(confidence),
        selection=selection,
        joint_choice=choice,
        notes=tuple(notes),
        estimator=estimator,
        options=_on_host(fit_options),
    )
