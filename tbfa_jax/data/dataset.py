"""Labelled data, with all that is known of each observation."""

import dataclasses
from typing import Any

import numpy as np

from tbfa_jax.data.alignment import aligned
from tbfa_jax.data.codes import warn_of_codes
from tbfa_jax.data.design import Design, as_design
from tbfa_jax.data.inputs import as_sampling_weights
from tbfa_jax.data.labelled import LabelledArray, has_labels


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
        labels = data.labels[0] if has_labels(x) else None
        return data, as_design(covariates, len(data), labels, self.design).values
