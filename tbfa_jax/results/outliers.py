"""The table of unusual observations."""

import dataclasses

import numpy as np

from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.report.summary import Summary
from tbfa_jax.results.sections import unusual_table

_PRINTED = 10


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Outliers:
    """How unusual each observation is, in the order of the data. Printing shows the ten most.

    Attributes:
        labels: Those of the observations.
        pvalues: Their `outlier_pvalues`, (N,).
        weights: Their `robust_weights`, (N,).
        distances: Their `squared_distances`, (N,).
        contributions: Each cell's share of the distance, (N, d_1, …, d_M).
    """

    labels: tuple[str, ...]
    pvalues: np.ndarray
    weights: np.ndarray
    distances: np.ndarray
    contributions: LabelledArray

    def _summary(self) -> Summary:
        cells = self.contributions
        table = unusual_table(cells.labels, self.weights, self.pvalues, cells.values, _PRINTED)
        title = f"{(self.pvalues < 0.01).sum()} of {len(self.labels)} observations have p < 0.01"
        return Summary(title, (), {"unusual": table})

    def __repr__(self) -> str:
        return repr(self._summary())

    def _repr_html_(self) -> str:
        return self._summary().to_html()
