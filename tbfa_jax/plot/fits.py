"""The plots of one fit.

Each is written for a fit or its parameters, with data. Decorators let it take an `Analysis`, which
remembers its data, or a mixture.
"""

from __future__ import annotations

import functools
import inspect
import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from tbfa_jax.analysis.base import AnalysisBase
from tbfa_jax.analysis.misfit import fit_tests
from tbfa_jax.analysis.statistics import evened_params
from tbfa_jax.analysis.steering import unsteered
from tbfa_jax.analysis.summary import cells
from tbfa_jax.analysis.summary.wording import cell_name
from tbfa_jax.data.inputs import as_floats, check_count
from tbfa_jax.data.labelled import axis_labels, labels_of, mode_number
from tbfa_jax.fitting.options import as_sample
from tbfa_jax.fitting.outcome import outcome_of
from tbfa_jax.inference.fit_tests.goodness import goodness_of_fit
from tbfa_jax.inference.rotations.joint import rotate_any
from tbfa_jax.inference.rotations.rotate import Rotation
from tbfa_jax.model.checks import as_any_params, as_params
from tbfa_jax.model.extended import AnyParams, ExtendedParams, separable_of
from tbfa_jax.model.observations import robust_weights
from tbfa_jax.model.outliers import outlier_contributions, outlier_pvalues
from tbfa_jax.model.unstructured import correlations, scores_by_variable
from tbfa_jax.numerics.special import distance_quantile
from tbfa_jax.plot.drawing import (
    FigureSource,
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
from tbfa_jax.plot.mixtures import Draw, also_for_a_mixture

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CURVE_WIDTH = 5  # in columns of a heat map
_NOTABLE_RESIDUAL = 0.1  # the customary size from which a residual correlation matters


def _params(result: object) -> AnyParams:
    """Return the checked parameters of a result of any kind, which may be just those."""
    outcome = outcome_of(result)
    params: Any = getattr(result, "params", result) if outcome is None else outcome.params
    return as_any_params(params)


def _rotated(result: object, rotation: str, standardized: bool) -> Rotation:
    """Return the rotated factors of the modes. Only an analysis can have a target."""
    target = result.target if isinstance(result, AnalysisBase) and rotation == "target" else None
    return rotate_any(as_params(separable_of(_params(result))), rotation, standardized, target)


def _unstructured(result: object) -> tuple[int, ...]:
    """Return the modes that show their variables in place of factors. Only an analysis has any."""
    return result.unstructured if isinstance(result, AnalysisBase) else ()


def _also_for_an_analysis(
    *, judges_observations: bool = False, hides_bad_cells: bool = False
) -> Callable[[Draw], Draw]:
    """Return a decorator that fills in a plot's data, labels and rotation from an `Analysis`.

    Args:
        judges_observations: Use the fit without any group of outliers that steers it.
        hides_bad_cells: Treat the fitted data's flagged cells as missing.
    """

    def decorate(draw: Draw) -> Draw:
        signature = inspect.signature(draw)

        @functools.wraps(draw)
        def call(*args: Any, **kwargs: Any) -> Any:
            arguments = signature.bind_partial(*args, **kwargs).arguments
            analysis = arguments.get("result")
            if not isinstance(analysis, AnalysisBase):
                return draw(*args, **kwargs)
            if judges_observations:
                arguments["result"] = analysis = unsteered(analysis)
            if "x" in signature.parameters:
                data_of = analysis.without_bad_cells if hides_bad_cells else analysis.adjusted
                arguments["x"] = data_of(arguments.get("x"))
            elif arguments.get("labels") is None:
                arguments["labels"] = analysis.data
            if "rotation" in signature.parameters:
                arguments.setdefault("rotation", analysis.rotation)
            with jax.enable_x64(True):
                return draw(**arguments)

        return call

    return decorate


def _curved_modes(
    ordered: Sequence[int | str] | None, dims: tuple[str, ...], labels: Sequence[Sequence[str]]
) -> set[int]:
    """Return the numbers of the modes that `ordered` names, or else of those that show an order."""
    if ordered is None:
        return {axis for axis, names in enumerate(labels) if is_ordered(names)}
    modes = [ordered] if isinstance(ordered, int | str) else ordered
    return {mode_number(mode, dims) for mode in modes}


@_also_for_an_analysis()
@also_for_a_mixture
def loadings(
    result: object,
    labels: object = None,
    *,
    rotation: str = "varimax",
    standardized: bool = True,
    ordered: Sequence[int | str] | None = None,
    figure: FigureSource = None,
) -> Figure:
    """Draw a heat map of each mode's rotated loadings. `labels` may be the labelled data.

    An unstructured mode of an `Analysis` shows its correlations. The modes in `ordered`, by name
    or number, get curves. By default those are the modes of eight or more variables whose labels
    are dates, or numbers in order that do not merely count from 0 or 1.

    Example:
        >>> from tbfa_jax import plot
        >>> len(plot.loadings(result).axes)
        2
    """
    params = _params(result)
    modes, shape = separable_of(params).modes, params.mean.shape
    has_joint_factors = isinstance(params, ExtendedParams) and len(params.joint) > 0
    remains = " of what remains" if has_joint_factors else ""
    rotated, unstructured = _rotated(result, rotation, standardized), _unstructured(result)
    matrices = list(rotated.standardized_loadings if standardized else rotated.loadings)
    for axis in unstructured:
        matrices[axis] = correlations(modes[axis])
    dims, names = axis_labels((None, *shape), labels)
    curved = {
        axis
        for axis in _curved_modes(ordered, dims[1:], names[1:])
        if matrices[axis].size and axis not in unstructured
    }
    widths = [
        _CURVE_WIDTH if axis in curved else matrix.shape[1] + 1
        for axis, matrix in enumerate(matrices)
    ]
    figure = new_figure(figure, 1 + 0.9 * sum(widths), 1.5 + 0.25 * min(30, max(shape)))
    panels = figure.subplots(1, len(matrices), width_ratios=widths, squeeze=False)[0]
    for axis, (ax, matrix) in enumerate(zip(panels, matrices, strict=True)):
        dim, variables = dims[axis + 1], names[axis + 1]
        if axis in unstructured:
            heat_map(ax, np.asarray(matrix), (variables, variables), ("", ""), "{:.2f}")
            ax.set_title(plain(f"{dim} correlations"))
            continue
        factors = [str(k + 1) for k in range(matrix.shape[1])]
        if axis in curved:
            curves(ax, np.asarray(matrix), dim, variables)
        else:
            form = "{:.2f}" if standardized else "{:.3g}"
            heat_map(ax, np.asarray(matrix), (variables, factors), ("", "factor"), form)
        ax.set_title(plain(f"{dim} loadings{remains}"))
    return figure


@_also_for_an_analysis(judges_observations=True)
@also_for_a_mixture
def weights(
    result: object, x: object, labels: object = None, *, n_labels: int = 3, ax: Axes | None = None
) -> Axes:
    """Plot each observation's `robust_weights`, with the lowest ones named.

    Example:
        >>> from tbfa_jax import plot
        >>> plot.weights(result, x).get_ylabel()
        'weight'
    """
    ax = new_axes(ax)
    dims, names = labels_of(x, labels)
    values = np.asarray(robust_weights(_params(result), as_sample(x)))
    places = horizontal_axis(ax, names[0], 4)
    ax.semilogy(places, values, ".", markersize=4)
    lowest = [k for k in np.argsort(values)[:n_labels] if values[k] < 1]
    for k, marker in zip(lowest, itertools.cycle("osD^v")):
        ax.plot(places[k], values[k], marker, color="C3", fillstyle="none")
    if lowest:
        named = [names[0][k] for k in lowest]
        legend(ax, named, fontsize="small", ncols=3 if max(map(len, named)) <= 12 else 1)
    ax.set(xlabel=plain(dims[0]), ylabel="weight")
    return ax


@_also_for_an_analysis()
@also_for_a_mixture
def qq(result: object, x: object, *, ax: Axes | None = None) -> Axes:
    """Plot the distances δ/p against the quantiles of F(p, ν), which they follow under the model.

    An observation with missing cells is drawn at the distance that gives a complete one the same
    p-value.

    Example:
        >>> from tbfa_jax import plot
        >>> plot.qq(result, x).get_ylabel()
        'δ/p'
    """
    ax, params, sample = new_axes(ax), _params(result), as_sample(x)
    p, seen = params.mean.size, ~np.isnan(np.asarray(sample)).reshape(len(sample), -1)
    observed = np.array(outlier_contributions(params, sample)).reshape(len(sample), -1).sum(1)
    if not seen.all():
        equivalent = distance_quantile(outlier_pvalues(params, sample), params.nu, p)
        observed = np.where(seen.all(1), observed, equivalent)[seen.any(1)]
    tail_areas = (np.arange(len(observed), 0, -1) - 0.5) / len(observed)
    quantiles = distance_quantile(as_floats(tail_areas.astype(params.nu.dtype)), params.nu, p)
    expected = np.asarray(quantiles) / p
    ax.loglog(expected, np.sort(observed) / p, ".", markersize=4)
    ax.plot(expected[[0, -1]], expected[[0, -1]], color="grey", linewidth=1)
    ax.set(xlabel=f"quantile of F({p}, {float(params.nu):.3g})", ylabel="δ/p")
    return ax


@_also_for_an_analysis(judges_observations=True)
@also_for_a_mixture
def contributions(
    result: object, x: object, index: int | str, labels: object = None, *, ax: Axes | None = None
) -> Axes:
    """Map one observation's `outlier_contributions`, in percent of its δ.

    `index` is its position or its label. A tensor's leading modes share the vertical axis.

    Example:
        >>> from tbfa_jax import plot
        >>> plot.contributions(result, x, 7).get_title()
        'Shares of δ in %: observation 7'
    """
    dims, names = labels_of(x, labels)
    sample = as_sample(x)
    exists = index in names[0] if isinstance(index, str) else -len(sample) <= index < len(sample)
    if not exists:
        raise ValueError(f"There is no observation {index!r} among the {len(sample)}.")
    number = names[0].index(index) if isinstance(index, str) else int(index)
    parts = np.asarray(outlier_contributions(_params(result), sample[number]))
    percentages = np.where(np.isnan(sample[number]), np.nan, 100 * parts / parts.sum())
    ax = new_axes(ax)
    cell_map(ax, percentages, dims[1:], names[1:], form="{:.0f}")
    ax.set_title(plain(f"Shares of δ in %: {dims[0]} {names[0][number]}"))
    return ax


@_also_for_an_analysis(hides_bad_cells=True)
@also_for_a_mixture
def factor_scores(
    result: object,
    x: object,
    labels: object = None,
    *,
    rotation: str = "varimax",
    figure: FigureSource = None,
) -> Figure:
    """Plot the rotated factor scores over the observations, with a panel for each entry.

    Example:
        >>> from tbfa_jax import plot
        >>> len(plot.factor_scores(result, x).axes)
        2
    """
    params = evened_params(result) if isinstance(result, AnalysisBase) else _params(result)
    dims, names = labels_of(x, labels)
    transforms = _rotated(result, rotation, standardized=True).transforms  # as for the loadings
    unstructured = _unstructured(result)
    scores = scores_by_variable(params, as_sample(x), transforms, unstructured, "regression")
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
            f"{dims[axis + 1]} {names[axis + 1][k] if axis in unstructured else k + 1}"
            for axis, k in enumerate(entry)
        )
        ax.set_title(plain(title), fontsize="medium")
    figure.supxlabel(plain(dims[0]), fontsize="medium")
    return figure


@also_for_a_mixture
def residual_correlations(
    result: object, x: object = None, labels: object = None, *, figure: FigureSource = None
) -> Figure:
    """Map, for each mode, the correlations that the factors leave, from `goodness_of_fit`.

    They are pooled over the other modes, and check a rank; `correlation_gap` checks the cells.
    `x` is the data that were fitted. An `Analysis` takes none, and also knows its weights.

    Example:
        >>> from tbfa_jax import plot
        >>> plot.residual_correlations(result, x).axes[0].get_title()
        'row: residual correlations'
    """
    if isinstance(result, AnalysisBase) != (x is None):
        raise ValueError("Pass an Analysis alone, or a fit with its data.")
    outcome = outcome_of(result)
    if isinstance(result, AnalysisBase):
        x, tests = result.data, fit_tests(result)
    elif outcome is None:
        tests = goodness_of_fit(_params(result), x)  # type: ignore[arg-type]  # it checks them
    else:
        kept = outcome.kept_cells(as_sample(x))
        tests = goodness_of_fit(outcome.fit.params, kept, weights=outcome.inliers)
    dims, names = labels_of(x, labels)
    modes = zip(tests.residual_correlations, dims[1:], names[1:], strict=True)
    shown = [(matrix, dim, variables) for matrix, dim, variables in modes if len(matrix) > 1]
    if not shown:
        raise ValueError("No mode has residual correlations: each has one variable, or too many.")
    figure = new_figure(figure, 6.5 * len(shown), 5.5)
    panels = figure.subplots(1, len(shown), squeeze=False)[0]
    for ax, (matrix, dim, variables) in zip(panels, shown, strict=True):
        lower = np.where(np.tri(len(variables), k=-1, dtype=bool), matrix, np.nan)[1:, :-1]
        sides = variables[1:], variables[:-1]
        heat_map(ax, lower, sides, ("", ""), "{:.2f}", reach=_NOTABLE_RESIDUAL)
        ax.set_title(plain(f"{dim}: residual correlations"))
    return figure


def flagged_cells(
    analysis: object,
    x: object = None,
    covariates: object = None,
    *,
    n_observations: int = 30,
    ax: Axes | None = None,
) -> Axes:
    """Map the cells that a cellwise `Analysis` flagged, for the observations with the worst.

    The colour is the standardised residual, and cells that were kept are blank. With new data,
    any `Analysis` will do, as in its method `flagged_cells`.
    """
    if not isinstance(analysis, AnalysisBase):
        raise ValueError("flagged_cells takes an Analysis, from analyze(estimator='cellwise').")
    ax, residuals = new_axes(ax), cells.flagged_cells(analysis, x, covariates).map
    values = np.nan_to_num(residuals.values).reshape(len(residuals), -1)
    worst = np.argsort(-np.abs(values).max(1))[: check_count(n_observations, "n_observations")]
    rows = np.sort(worst[values[worst].any(1)])
    columns = np.flatnonzero(values[rows].any(0))
    ax.set_title("Flagged cells: standardised residuals")
    if not rows.size:
        ax.text(0.5, 0.5, "no cell was flagged", ha="center", transform=ax.transAxes)
        return ax
    shown = values[np.ix_(rows, columns)]
    row_names = [residuals.labels[0][k] for k in rows]
    names = row_names, [cell_name(residuals.labels[1:], k) for k in columns]
    titles = residuals.dims[0], ", ".join(residuals.dims[1:])
    heat_map(ax, np.where(shown == 0, np.nan, shown), names, titles, "{:.0f}")
    return ax


@_also_for_an_analysis()
@also_for_a_mixture
def overview(
    result: object, x: object, labels: object = None, *, figure: FigureSource = None
) -> Figure:
    """Draw the loadings, the weights, the QQ plot and the most distant observation's shares.

    A cellwise analysis gets the map of its flagged cells in place of those shares.

    Example:
        >>> from tbfa_jax import plot
        >>> plot.overview(result, x).savefig("overview.png")
    """
    figure = new_figure(figure, 12, 7)
    dims, names = labels_of(x, labels)
    params = _params(result)
    panels = figure.subfigures(2, 2, width_ratios=(3, 2), squeeze=False)
    (upper_left, upper_right), (lower_left, lower_right) = panels
    named_labels = dict(zip(dims, names, strict=True))
    if isinstance(result, AnalysisBase):
        loadings(result, named_labels, figure=upper_left)
        judge = unsteered(result).params
    else:
        loadings(params, named_labels, figure=upper_left)
        judge = params
    weights(judge, x, labels, ax=upper_right.subplots())
    if isinstance(result, AnalysisBase) and cells.has_flagged_cells(result):
        flagged_cells(result, n_observations=15, ax=lower_left.subplots())
    else:
        worst = int(np.argmin(outlier_pvalues(judge, as_sample(x))))
        contributions(judge, x, worst, labels, ax=lower_left.subplots())
    qq(params, x, ax=lower_right.subplots())
    return figure
