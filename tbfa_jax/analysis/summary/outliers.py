"""Unusual observations, and what a summary says of a group of them that steers the fit."""

import dataclasses

import numpy as np

from tbfa_jax.analysis.base import AnalysisBase
from tbfa_jax.analysis.statistics import rotated_factors
from tbfa_jax.analysis.steering import steering_group
from tbfa_jax.analysis.summary.sections import unusual_table
from tbfa_jax.analysis.summary.wording import name_at
from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.data.messages import quote_some
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.pickling import stored
from tbfa_jax.report.summary import Summary
from tbfa_jax.report.table import Table
from tbfa_jax.studies.resampling import matched

_PRINTED = 10  # observations in the table of `Outliers`
_NAMED = 10  # members of a group in its note


@stored
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Outliers:
    """How unusual each observation is, in the order of the data. Printing shows the ten most.

    Attributes:
        labels: The observations' labels.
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
        return Summary(title, (note,) if self.group else (), {"unusual": table})

    def __repr__(self) -> str:
        return repr(self._summary())

    def _repr_html_(self) -> str:
        return self._summary().to_html()


def group_labels(analysis: AnalysisBase) -> tuple[str, ...]:
    """Return the labels of the group of outliers that steers the fit. Most fits have none."""
    steering = steering_group(analysis)
    if steering is None:
        return ()
    return tuple(analysis.data.labels[0][k] for k in np.flatnonzero(steering.members))


def steering_notes(analysis: AnalysisBase) -> list[str]:
    """Return a note that names the group of outliers that steers the fit, if there is one."""
    labels = group_labels(analysis)
    if not labels:
        return []
    return [
        f"A group of {len(labels)} observations lies apart and steers the fit: "
        f"{quote_some(labels, _NAMED)}. The estimates include them, but unusual observations are "
        "judged by the fit without them. If they are errors, leave them out or use "
        "estimator='trimmed'; if they are a known kind, add a covariate."
    ]


def steering_sections(analysis: AnalysisBase) -> dict[str, Table]:
    """Return a table of the estimates that the group moves most, with it and without it."""
    steering = steering_group(analysis)
    if steering is None:
        return {}
    data, whole, rest = analysis.data, analysis.params, steering.without.params
    cell = np.unravel_index(np.abs(whole.mean - rest.mean).argmax(), whole.mean.shape)
    rows: dict[str, tuple[Tensor, Tensor]] = {
        "ν": (float(whole.nu), float(rest.nu)),
        "log-likelihood of the others": steering.log_likelihoods,
        f"mean of {name_at(data.labels[1:], cell)}": (
            float(whole.mean[cell]),
            float(rest.mean[cell]),
        ),
    }
    rotated = rotated_factors(analysis)
    loadings_without = matched(rotated_factors(steering.without), rotated)["loadings"]
    for axis, dim in enumerate(data.dims[1:]):
        before, after = np.asarray(rotated.standardized_loadings[axis]), loadings_without[axis]
        if before.size and axis not in analysis.unstructured:
            i, k = np.unravel_index(np.abs(before - after).argmax(), before.shape)
            rows[f"{dim}: {data.labels[axis + 1][i]} on factor {k + 1}"] = before[i, k], after[i, k]
    with_them, without = zip(*rows.values(), strict=True)
    columns = {"with them": with_them, "without": without}
    title = "What the group of outliers moves most, with standardised loadings"
    return {"group": Table(title, tuple(rows), columns)}
