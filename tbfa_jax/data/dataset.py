"""Labelled data, with all that is known of each observation."""

import dataclasses
from typing import Any

import numpy as np

from tbfa_jax.data.codes import warn_of_codes
from tbfa_jax.data.design import Covariate, Design, as_design, design_of, paired_covariates
from tbfa_jax.data.inputs import as_sampling_weights
from tbfa_jax.data.keys import Keys
from tbfa_jax.data.labelled import LabelledArray, aligned, observation_keys, take_observations
from tbfa_jax.data.messages import quote_some, warn
from tbfa_jax.data.pairing import (
    as_cluster_numbers,
    as_host_weights,
    is_absent,
    marked_as_paired,
    paired,
    require_all,
)
from tbfa_jax.data.time_order import time_order

_DROP_ADVICE = (
    " Fill it in, or leave such observations out with missing_covariates='drop' "
    "(--missing-covariates drop)."
)


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    """The data with their covariates, weights and clusters, as NumPy arrays in one order.

    Attributes:
        data: The labelled values, (N, d_1, …, d_M).
        design: The covariates as columns of numbers.
        weights: How often each observation occurs, (N,).
        sampling_weights: Weights in any unit, (N,). At most one kind of weights is present.
        clusters: The cluster of each observation, numbered from 0, (N,).
        lags: How many neighbours in time the standard errors allow to be dependent.
    """

    data: LabelledArray
    design: Design | None = None
    weights: np.ndarray | None = None
    sampling_weights: np.ndarray | None = None
    clusters: np.ndarray | None = None
    lags: int | str | None = None

    @property
    def covariates(self) -> np.ndarray | None:
        """The columns of the design, (N, k), or None without covariates."""
        return None if self.design is None else self.design.values

    def weighting(self) -> dict[str, Any]:
        """Return the weights as a keyword argument: `weights` or `sampling_weights`."""
        name = "weights" if self.sampling_weights is None else "sampling_weights"
        return {name: getattr(self, name)}

    def any_weights(self) -> np.ndarray:
        """Return the weights of either kind as they were given, or ones, (N,)."""
        (weights,) = self.weighting().values()
        return np.ones(len(self.data)) if weights is None else weights

    def fit_weights(self) -> np.ndarray | None:
        """Return what multiplies each log-density, (N,), or None without weights.

        Sampling weights are scaled to sum to the effective sample size.
        """
        if self.sampling_weights is None:
            return self.weights
        return as_sampling_weights(self.sampling_weights, len(self.data), np.float64)

    def times(self, multipliers: np.ndarray) -> "Dataset":
        """Return the same observations, with their weights multiplied by `multipliers`, (N,)."""
        changed: Any = dict.fromkeys(self.weighting(), multipliers * self.any_weights())
        return dataclasses.replace(self, **changed)

    def holds(self, data: LabelledArray) -> bool:
        """Return whether `data` has the same values as this dataset, in the same order."""
        return np.array_equal(data.values, self.data.values, equal_nan=True)

    def observations(
        self, x: object = None, covariates: object = None
    ) -> tuple[LabelledArray, np.ndarray | None]:
        """Return the data to evaluate, (n, d_1, …, d_M), and their covariates, (n, k) or None.

        Without x they are this dataset's. New data are aligned with it by label, and their
        covariates get the columns of its design.
        """
        if covariates is not None and (x is None or self.design is None):
            raise ValueError("covariates go with new data, for an analysis that has covariates.")
        if x is None or (x is self.data and covariates is None):
            return self.data, self.covariates
        data = aligned(x, self.data.dims, self.data.labels[1:])
        warn_of_codes(data.values)
        if self.design is None:
            return data, None
        if covariates is None:
            if self.holds(data):
                return data, self.design.values
            raise ValueError(f"New data need their covariates: {', '.join(self.design.levels)}.")
        design = as_design(covariates, observation_keys(data), self.design)
        for name, column in zip(design.names, design.values.T, strict=True):
            warn_of_codes(column, repr(name))
        return data, design.values


def _complete_observations(covariates: dict[str, Covariate], keys: Keys) -> np.ndarray:
    """Return the positions of the observations that have every covariate, and warn of the rest."""
    absent = {name: is_absent(covariate.values) for name, covariate in covariates.items()}
    dropped = np.any([np.zeros(len(keys), bool), *absent.values()], 0)
    lacking = quote_some([name for name, mask in absent.items() if mask.any()])
    if dropped.all():
        raise ValueError(f"Every observation lacks one of the covariates {lacking}.")
    if dropped.any():
        warn(
            f"Dropped {dropped.sum()} of {len(keys)} observations for a missing covariate "
            f"({lacking}): {quote_some(keys.take(np.flatnonzero(dropped)), 8)}."
        )
    return np.flatnonzero(~dropped)


def gather(
    data: LabelledArray,
    *,
    covariates: object = None,
    drop: bool = False,
    lags: int | str | None = None,
    **columns: object,
) -> tuple[Dataset, np.ndarray]:
    """Return the dataset of these data, and the positions in `data` of its observations.

    Args:
        data: The labelled values, (N, d_1, …, d_M).
        covariates: A frame, a mapping of columns, or an array of shape (N, k).
        drop: Whether to leave out the observations that lack a covariate, in place of an error.
        lags: If given, dated observations are put in order of time.
        columns: Any of `weights`, `sampling_weights` and `clusters`, a value per observation.
    """
    keys = observation_keys(data)
    terms = {} if covariates is None else paired_covariates(covariates, keys)
    matched = {
        name: paired(column, keys, name, partial=drop)
        for name, column in columns.items()
        if column is not None
    }
    kept = _complete_observations(terms, keys) if drop else np.arange(len(keys))
    if lags is not None and (order := time_order(keys.take(kept))) is not None:
        warn("The observations were put in order of time, for the lags.")
        kept = kept[order]
    if not np.array_equal(kept, np.arange(len(keys))):
        data, keys = take_observations(data, kept), keys.take(kept)
        terms = {name: term.take(kept) for name, term in terms.items()}
        matched = {name: column[kept] for name, column in matched.items()}
    for name, column in matched.items():
        require_all(column, keys, name)
    dataset = Dataset(
        marked_as_paired(data),
        design_of(terms, keys, advice=_DROP_ADVICE) if terms else None,
        as_host_weights(matched.get("weights")),
        as_host_weights(matched.get("sampling_weights")),
        as_cluster_numbers(matched.get("clusters")),
        lags,
    )
    return dataset, kept
