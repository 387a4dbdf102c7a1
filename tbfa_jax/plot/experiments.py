"""The plots of an experiment: a measure over the design, and zip plots of intervals."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tbfa_jax.plot.drawing import legend, new_figure, plain
from tbfa_jax.studies.experiments.performance import Row
from tbfa_jax.studies.measures import Estimated

_COLUMNS, _PANEL_INCHES = 4, (3.6, 2.9)
_MARKERS = "osD^vP"
_BARS = 1.96  # Monte Carlo errors to either side
_DODGE = 0.012  # of the axis, between the methods' bars


def _panels(figure: Any, count: int, columns: int, sharex: Any = False) -> tuple[Any, list[Any]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = new_figure(figure, 1.2 + _PANEL_INCHES[0] * columns, 0.5 + _PANEL_INCHES[1] * rows)
    panels = figure.subplots(rows, columns, sharex=sharex, sharey=True, squeeze=False).ravel()
    for ax in panels[count:]:
        ax.remove()
    return figure, list(panels[:count])


def _shown(value: Any) -> str:
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _words(conditions: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {_shown(value)}" for name, value in conditions.items())


def measure_over(
    cells: Sequence[Mapping[str, Any]],
    rows: list[Row],
    measure: str,
    over: str | None,
    nominal: float | None,
    figure: Any,
) -> Any:
    """A curve for each method, and a panel for each value of the other conditions that vary."""
    others = [name for name in cells[0] if name != over and len({cell[name] for cell in cells}) > 1]
    panel_of = [_words({name: cell[name] for name in others}) for cell in cells]
    titles, methods = list(dict.fromkeys(panel_of)), list(dict.fromkeys(row.method for row in rows))
    values: list[Any] = [cell[over] if over else "" for cell in cells]
    levels = list(dict.fromkeys(values))
    numeric = all(type(value) in (int, float) and math.isfinite(value) for value in levels)
    places = np.array(values if numeric else list(map(levels.index, values)), float)
    figure, panels = _panels(figure, len(titles), _COLUMNS)
    for ax, title in zip(panels, titles, strict=True):
        if nominal is not None:
            ax.axhline(nominal, color="grey", linewidth=0.8)
        for k, method in enumerate(methods):
            own = [row for row in rows if row.method == method and panel_of[row.cell] == title]
            own.sort(key=lambda row: places[row.cell])
            x = places[[row.cell for row in own]] + _DODGE * (np.ptp(places) or 1) * (
                k - (len(methods) - 1) / 2
            )
            y, errors = np.array([row.measures[measure] for row in own], float).reshape(-1, 2).T
            ax.vlines(x, y - _BARS * errors, y + _BARS * errors, color=f"C{k}")
            ax.plot(
                x,
                y,
                marker=_MARKERS[k % len(_MARKERS)],
                color=f"C{k}",
                linestyle="-" if numeric else "",
            )
        ticks = levels if numeric else range(len(levels))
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
    found: Sequence[tuple[Mapping[str, Any], str, Estimated]],
    output: str,
    level: float,
    columns: int,
    figure: Any,
) -> Any:
    """The intervals, ranked by their distance from the truth. Misses should begin at the line."""
    figure, panels = _panels(figure, len(found), columns, "row")  # so that widths compare
    for ax, (cell, method, estimated) in zip(panels, found, strict=True):
        low, high = (limit - estimated.truth for limit in estimated.limits(level))
        usable = ~np.isnan(low) & ~np.isnan(high)
        low, high, miss = low[usable], high[usable], (estimated.values - estimated.truth)[usable]
        with np.errstate(all="ignore"):  # in units of the arm that reaches towards the truth
            order = np.argsort(np.abs(miss / np.where(miss > 0, miss - low, high - miss)))
        heights = 100 * np.arange(1, len(order) + 1) / max(len(order), 1)
        covers = (low[order] <= 0) & (high[order] >= 0)
        ax.hlines(heights, low[order], high[order], np.where(covers, "C0", "C3"), linewidth=0.8)
        ax.axvline(0, color="black", linewidth=0.8)
        ax.axhline(100 * level, color="grey", linewidth=0.8)
        ax.set_xlabel(plain(f"{output} less the truth"))
        ax.set_title(f"{plain(method)}\n{plain(_words(cell))}".strip(), fontsize="medium")
    for ax in panels[::columns]:
        ax.set_ylabel("centile of the distance")
    return figure
