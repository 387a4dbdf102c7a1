"""The maps of the covariates' coefficients.

The maps of the joint factors.

The plot of the cells' observed correlations against the fitted ones.
"""

import math
from typing import Any

import numpy as np

from tbfa_jax.analysis.estimates import estimates
from tbfa_jax.analysis.estimates import joint_loadings as labelled_loadings
from tbfa_jax.analysis.findings import findings_of
from tbfa_jax.analysis.summary.gap import pair_names
from tbfa_jax.data.labelled import labels_of
from tbfa_jax.fitting.options import as_sample
from tbfa_jax.fitting.outcome import outcome_of
from tbfa_jax.inference.fit_tests import gap
from tbfa_jax.plot.drawing import cell_map, legend, new_figure, plain

_COLUMNS = 3
_CLEAR_Z = 3  # the colours reach at least so far, so that noise looks pale


def coefficients(analysis: Any, *, z: bool = False, figure: Any = None) -> Any:
    """A heat map over the cells for each covariate, or each level of one, of an `Analysis`.

    With `z`, the coefficients are divided by their standard errors, so cells in different units
    compare. A tensor's leading modes share the vertical axis.

    Example:
        >>> from tbfa_jax import plot
        >>> analysis = tbfa.analyze(x, (2, 1), covariates={"time": jnp.arange(200.0)})
        >>> plot.coefficients(analysis).axes[0].get_title()
        'time: coefficients'
    """
    if (findings := findings_of(analysis)) is None or findings.design is None:
        raise ValueError("coefficients takes an Analysis that has covariates.")
    names, values = findings.design.names, np.asarray(findings.outcome.coefficients)
    if z:
        values = values / estimates(findings)["coefficients"].error.values
        if np.isnan(values).all():
            raise ValueError("These coefficients have no standard errors; the summary says why.")
    columns, width = min(len(names), _COLUMNS), values.shape[-1]
    rows, height = math.ceil(len(names) / columns), values[0].size // width
    figure = new_figure(
        figure, columns * (1.8 + 0.6 * min(width, 15)), rows * (1.5 + 0.25 * min(height, 30))
    )
    style: Any = {"form": "{:.1f}", "reach": _CLEAR_Z} if z else {"form": "{:.2g}"}
    for k, name in enumerate(names):
        ax = figure.add_subplot(rows, columns, k + 1)
        cell_map(ax, values[k], findings.data.dims[1:], findings.data.labels[1:], **style)
        ax.set_title(plain(f"{name}: {'z' if z else 'coefficients'}"))
    return figure


_MOST_PANELS = 2  # side by side


def joint_loadings(analysis: Any, *, figure: Any = None) -> Any:
    """A heat map of each joint factor's standardised, rotated loadings, all on one colour scale.

    A tensor's leading modes share the vertical axis.

    Args:
        analysis: From `analyze` with at least one joint factor.
        figure: The figure to draw on.
    """
    findings = findings_of(analysis)
    if findings is None or not findings.extended or not len(findings.params.joint):
        raise ValueError("joint_loadings takes an Analysis with joint factors: analyze(joint=...).")
    loadings = labelled_loadings(findings)
    maps, columns = loadings.values, loadings.shape[-1]
    across = min(len(maps), _MOST_PANELS)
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


_MOST_POINTS = 20_000  # more only darken the cloud


def _gap_of(result: Any, x: Any) -> gap.CorrelationGap:
    if (outcome := outcome_of(result)) is None:
        if hasattr(result, "components"):
            raise ValueError("Pass one component of the mixture, with its members.")
        return gap.correlation_gap(getattr(result, "params", result), x)
    if outcome.coefficients is not None and len(outcome.coefficients):
        raise ValueError("With covariates, pass an Analysis, or params and x less their part.")
    kept = outcome.kept_cells(as_sample(x))
    return gap.correlation_gap(outcome.params, kept, weights=outcome.inliers)


def correlation_gap(result: Any, x: Any = None, labels: Any = None, *, ax: Any = None) -> Any:
    """Each pair of cells' observed correlation against its fitted one, with the worst named.

    `x` is the data that were fitted. An `Analysis` takes none, and also knows its weights. The
    band reaches twice the noise of `tbfa.correlation_gap` to either side.

    Example:
        >>> from tbfa_jax import plot
        >>> plot.correlation_gap(result, x).get_xlabel()
        'fitted correlation'
    """
    findings = findings_of(result)
    if (findings is None) == (x is None):
        raise ValueError("Pass an Analysis alone, or a fit with its data.")
    found = _gap_of(result, x) if findings is None else findings.gap
    if not (n := len(found.pairs)):
        raise ValueError("There is no pair of cells with a correlation to show.")
    names = labels_of(x if findings is None else findings.data, labels)[1][1:]
    ax = new_figure(None, 6, 6).subplots() if ax is None else ax
    shown = slice(None, None, -(-n // _MOST_POINTS))
    ax.plot(found.fitted[shown], found.observed[shown], ".", markersize=3, alpha=0.4)
    ends = np.array([f([found.fitted, found.observed]) for f in (np.min, np.max)])
    ax.plot(ends, ends, color="grey", linewidth=1)
    ax.fill_between(ends, ends - 2 * found.noise, ends + 2 * found.noise, color="0.88", zorder=0)
    for k, marker in zip(range(n), "osD", strict=False):
        ax.plot(found.fitted[k], found.observed[k], marker, color="C3", fillstyle="none")
    legend(ax, pair_names(names, found.pairs[:3]), fontsize="small")
    ax.set(xlabel="fitted correlation", ylabel="observed correlation")
    ax.set_title(f"Pairs of cells: gap {found.gap:.3f}, noise {found.noise:.3f}")
    return ax
