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
    paired,
    require_all,
    settled,
)
from tbfa_jax.data.time_order import time_order

_DROP_ADVICE = (
    " Fill it in, or leave such observations out with missing_covariates='drop' "
    "(--missing-covariates drop)."
)


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    """In NumPy arrays, matched to the observations. It has at most one kind of weights."""

    data: LabelledArray
    design: Design | None = None
    weights: np.ndarray | None = None  # frequencies
    sampling_weights: np.ndarray | None = None
    clusters: np.ndarray | None = None  # numbered from 0
    lags: int | str | None = None

    @property
    def covariates(self) -> np.ndarray | None:
        """The design's columns, (N, k)."""
        return None if self.design is None else self.design.values

    def weighting(self) -> dict[str, Any]:
        """The weights, under the keyword that says what they mean."""
        name = "weights" if self.sampling_weights is None else "sampling_weights"
        return {name: getattr(self, name)}

    def any_weights(self) -> np.ndarray:
        """The weights of either kind as they were given, or ones."""
        (weights,) = self.weighting().values()
        return np.ones(len(self.data)) if weights is None else weights

    def fit_weights(self) -> Any:
        """What multiplies each log-density: sampling weights sum to the effective size."""
        if self.sampling_weights is None:
            return self.weights
        return as_sampling_weights(self.sampling_weights, len(self.data), np.float64)

    def times(self, multipliers: np.ndarray) -> "Dataset":
        """The same observations, with their weights multiplied."""
        changed: Any = dict.fromkeys(self.weighting(), multipliers * self.any_weights())
        return dataclasses.replace(self, **changed)

    def holds(self, data: LabelledArray) -> bool:
        """Whether these are its own values, in its own order."""
        return np.array_equal(data.values, self.data.values, equal_nan=True)

    def observations(
        self, x: Any = None, covariates: Any = None
    ) -> tuple[LabelledArray, np.ndarray | None]:
        """Its own data, or new data aligned with them, and the columns of their covariates."""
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


def _complete(covariates: dict[str, Covariate], keys: Keys) -> np.ndarray:
    """The positions of the observations that have every covariate. The others are noted."""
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
    covariates: Any = None,
    drop: bool = False,
    lags: int | str | None = None,
    **columns: Any,
) -> tuple[Dataset, np.ndarray]:
    """Pair the covariates, and the `columns` of weights and clusters, with the data.

    With `drop`, observations that lack a covariate are left out; with `lags`, the rest are put in
    order of time. It also gives the positions in `data` of the dataset's observations.
    """
    keys = observation_keys(data)
    terms = {} if covariates is None else paired_covariates(covariates, keys)
    given = {n: paired(v, keys, n, partial=drop) for n, v in columns.items() if v is not None}
    kept = _complete(terms, keys) if drop else np.arange(len(keys))
    if lags is not None and (order := time_order(keys.take(kept))) is not None:
        warn("The observations were put in order of time, for the lags.")
        kept = kept[order]
    if not np.array_equal(kept, np.arange(len(keys))):
        data, keys = take_observations(data, kept), keys.take(kept)
        terms = {name: term.take(kept) for name, term in terms.items()}
        given = {name: column[kept] for name, column in given.items()}
    for name, column in given.items():
        require_all(column, keys, name)
    dataset = Dataset(
        settled(data),
        design_of(terms, keys, advice=_DROP_ADVICE) if terms else None,
        as_host_weights(given.get("weights")),
        as_host_weights(given.get("sampling_weights")),
        as_cluster_numbers(given.get("clusters")),
        lags,
    )
    return dataset, kept
