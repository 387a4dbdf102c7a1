"""The plots of one fit."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from tbfa_jax.analysis.findings import Findings, findings_of
from tbfa_jax.analysis.summary import cells
from tbfa_jax.analysis.summary.sections import cell_name
from tbfa_jax.data.inputs import as_floats, check_count
from tbfa_jax.data.labelled import axis_labels, labels_of, mode_number
from tbfa_jax.fitting.options import as_sample
from tbfa_jax.fitting.outcome import outcome_of
from tbfa_jax.inference.fit_tests.goodness import goodness_of_fit
from tbfa_jax.inference.rotations.joint import rotate_any
from tbfa_jax.inference.rotations.rotate import Rotation
from tbfa_jax.model.checks import as_any_params, as_params
from tbfa_jax.model.extended import separable_of
from tbfa_jax.model.observations import robust_weights
from tbfa_jax.model.outliers import outlier_contributions, outlier_pvalues
from tbfa_jax.model.unstructured import correlations, scores_by_variable
from tbfa_jax.numerics.special import distance_quantile
from tbfa_jax.plot.drawing import (
    cell_map,
    curves,
    heat_map,
    horizontal_axis,
    is_ordered,
    legend,
    new_axes,
    new_figure,
    plain,
)
from tbfa_jax.plot.mixtures import or_of_a_mixture

_CURVE_WIDTH = 5  # in columns of a heat map
_NOTABLE_RESIDUAL = 0.1  # the customary size from which a residual correlation matters


def _params(result: Any) -> Any:
    outcome = outcome_of(result)
    return as_any_params(getattr(result, "params", result) if outcome is None else outcome.params)


def _rotated(result: Any, rotation: str, standardized: bool) -> Rotation:
    findings = findings_of(result)
    target = findings.target if findings and rotation == "target" else None
    return rotate_any(as_params(separable_of(_params(result))), rotation, standardized, target)


def _or_of_an_analysis(
    draw: Callable[..., Any], data_of: Callable[..., Any] = Findings.adjusted
) -> Callable[..., Any]:
    """Fill in the arguments that an `Analysis` remembers."""
    signature = inspect.signature(draw)

    @functools.wraps(draw)
    def call(*args: Any, **kwargs: Any) -> Any:
        given = signature.bind_partial(*args, **kwargs).arguments
        if (analysis := findings_of(given.get("result"))) is None:
            return draw(*args, **kwargs)
        if draw.__name__ in ("weights", "contributions"):  # these judge single observations
            given["result"] = analysis = analysis.judge
        if "x" in signature.parameters:
            given["x"] = data_of(analysis, given.get("x"))
        elif given.get("labels") is None:
            given["labels"] = analysis.data
        if "rotation" in signature.parameters:
            given.setdefault("rotation", analysis.rotation)
        with jax.enable_x64(True):
            return draw(**given)

    return call


@_or_of_an_analysis
@or_of_a_mixture
def loadings(
    result: Any,
    labels: Any = None,
    *,
    rotation: str = "varimax",
    standardized: bool = True,
    ordered: Sequence[int | str] | None = None,
    figure: Any = None,
) -> Any:
    """A heat map of each mode's rotated loadings. `labels` may be the labelled data.

    An unstructured mode of an `Analysis` shows its correlations. The modes in `ordered`, by name
    or number, get curves. By default those are the modes of eight or more variables whose labels
    are dates, or numbers in order that do not merely count from 0 or 1.

    Example:
        >>> from tbfa_jax import plot
        >>> len(plot.loadings(result).axes)
        2
    """
    whole = _params(result)
    params = separable_of(whole)
    remains = " of what remains" * bool(len(getattr(whole, "joint", ())))
    rotated = _rotated(result, rotation, standardized)
    matrices = rotated.standardized_loadings if standardized else rotated.loadings
    dims, names = axis_labels((None, *params.mean.shape), labels)
    free = findings.unstructured if (findings := findings_of(result)) else ()
    matrices = tuple(
        correlations(params.modes[k]) if k in free else matrix for k, matrix in enumerate(matrices)
    )
    if ordered is None:
        ordered = [axis for axis, own in enumerate(names[1:]) if is_ordered(own)]
    ordered = [ordered] if isinstance(ordered, int | str) else ordered
    curved = {k for mode in ordered if matrices[k := mode_number(mode, dims[1:])].size} - {*free}
    widths = [_CURVE_WIDTH if k in curved else m.shape[1] + 1 for k, m in enumerate(matrices)]
    figure = new_figure(figure, 1 + 0.9 * sum(widths), 1.5 + 0.25 * min(30, max(params.mean.shape)))
    panels = figure.subplots(1, len(matrices), width_ratios=widths, squeeze=False)[0]
    for axis, (ax, matrix) in enumerate(zip(panels, matrices, strict=True)):
        dim, own = dims[axis + 1], names[axis + 1]
        if axis in free:
            heat_map(ax, np.asarray(matrix), (own, own), ("", ""), "{:.2f}")
            ax.set_title(plain(f"{dim} correlations"))
            continue
        factors = [str(k + 1) for k in range(matrix.shape[1])]
        if axis in curved:
            curves(ax, np.asarray(matrix), dim, own)
        else:
            form = "{:.2f}" if standardized else "{:.3g}"
            heat_map(ax, np.asarray(matrix), (own, factors), ("", "factor"), form)
        ax.set_title(plain(f"{dim} loadings{remains}"))
    return figure


@_or_of_an_analysis
@or_of_a_mixture
def weights(result: Any, x: Any, labels: Any = None, *, n_labels: int = 3, ax: Any = None) -> Any:
    """Each observation's `robust_weights`, with the lowest ones named.

    Example:
        >>> from tbfa_jax import plot
        >>> plot.weights(result, x).get_ylabel()
        'weight'
    """
    ax, (dims, names) = new_axes(ax), labels_of(x, labels)
    values = np.asarray(robust_weights(_params(result), as_sample(x)))
    places = horizontal_axis(ax, names[0], 4)
    ax.semilogy(places, values, ".", markersize=4)
    lowest = [k for k in np.argsort(values)[:n_labels] if values[k] < 1]
    for k, marker in zip(lowest, "osD^v" * len(lowest), strict=False):
        ax.plot(places[k], values[k], marker, color="C3", fillstyle="none")
    if lowest:
        named = [names[0][k] for k in lowest]
        legend(ax, named, fontsize="small", ncols=3 if max(map(len, named)) <= 12 else 1)
    ax.set(xlabel=plain(dims[0]), ylabel="weight")
    return ax


@_or_of_an_analysis
@or_of_a_mixture
def qq(result: Any, x: Any, *, ax: Any = None) -> Any:
    """The distances δ/p against the quantiles of F(p, ν), which they follow under the model.

    An observation with holes is drawn at the complete observation's distance of equal p-value.

    Example:
        >>> from tbfa_jax import plot
        >>> plot.qq(result, x).get_ylabel()
        'δ/p'
    """
    ax, params, x = new_axes(ax), _params(result), as_sample(x)
    p, seen = params.mean.size, ~np.isnan(np.asarray(x)).reshape(len(x), -1)
    observed = np.array(outlier_contributions(params, x)).reshape(len(x), -1).sum(1)
    if not seen.all():
        equivalent = distance_quantile(outlier_pvalues(params, x), params.nu, p)
        observed = np.where(seen.all(1), observed, equivalent)[seen.any(1)]
    tails = (np.arange(len(observed), 0, -1) - 0.5) / len(observed)
    expected = (
        np.asarray(distance_quantile(as_floats(tails.astype(params.nu.dtype)), params.nu, p)) / p
    )
    ax.loglog(expected, np.sort(observed) / p, ".", markersize=4)
    ax.plot(expected[[0, -1]], expected[[0, -1]], color="grey", linewidth=1)
    ax.set(xlabel=f"quantile of F({p}, {float(params.nu):.3g})", ylabel="δ/p")
    return ax


@_or_of_an_analysis
@or_of_a_mixture
def contributions(
    result: Any, x: Any, index: int | str, labels: Any = None, *, ax: Any = None
) -> Any:
    """One observation's `outlier_contributions`, in percent of its δ. `index` may be its label.

    A tensor's leading modes share the vertical axis.

    Example:
        >>> from tbfa_jax import plot
        >>> plot.contributions(result, x, 7).get_title()
        'Shares of δ in %: observation 7'
    """
    (dims, names), x = labels_of(x, labels), as_sample(x)
    if not (index in names[0] if isinstance(index, str) else -len(x) <= index < len(x)):
        raise ValueError(f"There is no observation {index!r} among the {len(x)}.")
    number = names[0].index(index) if isinstance(index, str) else int(index)
    parts = np.asarray(outlier_contributions(_params(result), x[number]))
    parts = np.where(np.isnan(x[number]), np.nan, 100 * parts / parts.sum())
    cell_map(ax := new_axes(ax), parts, dims[1:], names[1:], form="{:.0f}")
    ax.set_title(plain(f"Shares of δ in %: {dims[0]} {names[0][number]}"))
    return ax


@functools.partial(_or_of_an_analysis, data_of=Findings.without_bad_cells)
@or_of_a_mixture
def factor_scores(
    result: Any, x: Any, labels: Any = None, *, rotation: str = "varimax", figure: Any = None
) -> Any:
    """The matrix of rotated factor scores, with one panel over the observations for each entry.

    Example:
        >>> from tbfa_jax import plot
        >>> len(plot.factor_scores(result, x).axes)
        2
    """
    params, (dims, names) = _params(result), labels_of(x, labels)
    rotated = _rotated(result, rotation, standardized=True)  # as for the loadings
    free = findings.unstructured if (findings := findings_of(result)) else ()
    params = findings.even if findings else params
    scores = scores_by_variable(params, as_sample(x), rotated.transforms, free, "regression")
    if not scores.size:
        raise ValueError("There are no factor scores, because a mode has rank 0.")
    columns = scores.shape[-1] if scores.ndim > 2 else 1
    rows = scores[0].size // columns
    figure = new_figure(figure, 1 + 3.4 * columns, 0.6 + 1.8 * rows)
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    places = horizontal_axis(panels[0, 0], names[0], 4)
    order = np.argsort(places, kind="stable")
    for ax, entry in zip(panels.flat, np.ndindex(scores.shape[1:]), strict=True):
        ax.plot(places[order], scores[order, *entry], linewidth=0.7)
        title = " × ".join(
            f"{dims[axis + 1]} {names[axis + 1][k] if axis in free else k + 1}"
            for axis, k in enumerate(entry)
        )
        ax.set_title(plain(title), fontsize="medium")
    figure.supxlabel(plain(dims[0]), fontsize="medium")
    return figure


@or_of_a_mixture
def residual_correlations(
    result: Any, x: Any = None, labels: Any = None, *, figure: Any = None
) -> Any:
    """A heat map per mode of the correlations that the factors leave, from `goodness_of_fit`.

    They are pooled over the other modes, and check a rank; `correlation_gap` checks the cells.
    `x` is the data that were fitted. An `Analysis` takes none, and also knows its weights.

    Example:
        >>> from tbfa_jax import plot
        >>> plot.residual_correlations(result, x).axes[0].get_title()
        'row: residual correlations'
    """
    findings, outcome = findings_of(result), outcome_of(result)
    if (findings is None) == (x is None):
        raise ValueError("Pass an Analysis alone, or a fit with its data.")
    if findings is not None:
        x, tests = findings.data, findings.tests
    elif outcome is None:
        tests = goodness_of_fit(_params(result), x)
    else:
        kept = outcome.kept_cells(as_sample(x))
        tests = goodness_of_fit(outcome.fit.params, kept, weights=outcome.inliers)
    dims, names = labels_of(x, labels)
    modes = zip(tests.residual_correlations, dims[1:], names[1:], strict=True)
    if not (shown := [mode for mode in modes if len(mode[0]) > 1]):
        raise ValueError("No mode has residual correlations: each has one variable, or too many.")
    figure = new_figure(figure, 6.5 * len(shown), 5.5)
    panels = figure.subplots(1, len(shown), squeeze=False)[0]
    for ax, (matrix, dim, own) in zip(panels, shown, strict=True):
        below = np.where(np.tri(len(own), k=-1, dtype=bool), matrix, np.nan)[1:, :-1]
        heat_map(ax, below, (own[1:], own[:-1]), ("", ""), "{:.2f}", reach=_NOTABLE_RESIDUAL)
        ax.set_title(plain(f"{dim}: residual correlations"))
    return figure


def flagged_cells(
    analysis: Any,
    x: Any = None,
    covariates: Any = None,
    *,
    n_observations: int = 30,
    ax: Any = None,
) -> Any:
    """The map of a cellwise `Analysis`: a line for each of the observations with the worst cells.

    The colour is the standardised residual, and cells that were kept are blank. With new data,
    any `Analysis` will do, as in its own `flagged_cells`.
    """
    if (findings := findings_of(analysis)) is None:
        raise ValueError("flagged_cells takes an Analysis, from analyze(estimator='cellwise').")
    ax, found = new_axes(ax), cells.flagged_cells(findings, x, covariates).map
    values = np.nan_to_num(found.values).reshape(len(found), -1)
    worst = np.argsort(-np.abs(values).max(1))[: check_count(n_observations, "n_observations")]
    rows = np.sort(worst[values[worst].any(1)])
    columns = np.flatnonzero(values[rows].any(0))
    ax.set_title("Flagged cells: standardised residuals")
    if not rows.size:
        ax.text(0.5, 0.5, "no cell was flagged", ha="center", transform=ax.transAxes)
        return ax
    shown = values[np.ix_(rows, columns)]
    names = [found.labels[0][k] for k in rows], [cell_name(found.labels[1:], k) for k in columns]
    titles = found.dims[0], ", ".join(found.dims[1:])
    heat_map(ax, np.where(shown == 0, np.nan, shown), names, titles, "{:.0f}")
    return ax


@_or_of_an_analysis
@or_of_a_mixture
def overview(result: Any, x: Any, labels: Any = None, *, figure: Any = None) -> Any:
    """The loadings, the weights, the QQ plot and the shares of the most distant observation.

    A cellwise analysis gets the map of its flagged cells in place of those shares.

    Example:
        >>> from tbfa_jax import plot
        >>> plot.overview(result, x).savefig("overview.png")
    """
    figure, (dims, names) = new_figure(figure, 12, 7), labels_of(x, labels)
    params, findings = _params(result), findings_of(result)
    rotation = "varimax" if findings is None else findings.rotation
    (first, second), (third, fourth) = figure.subfigures(2, 2, width_ratios=(3, 2))
    shown = params if findings is None else findings
    loadings(shown, dict(zip(dims, names, strict=True)), rotation=rotation, figure=first)
    judged = params if findings is None else findings.judge.params
    weights(judged, x, labels, ax=second.subplots())
    if findings is not None and cells.has_flagged_cells(findings):
        flagged_cells(result, n_observations=15, ax=third.subplots())
    else:
        worst = int(np.argmin(outlier_pvalues(judged, as_sample(x))))
        contributions(judged, x, worst, labels, ax=third.subplots())
    qq(params, x, ax=fourth.subplots())
    return figure
