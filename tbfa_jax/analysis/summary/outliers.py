"""The table of unusual observations.

What a summary says of a group of outliers that steers the fit.
"""

import dataclasses

import numpy as np

from tbfa_jax.analysis.findings import Findings
from tbfa_jax.analysis.summary.sections import unusual_table
from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.data.messages import quote_some
from tbfa_jax.pickling import stored
from tbfa_jax.report.summary import Summary
from tbfa_jax.report.table import Table
from tbfa_jax.studies.resampling import matched

_PRINTED = 10


@stored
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


_NAMED = 10  # observations in the note


def group_labels(findings: Findings) -> tuple[str, ...]:
    """Return the labels of the group, which is empty for most fits."""
    members = () if findings.steering is None else np.flatnonzero(findings.steering.members)
    return tuple(findings.data.labels[0][k] for k in members)


def steering_notes(findings: Findings) -> list[str]:
    if not (labels := group_labels(findings)):
        return []
    return [
        f"A group of {len(labels)} observations lies apart and steers the fit: "
        f"{quote_some(labels, _NAMED)}. The estimates include them, but unusual observations are "
        "judged by the fit without them. If they are errors, leave them out or use "
        "estimator='trimmed'; if they are a known kind, add a covariate."
    ]


def steering_sections(findings: Findings) -> dict[str, Table]:
    """Return a table of the estimates that the group moves most, with it and without it."""
    if findings.steering is None:
        return {}
    both = findings, findings.judge
    cell = np.abs(both[0].params.mean - both[1].params.mean).argmax()
    place = np.unravel_index(cell, findings.params.mean.shape)
    names = ", ".join(labels[k] for labels, k in zip(findings.data.labels[1:], place, strict=True))
    rows = {
        "ν": [float(fit.params.nu) for fit in both],
        "log-likelihood of the others": list(findings.steering.log_likelihoods),
        f"mean of {names}": [float(fit.params.mean[place]) for fit in both],
    }
    without = matched(findings.judge.rotated, findings.rotated)["loadings"]
    for axis, dim in enumerate(findings.data.dims[1:]):
        loadings = np.asarray(findings.rotated.standardized_loadings[axis])
        if loadings.size and axis not in findings.unstructured:
            at = np.unravel_index(np.abs(loadings - without[axis]).argmax(), loadings.shape)
            label = findings.data.labels[axis + 1][at[0]]
            rows[f"{dim}: {label} on factor {at[1] + 1}"] = [loadings[at], without[axis][at]]
    columns = dict(zip(("with them", "without"), zip(*rows.values(), strict=True), strict=True))
    title = "What the group of outliers moves most, with standardised loadings"
    return {"group": Table(title, tuple(rows), columns)}
