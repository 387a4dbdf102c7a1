"""The figures of a report: those that apply to this analysis, with their captions."""

import io
from collections.abc import Callable, Iterator
from typing import Any

from tbfa_jax.analysis.findings import Findings, in_own_precision
from tbfa_jax.analysis.summary.cells import has_flagged_cells
from tbfa_jax.plot import fits
from tbfa_jax.plot.drawing import plain
from tbfa_jax.plot.maps import coefficients, correlation_gap, joint_loadings
from tbfa_jax.plot.searches import bic_grid
from tbfa_jax.report.page import Picture
from tbfa_jax.report.summary import Summary, tables_of
from tbfa_jax.runtime.extras import require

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


def _blank(width: float, height: float) -> Any:
    """A figure that pyplot does not know of, so it needs no display and no closing."""
    return require("matplotlib.figure", "plot").Figure((width, height), layout="constrained")


def _side(cells: int, most: float) -> float:
    """The inches for a heat map's side, so that a few cells do not fill a page."""
    return min(_MARGIN_INCHES + _CELL_INCHES * cells, most)


def _figures(findings: Findings, summary: Summary) -> Iterator[tuple[str, Any]]:
    dims = findings.data.dims[1:]
    if not findings.sound:
        return
    yield "Overview", fits.overview(findings, figure=_blank(12, 8))
    if findings.extended and len(findings.params.joint):
        yield "Joint factors", joint_loadings(findings, figure=_blank)
    if "gap" in tables_of(summary):
        ax = correlation_gap(findings, ax=_blank(6, 6).subplots())
        yield "Correlations of the cells", ax.figure
    matrices = findings.tests.residual_correlations if "tests" in tables_of(summary) else ()
    if sizes := [len(matrix) for matrix in matrices if len(matrix) > 1]:
        side = _side(max(sizes), 6.5)
        figure = _blank(side * len(sizes), 0.85 * side)
        yield "Residual correlations", fits.residual_correlations(findings, figure=figure)
    if findings.design is not None and len(findings.design.names) <= _MOST_MAPS:
        yield "Coefficients", coefficients(findings, figure=_blank)
    if findings.selection is not None:
        ax = bic_grid(findings, ax=_blank(6, 4).subplots())
        if ax.images:
            ax.set(ylabel=plain(f"rank of {dims[0]}"), xlabel=plain(f"rank of {dims[1]}"))
        yield "Choice of ranks", ax.figure
    if "cells" in tables_of(summary) and (count := len(tables_of(summary)["cells"].labels)):
        ax = _blank(1 + _side(count, 10), _side(count, 8)).subplots()
        yield "Flagged cells", fits.flagged_cells(findings, ax=ax).figure


def _picture(name: str, caption: str, figure: Any) -> Picture:
    figure.savefig(file := io.BytesIO(), format="png", dpi=_DOTS_PER_INCH)
    return Picture(name, caption, file.getvalue(), figure.get_figwidth())


def drawn(name: str, caption: str, draw: Callable[..., Any]) -> Picture:
    """The figure that `draw(figure=...)` returns."""
    with require("matplotlib", "plot").rc_context(_SETTINGS):
        return _picture(name, caption, draw(figure=_blank))


@in_own_precision
def pictures(findings: Findings, summary: Summary) -> list[Picture]:
    shares = "each cell's share in the most unusual observation's distance"
    cells = "the worst of the flagged cells" if has_flagged_cells(findings) else shares
    above = " The distances include what the fit set aside, which lifts them above the line."
    aside = "" if findings.outcome.inliers is None else above
    with require("matplotlib", "plot").rc_context(_SETTINGS):
        return [
            _picture(name, _CAPTIONS[name].format(cells=cells, aside=aside), figure)
            for name, figure in _figures(findings, summary)
        ]
