"""The figures of a report: those that apply to this analysis, with their captions."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from tbfa_jax.analysis.base import AnalysisBase, in_fit_precision
from tbfa_jax.analysis.misfit import fit_tests
from tbfa_jax.analysis.summary.cells import has_flagged_cells
from tbfa_jax.plot import fits
from tbfa_jax.plot.drawing import plain
from tbfa_jax.plot.maps import coefficients, correlation_gap, joint_loadings
from tbfa_jax.plot.searches import bic_grid
from tbfa_jax.report.page import Picture
from tbfa_jax.report.summary import Summary, tables_of
from tbfa_jax.runtime.extras import require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 150  # sharp in print, at the width of a page
_MOST_MAPS = 12  # of coefficients, which fill a page
_MARGIN_INCHES, _CELL_INCHES = 2.5, 0.45  # room for the labels, and for a number
# Whatever the user's own settings, no label is handed to TeX, and an escaped dollar is a dollar.
_SETTINGS = {"text.usetex": False, "text.parse_math": True}
_CAPTIONS = {
    "Overview": (
        "Above: the standardised loadings, and each observation's weight, which is low for an "
        "outlier. Below: {cells}, and the distances δ/p against their quantiles under the model, "
        "which lie near the line if the tails fit.{aside}"
    ),
    "Correlations of the cells": (
        "A point for each pair of cells. If the model fits, most lie in the band, which reaches "
        "twice the sampling noise to either side of the line."
    ),
    "Joint factors": (
        "Each joint factor's standardised loadings on the cells. The modes' loadings above are "
        "those of what these factors leave."
    ),
    "Residual correlations": (
        "What each mode's factors leave, pooled over the other modes. A patch of one colour "
        "suggests another factor. Small values do not show that the cells' correlations fit."
    ),
    "Coefficients": "Each covariate's coefficients, in the cells' own units. Maps differ in scale.",
    "Choice of ranks": (
        "How far each candidate's criterion lies above the best. A blank was not fitted, or "
        "gave no sound fit."
    ),
    "Flagged cells": (
        "The observations with the worst cells. Red cells are above what the rest of the "
        "observation predicts, and blue ones below, in standard deviations. Blank ones were kept."
    ),
}


def _blank(width: float, height: float) -> Figure:
    """Return a figure that pyplot does not know of, so it needs no display and no closing."""
    return require("matplotlib.figure", "plot").Figure((width, height), layout="constrained")


def _side(cells: int, most: float) -> float:
    """Return the inches for a heat map's side, so that a few cells do not fill a page."""
    return min(_MARGIN_INCHES + _CELL_INCHES * cells, most)


def _figures(analysis: AnalysisBase, summary: Summary) -> Iterator[tuple[str, Figure]]:
    """Yield each figure that applies, after its name. A fit that is not at a maximum has none."""
    dims, tables = analysis.data.dims[1:], tables_of(summary)
    if not analysis.sound:
        return
    yield "Overview", fits.overview(analysis, figure=_blank(12, 8))
    if analysis.n_joint:
        yield "Joint factors", joint_loadings(analysis, figure=_blank)
    if "gap" in tables:
        figure = _blank(6, 6)
        correlation_gap(analysis, ax=figure.subplots())
        yield "Correlations of the cells", figure
    matrices = fit_tests(analysis).residual_correlations if "tests" in tables else ()
    if sizes := [len(matrix) for matrix in matrices if len(matrix) > 1]:
        side = _side(max(sizes), 6.5)
        figure = _blank(side * len(sizes), 0.85 * side)
        yield "Residual correlations", fits.residual_correlations(analysis, figure=figure)
    if analysis.design is not None and len(analysis.design.names) <= _MOST_MAPS:
        yield "Coefficients", coefficients(analysis, figure=_blank)
    if analysis.selection is not None:
        figure = _blank(6, 4)
        ax = bic_grid(analysis, ax=figure.subplots())
        if ax.images:  # a grid, as for two modes
            ax.set(ylabel=plain(f"rank of {dims[0]}"), xlabel=plain(f"rank of {dims[1]}"))
        yield "Choice of ranks", figure
    if "cells" in tables and (count := len(tables["cells"].labels)):
        figure = _blank(1 + _side(count, 10), _side(count, 8))
        fits.flagged_cells(analysis, ax=figure.subplots())
        yield "Flagged cells", figure


def _picture(name: str, caption: str, figure: Figure) -> Picture:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=_DOTS_PER_INCH)
    return Picture(name, caption, file.getvalue(), figure.get_figwidth())


def drawn(name: str, caption: str, draw: Callable[..., Figure]) -> Picture:
    """Return the picture of the figure that `draw(figure=...)` makes."""
    with require("matplotlib", "plot").rc_context(_SETTINGS):
        return _picture(name, caption, draw(figure=_blank))


@in_fit_precision
def pictures(analysis: AnalysisBase, summary: Summary) -> list[Picture]:
    """Return the pictures of an analysis's HTML report, as PNG images with captions."""
    shares = "each cell's share in the most unusual observation's distance"
    cells = "the worst of the flagged cells" if has_flagged_cells(analysis) else shares
    above = " The distances include what the fit set aside, which lifts them above the line."
    aside = "" if analysis.inliers is None else above
    with require("matplotlib", "plot").rc_context(_SETTINGS):
        return [
            _picture(name, _CAPTIONS[name].format(cells=cells, aside=aside), figure)
            for name, figure in _figures(analysis, summary)
        ]
