"""The tables and the note that compare the cells' fitted correlations with the observed ones."""

from collections.abc import Sequence

import numpy as np

from tbfa_jax.analysis.findings import Findings
from tbfa_jax.model.extended import ExtendedParams
from tbfa_jax.report.table import Table

_PRINTED = 5  # pairs
_BEYOND_NOISE = 1.5  # a right model's gap seldom passes this multiple of the noise
_NOTABLE = 0.05  # of the gap that is left without the noise; the customary bound of a close fit
JOINT_ADVICE = "analyze(joint='auto') (--joint auto) adds joint factors; see docs/extended.md."


def pair_names(labels: Sequence[Sequence[str]], pairs: np.ndarray) -> list[str]:
    """In words that do not depend on the order of the variables."""
    return [
        " with ".join(
            sorted(", ".join(own[k] for own, k in zip(labels, cell, strict=True)) for cell in pair)
        )
        for pair in pairs
    ]


def gap_sections(findings: Findings) -> dict[str, Table]:
    found, p = findings.gap, findings.params.mean.size
    if not len(found.pairs):
        return {}
    values = {
        "root mean square gap": found.gap,
        "gap from sampling noise alone": found.noise,
        "pairs of cells": len(found.pairs),
    }
    if found.n_cells < p:
        values[f"cells, drawn at random from {p}"] = found.n_cells
    columns = {"observed": found.observed, "observed s.e.": found.errors, "fitted": found.fitted}
    return {
        "gap": Table(
            "Correlations of the cells: observed against fitted",
            tuple(values),
            {"value": list(values.values())},
        ),
        "pairs": Table(
            "Correlations that are fitted worst (standard errors)",
            tuple(pair_names(findings.data.labels[1:], found.pairs[:_PRINTED])),
            {name: column[:_PRINTED] for name, column in columns.items()},
        ),
    }


def gap_notes(findings: Findings) -> list[str]:
    found, params = findings.gap, findings.params
    if not found.gap > _NOTABLE or np.isnan(found.noise):
        return []
    sizes = f"{found.gap:.2f} (root mean square), where sampling noise would give {found.noise:.2f}"
    if found.gap <= _BEYOND_NOISE * found.noise:
        return [
            f"The cells' fitted and observed correlations differ by {sizes}. So the gap is no "
            "clear sign of misfit, and the worst of many pairs lie several errors off by chance."
        ]
    if found.gap**2 - found.noise**2 < _NOTABLE**2:
        return []
    if params.mean.ndim == 1:
        remedy = "Try a higher rank."
    elif isinstance(params, ExtendedParams):
        remedy = "Try more joint factors, or higher ranks."
    else:
        remedy = (
            "Do not read the cells' correlations from the loadings, however small the residual "
            f"correlations within a mode are. {JOINT_ADVICE}"
        )
    (worst,) = pair_names(findings.data.labels[1:], found.pairs[:1])
    return [
        f"The fit misses the cells' correlations by {sizes}. The worst is "
        f"{worst}: {found.observed[0]:.2f} observed, and "
        f"{found.fitted[0]:.2f} fitted. {remedy}"
    ]
