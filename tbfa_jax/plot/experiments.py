"""The plots of an experiment: a measure over the design, and zip plots of intervals.

A cell here is one combination of the design's conditions, as a mapping from their names to values.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np

from tbfa_jax.plot.drawing import FigureSource, legend, new_figure, plain
from tbfa_jax.studies.experiments.performance import Row
from tbfa_jax.studies.measures import Estimated

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS, _PANEL_INCHES = 4, (3.6, 2.9)
_MARKERS = "osD^vP"
_BARS = 1.96  # Monte Carlo errors to either side
_DODGE = 0.012  # of the axis, between the methods' bars


def _panels(
    figure: FigureSource, count: int, columns: int, sharex: Literal[False, "row"] = False
) -> tuple[Figure, list[Axes]]:
    """Return a figure and its `count` panels, in rows of at most `columns`."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = new_figure(figure, 1.2 + _PANEL_INCHES[0] * columns, 0.5 + _PANEL_INCHES[1] * rows)
    panels = figure.subplots(rows, columns, sharex=sharex, sharey=True, squeeze=False).ravel()
    for ax in panels[count:]:
        ax.remove()
    return figure, list(panels[:count])


def _shown(value: object) -> str:
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _is_finite_number(value: object) -> bool:
    """Return whether a condition's value can lie on a numeric axis. A bool is a category."""
    return (type(value) is int or type(value) is float) and math.isfinite(value)


def _words(conditions: Mapping[str, object]) -> str:
    return ", ".join(f"{name} = {_shown(value)}" for name, value in conditions.items())


def measure_over(
    cells: Sequence[Mapping[str, object]],
    rows: list[Row],
    measure: str,
    over: str | None,
    nominal: float | None,
    figure: FigureSource,
) -> Figure:
    """Plot a measure over the condition `over`, with a curve for each method.

    There is a panel for each value of the other conditions that vary. A grey line marks any
    `nominal` value, such as a test's level.
    """
    others = [name for name in cells[0] if name != over and len({cell[name] for cell in cells}) > 1]
    panel_of = [_words({name: cell[name] for name in others}) for cell in cells]
    titles, methods = list(dict.fromkeys(panel_of)), list(dict.fromkeys(row.method for row in rows))
    values: list[object] = [cell[over] if over else "" for cell in cells]
    levels = list(dict.fromkeys(values))
    numeric = all(map(_is_finite_number, levels))
    places = np.array(values if numeric else list(map(levels.index, values)), float)
    figure, panels = _panels(figure, len(titles), _COLUMNS)
    for ax, title in zip(panels, titles, strict=True):
        if nominal is not None:
            ax.axhline(nominal, color="grey", linewidth=0.8)
        for k, method in enumerate(methods):
            curve = [row for row in rows if row.method == method and panel_of[row.cell] == title]
            curve.sort(key=lambda row: places[row.cell])
            shift = _DODGE * (np.ptp(places) or 1) * (k - (len(methods) - 1) / 2)
            x = places[[row.cell for row in curve]] + shift
            y, errors = np.array([row.measures[measure] for row in curve], float).reshape(-1, 2).T
            ax.vlines(x, y - _BARS * errors, y + _BARS * errors, color=f"C{k}")
            ax.plot(
                x,
                y,
                marker=_MARKERS[k % len(_MARKERS)],
                color=f"C{k}",
                linestyle="-" if numeric else "",
            )
        ticks = np.array(levels) if numeric else np.arange(len(levels))
        if not numeric or len(levels) <= 2 * _COLUMNS:
            ax.set_xticks(ticks, [plain(_shown(level)) for level in levels])
        ax.set(xlabel=plain(over or ""), title=plain(title or rows[0].output))
    output = rows[0].output
    label = f"rejection rate ({output})" if measure == "rejection" else f"{measure} of {output}"
    for ax in panels[::_COLUMNS]:
        ax.set_ylabel(plain(label))
    legend(panels[min(_COLUMNS, len(panels)) - 1], methods, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def zip_plots(
    results: Sequence[tuple[Mapping[str, object], str, Estimated]],
    output: str,
    level: float,
    columns: int,
    figure: FigureSource,
) -> Figure:
    """Plot each replicate's interval, ranked by its distance from the truth.

    There is a panel for each of the `results`: a cell, a method and its estimates. If the intervals
    hold their level, those that miss the truth begin at the grey line.
    """
    figure, panels = _panels(figure, len(results), columns, "row")  # so that widths compare
    for ax, (cell, method, estimated) in zip(panels, results, strict=True):
        low, high = (limit - estimated.truth for limit in estimated.limits(level))
        usable = ~np.isnan(low) & ~np.isnan(high)
        low, high = low[usable], high[usable]
        offset = (estimated.values - estimated.truth)[usable]
        with np.errstate(all="ignore"):  # in units of the arm that reaches towards the truth
            order = np.argsort(np.abs(offset / np.where(offset > 0, offset - low, high - offset)))
        heights = 100 * np.arange(1, len(order) + 1) / max(len(order), 1)
        covers = (low[order] <= 0) & (high[order] >= 0)
        colors = np.where(covers, "C0", "C3").tolist()
        ax.hlines(heights, low[order], high[order], colors, linewidth=0.8)
        ax.axvline(0, color="black", linewidth=0.8)
        ax.axhline(100 * level, color="grey", linewidth=0.8)
        ax.set_xlabel(plain(f"{output} less the truth"))
        ax.set_title(f"{plain(method)}\n{plain(_words(cell))}".strip(), fontsize="medium")
    for ax in panels[::columns]:
        ax.set_ylabel("centile of the distance")
    return figure
