"""What is shown of an unstructured mode: correlations, where another mode has loadings."""

import numpy as np

from tbfa_jax.analysis.base import AnalysisBase
from tbfa_jax.analysis.estimates import Estimates
from tbfa_jax.analysis.statistics import evened_params
from tbfa_jax.analysis.summary.wording import with_limits
from tbfa_jax.model.extended import separable_of
from tbfa_jax.model.params import variances
from tbfa_jax.report.table import STANDARD_ERROR, Table


def correlation_section(analysis: AnalysisBase, correlations: Estimates, axis: int) -> Table:
    """Return a row for each pair of variables, so that no label has to serve as a column's name."""
    labels = correlations.estimate.labels[0]
    first, second = np.triu_indices(len(labels), 1)
    names = ("correlation", f"correlation{STANDARD_ERROR}", "low", "high")
    columns = {
        name: part.values[first, second] for name, part in zip(names, correlations, strict=True)
    }
    deviations = np.sqrt(variances(separable_of(evened_params(analysis)).modes[axis]))
    columns["ratio of spreads"] = deviations[first] / deviations[second]
    return Table(
        f"{analysis.data.dims[axis + 1]}: unstructured correlations {with_limits(analysis.level)}",
        tuple(f"{labels[i]} with {labels[j]}" for i, j in zip(first, second, strict=True)),
        columns,
    )


def unstructured_notes(analysis: AnalysisBase) -> list[str]:
    """Explain each unstructured mode to the reader."""
    dims, shape = analysis.data.dims[1:], analysis.data.shape[1:]
    return [
        f"The scatter of {dims[axis]} is unstructured, which counts as rank {shape[axis] - 1}. It "
        f"has correlations in place of loadings, and each of its {shape[axis]} variables has "
        "factor scores of its own."
        for axis in analysis.unstructured
    ]
