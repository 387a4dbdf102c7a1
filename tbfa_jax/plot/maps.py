"""Plots over the cells: coefficients, joint loadings, and the correlations of pairs of cells."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from tbfa_jax.analysis import estimates
from tbfa_jax.analysis.base import AnalysisBase
from tbfa_jax.analysis.misfit import measured_gap
from tbfa_jax.analysis.summary.gap import pair_names
from tbfa_jax.data.labelled import labels_of
from tbfa_jax.fitting.options import as_sample
from tbfa_jax.fitting.outcome import outcome_of
from tbfa_jax.inference.fit_tests import gap
from tbfa_jax.plot.drawing import FigureSource, cell_map, legend, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COEFFICIENT_COLUMNS, _JOINT_COLUMNS = 3, 2  # maps side by side
_MOST_POINTS = 20_000  # more only darken the cloud
_CLEAR_Z = 3  # the colours reach at least so far, so that noise looks pale


def coefficients(analysis: object, *, z: bool = False, figure: FigureSource = None) -> Figure:
    """Map the coefficients of an `Analysis` over the cells, for each covariate or level of one.

    With `z`, the coefficients are divided by their standard errors, so cells in different units
    compare. A tensor's leading modes share the vertical axis.

    Example:
        >>> from tbfa_jax import plot
        >>> analysis = tbfa.analyze(x, (2, 1), covariates={"time": jnp.arange(200.0)})
        >>> plot.coefficients(analysis).axes[0].get_title()
        'time: coefficients'
    """
    if not isinstance(analysis, AnalysisBase) or analysis.design is None:
        raise ValueError("coefficients takes an Analysis that has covariates.")
    names, values = analysis.design.names, np.asarray(analysis.slopes)
    if z:
        values = values / estimates.labelled_estimates(analysis)["coefficients"].error.values
        if np.isnan(values).all():
            raise ValueError("These coefficients have no standard errors; the summary says why.")
    columns, width = min(len(names), _COEFFICIENT_COLUMNS), values.shape[-1]
    rows, height = math.ceil(len(names) / columns), values[0].size // width
    figure = new_figure(
        figure, columns * (1.8 + 0.6 * min(width, 15)), rows * (1.5 + 0.25 * min(height, 30))
    )
    style: dict[str, Any] = {"form": "{:.1f}", "reach": _CLEAR_Z} if z else {"form": "{:.2g}"}
    for k, name in enumerate(names):
        ax = figure.add_subplot(rows, columns, k + 1)
        cell_map(ax, values[k], analysis.data.dims[1:], analysis.data.labels[1:], **style)
        ax.set_title(plain(f"{name}: {'z' if z else 'coefficients'}"))
    return figure


def joint_loadings(analysis: object, *, figure: FigureSource = None) -> Figure:
    """Map each joint factor's standardised, rotated loadings, all on one colour scale.

    A tensor's leading modes share the vertical axis.

    Args:
        analysis: From `analyze` with at least one joint factor.
        figure: The figure to draw on.
    """
    if not isinstance(analysis, AnalysisBase) or not analysis.n_joint:
        raise ValueError("joint_loadings takes an Analysis with joint factors: analyze(joint=...).")
    loadings = estimates.joint_loadings(analysis)
    maps, columns = loadings.values, loadings.shape[-1]
    across = min(len(maps), _JOINT_COLUMNS)
    down = math.ceil(len(maps) / across)
    width, height = 2 + 0.45 * min(columns, 12), 1.6 + 0.25 * min(maps[0].size // columns, 20)
    figure = new_figure(figure, across * width, down * height)
    for number, (name, values) in enumerate(zip(loadings.labels[0], maps, strict=True)):
        ax = figure.add_subplot(down, across, number + 1)
        cell_map(
            ax, values, loadings.dims[1:], loadings.labels[1:], form="{:.2f}", reach=abs(maps).max()
        )
        ax.set_title(plain(name))
    return figure


def _gap_of_fit(result: object, x: object) -> gap.CorrelationGap:
    """Return the gap of a bare fit, or of parameters, on the cells of x that the fit kept."""
    outcome = outcome_of(result)
    if outcome is None:
        if hasattr(result, "components"):
            raise ValueError("Pass one component of the mixture, with its members.")
        params: Any = getattr(result, "params", result)  # the call checks them
        return gap.correlation_gap(params, x)
    if outcome.coefficients is not None and len(outcome.coefficients):
        raise ValueError("With covariates, pass an Analysis, or params and x less their part.")
    kept = outcome.kept_cells(as_sample(x))
    return gap.correlation_gap(outcome.params, kept, weights=outcome.inliers)


def correlation_gap(
    result: object, x: object = None, labels: object = None, *, ax: Axes | None = None
) -> Axes:
    """Plot each pair of cells' observed correlation against its fitted one, and name the worst.

    `x` is the data that were fitted. An `Analysis` takes none, and also knows its weights. The
    band reaches twice the noise of `tbfa.correlation_gap` to either side.

    Example:
        >>> from tbfa_jax import plot
        >>> plot.correlation_gap(result, x).get_xlabel()
        'fitted correlation'
    """
    if isinstance(result, AnalysisBase) != (x is None):
        raise ValueError("Pass an Analysis alone, or a fit with its data.")
    if isinstance(result, AnalysisBase):
        x, measured = result.data, measured_gap(result)
    else:
        measured = _gap_of_fit(result, x)
    n_pairs = len(measured.pairs)
    if not n_pairs:
        raise ValueError("There is no pair of cells with a correlation to show.")
    _, names = labels_of(x, labels)
    ax = new_figure(None, 6, 6).subplots() if ax is None else ax
    shown = slice(None, None, math.ceil(n_pairs / _MOST_POINTS))
    ax.plot(measured.fitted[shown], measured.observed[shown], ".", markersize=3, alpha=0.4)
    both = [measured.fitted, measured.observed]
    ends = np.array([np.min(both), np.max(both)])
    ax.plot(ends, ends, color="grey", linewidth=1)
    band = 2 * measured.noise
    ax.fill_between(ends, ends - band, ends + band, color="0.88", zorder=0)
    for k, marker in zip(range(n_pairs), "osD", strict=False):
        ax.plot(measured.fitted[k], measured.observed[k], marker, color="C3", fillstyle="none")
    legend(ax, pair_names(names[1:], measured.pairs[:3]), fontsize="small")
    ax.set(xlabel="fitted correlation", ylabel="observed correlation")
    ax.set_title(f"Pairs of cells: gap {measured.gap:.3f}, noise {measured.noise:.3f}")
    return ax
