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
        group: The labels of a group that steers the fit, and without which all were judged.
    """

    labels: tuple[str, ...]
    pvalues: np.ndarray
    weights: np.ndarray
    distances: np.ndarray
    contributions: LabelledArray
    group: tuple[str, ...] = ()

    def _summary(self) -> Summary:
        cells = self.contributions
        table = unusual_table(cells.labels, self.weights, self.pvalues, cells.values, _PRINTED)
        title = f"{(self.pvalues < 0.01).sum()} of {len(self.labels)} observations have p < 0.01"
        note = f"They are judged by the fit without the {len(self.group)} that `group` names."
        return Summary(title, (note,) * bool(self.group), {"unusual": table})

    def __repr__(self) -> str:
        return repr(self._summary())

    def _repr_html_(self) -> str:
        return self._summary().to_html()
