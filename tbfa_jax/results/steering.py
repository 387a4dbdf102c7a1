"""What a summary says of a group of outliers that steers the fit."""

import numpy as np

from tbfa_jax.data.messages import quote_some
from tbfa_jax.report.table import Table
from tbfa_jax.results.findings import Findings
from tbfa_jax.studies.resampling import matched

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
