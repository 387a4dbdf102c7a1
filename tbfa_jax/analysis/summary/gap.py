"""The tables and the note that compare the cells' fitted correlations with the observed ones.

The gap is the root mean square of their differences, over the pairs of cells. The noise is the gap
that sampling alone would give if the model were true.
"""

from collections.abc import Sequence

import numpy as np

from tbfa_jax.analysis.base import AnalysisBase
from tbfa_jax.analysis.misfit import measured_gap
from tbfa_jax.analysis.summary.wording import name_at
from tbfa_jax.report.table import Table

_PRINTED = 5  # pairs
_BEYOND_NOISE = 1.5  # a right model's gap seldom passes this multiple of the noise
_NOTABLE = 0.05  # of the gap that is left without the noise; the customary bound of a close fit
JOINT_ADVICE = "analyze(joint='auto') (--joint auto) adds joint factors; see docs/extended.md."


def pair_names(labels: Sequence[Sequence[str]], pairs: np.ndarray) -> list[str]:
    """Name pairs of cells, (n, 2, M), in words that do not depend on the variables' order."""
    return [" with ".join(sorted(name_at(labels, cell) for cell in pair)) for pair in pairs]


def gap_sections(analysis: AnalysisBase) -> dict[str, Table]:
    """Return the table of the gap, and that of the pairs of cells that are fitted worst."""
    measured, p = measured_gap(analysis), analysis.params.mean.size
    if not len(measured.pairs):
        return {}
    values = {
        "root mean square gap": measured.gap,
        "gap from sampling noise alone": measured.noise,
        "pairs of cells": len(measured.pairs),
    }
    if measured.n_cells < p:
        values[f"cells, drawn at random from {p}"] = measured.n_cells
    columns = {
        "observed": measured.observed,
        "observed s.e.": measured.errors,
        "fitted": measured.fitted,
    }
    return {
        "gap": Table(
            "Correlations of the cells: observed against fitted",
            tuple(values),
            {"value": list(values.values())},
        ),
        "pairs": Table(
            "Correlations that are fitted worst (standard errors)",
            tuple(pair_names(analysis.data.labels[1:], measured.pairs[:_PRINTED])),
            {name: column[:_PRINTED] for name, column in columns.items()},
        ),
    }


def gap_notes(analysis: AnalysisBase) -> list[str]:
    """Return a note if the gap is large, which says whether noise can explain it."""
    measured = measured_gap(analysis)
    if not measured.gap > _NOTABLE or np.isnan(measured.noise):
        return []
    gap, noise = measured.gap, measured.noise
    sizes = f"{gap:.2f} (root mean square), where sampling noise would give {noise:.2f}"
    if gap <= _BEYOND_NOISE * noise:
        is_separable = analysis.params.mean.ndim > 1 and not analysis.extended
        decides = " The test of separability decides." if is_separable else ""
        return [
            f"The cells' fitted and observed correlations differ by {sizes}. The gap alone is no "
            "clear sign of misfit, and among many pairs some lie several standard errors off even "
            f"under the model.{decides}"
        ]
    if gap**2 - noise**2 < _NOTABLE**2:
        return []
    if analysis.params.mean.ndim == 1:
        remedy = "Try a higher rank."
    elif analysis.extended:
        remedy = "Try more joint factors, or higher ranks."
    else:
        remedy = (
            "Do not read the cells' correlations from the loadings, however small the residual "
            f"correlations within a mode are. {JOINT_ADVICE}"
        )
    (worst,) = pair_names(analysis.data.labels[1:], measured.pairs[:1])
    return [
        f"The fit misses the cells' correlations by {sizes}. The worst is "
        f"{worst}: {measured.observed[0]:.2f} observed, and "
        f"{measured.fitted[0]:.2f} fitted. {remedy}"
    ]
