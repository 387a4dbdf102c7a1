"""What is shown of an unstructured mode: correlations, where another mode has loadings."""

from typing import Any

import numpy as np

from tbfa_jax.analysis.estimates import Estimates
from tbfa_jax.analysis.findings import Findings
from tbfa_jax.model.extended import separable_of
from tbfa_jax.model.params import variances
from tbfa_jax.report.table import STANDARD_ERROR, Table


def correlation_section(findings: Findings, found: Estimates, axis: int) -> Table:
    """A row for each pair of variables, so that no label has to serve as a column's name."""
    labels, pairs = found.estimate.labels[0], np.triu_indices(len(found.estimate), 1)
    names = ("correlation", f"correlation{STANDARD_ERROR}", "low", "high")
    columns: dict[str, Any] = {n: part.values[pairs] for n, part in zip(names, found, strict=True)}
    deviations = np.sqrt(variances(separable_of(findings.even).modes[axis]))
    columns["ratio of spreads"] = deviations[pairs[0]] / deviations[pairs[1]]
    return Table(
        f"{findings.data.dims[axis + 1]}: unstructured correlations (standard errors) with "
        f"{100 * findings.level:g}% limits",
        tuple(f"{labels[i]} with {labels[j]}" for i, j in zip(*pairs, strict=True)),
        columns,
    )


def unstructured_notes(findings: Findings) -> list[str]:
    dims, shape = findings.data.dims[1:], findings.data.shape[1:]
    return [
        f"The scatter of {dims[axis]} is unstructured, which counts as rank {shape[axis] - 1}. It "
        f"has correlations in place of loadings, and each of its {shape[axis]} variables has "
        "factor scores of its own."
        for axis in findings.unstructured
    ]
