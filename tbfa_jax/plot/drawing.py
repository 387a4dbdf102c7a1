"""What the plots share: figures, legends, heat maps, and axes for labels that have an order."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from tbfa_jax.data.keys import time_of
from tbfa_jax.report.characters import printable
from tbfa_jax.runtime.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

# Where to draw: on a figure or subfigure, on what a function of the width and the height in inches
# makes, or for None on a new figure of pyplot's.
FigureSource: TypeAlias = "Figure | Callable[[float, float], Figure] | None"

_MOST_TICKS = 30
_MOST_NUMBERS = 15  # along one side of a heat map, beyond which a colour bar takes over
_LONGEST_LABEL = 60
_BELOW_INCHES = 0.45  # clears the ticks and the title of the horizontal axis
_AXIS_LETTERS = 40  # that fit side by side under a panel
_SHORTEST_CURVE = 8  # a heat map of fewer variables is read at a glance
_UPRIGHT_LETTERS = 30  # in all labels of a heat map's columns; more are slanted


def plain(text: str) -> str:
    """Return text that matplotlib will not read as mathematics, or let crowd out the plot."""
    text = printable(text)
    if len(text) > _LONGEST_LABEL:
        text = text[: _LONGEST_LABEL - 1] + "…"
    return text.replace("$", r"\$")


def new_figure(figure: FigureSource, width: float, height: float) -> Figure:
    """Return the figure to draw on. One that is made now gets this size, in inches."""
    if figure is None:
        pyplot = require("matplotlib.pyplot", "plot")
        return pyplot.figure(figsize=(width, height), layout="constrained")
    return figure(width, height) if callable(figure) else figure


def new_axes(ax: Axes | None) -> Axes:
    """Return the axes to draw on: these, or for None those of a new figure."""
    return new_figure(None, 6, 4).subplots() if ax is None else ax


def below(ax: Axes) -> dict[str, Any]:
    """Return the options that put a legend under the axes, and so off the data."""
    down = require("matplotlib.transforms", "plot").ScaledTranslation(
        0, -_BELOW_INCHES, ax.figure.dpi_scale_trans
    )
    return {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": ax.transAxes + down,
    }


def legend(ax: Axes, labels: Sequence[str], **style: Any) -> None:
    """Name the last lines drawn, `below` the axes unless `loc` is given."""
    style = style if "loc" in style else below(ax) | style
    # Older matplotlibs drop a label that starts with an underscore.
    box = ax.legend(ax.lines[-len(labels) :], ["label"] * len(labels), **style)
    for text, label in zip(box.texts, labels, strict=True):
        text.set_text(plain(label))


def label_axis(axis: Axis, labels: Sequence[str], most: int = _MOST_TICKS) -> None:
    """Put the labels at 0, 1, 2 and so on, leaving some out so that there are at most `most`."""
    places = range(0, len(labels), max(1, math.ceil(len(labels) / most)))
    axis.set_ticks(places, [plain(labels[k]) for k in places])


def heat_map(
    ax: Axes,
    values: np.ndarray,
    labels: Sequence[Sequence[str]],
    titles: Sequence[str],
    form: str,
    signed: bool = True,
    reach: float = 1e-30,
) -> None:
    """Draw a matrix in colours, with its numbers if it is small, and otherwise a colour bar.

    Args:
        ax: The axes to draw on.
        values: The matrix. NaN is left blank.
        labels: Those of the rows, and those of the columns.
        titles: The titles of the vertical and the horizontal axis.
        form: The format of a number, such as "{:.2f}".
        signed: Whether the colours run both ways from zero, and not only up.
        reach: The least that the colours span, so that small values can look small.
    """
    if not values.size:
        ax.text(0.5, 0.5, "no factors", ha="center", transform=ax.transAxes)
        ax.set_axis_off()
        return
    limit = np.max(np.abs(values), initial=reach, where=np.isfinite(values))
    colors = require("matplotlib.colors", "plot")
    norm = colors.Normalize(-limit, limit) if signed else colors.PowerNorm(0.3, 0, limit)
    image = ax.imshow(
        values,
        cmap="RdBu_r" if signed else "Blues_r",
        norm=norm,
        aspect="auto",
        interpolation="nearest",
    )
    label_axis(ax.yaxis, labels[0])
    label_axis(ax.xaxis, labels[1])
    if sum(map(len, labels[1])) > _UPRIGHT_LETTERS:
        for text in ax.get_xticklabels():
            text.set(rotation=45, ha="right", rotation_mode="anchor")
    ax.set(ylabel=plain(titles[0]), xlabel=plain(titles[1]))
    if max(values.shape) > _MOST_NUMBERS:
        ax.figure.colorbar(image, ax=ax)
        return
    for i, j in np.argwhere(np.isfinite(values)):
        color = "white" if np.mean(image.to_rgba(values[i, j])[:3]) < 0.5 else "black"
        number = form.replace("{:", "{:z").format(values[i, j])  # "z" turns -0.00 into 0.00
        ax.text(j, i, number, ha="center", va="center", color=color, fontsize="small")


def cell_map(
    ax: Axes, values: np.ndarray, dims: Sequence[str], labels: Sequence[Sequence[str]], **style: Any
) -> None:
    """Draw a `heat_map` of values, (d_1, …, d_M). All modes but the last share the rows."""
    rows = list(map(", ".join, itertools.product(*labels[:-1])))
    titles = ", ".join(dims[:-1]), dims[-1]
    heat_map(ax, values.reshape(len(rows), -1), (rows, labels[-1]), titles, **style)


def _with_dashes(label: str) -> str:
    """Return 1964-01 for 196401, and 1964-01-31 for 19640131. Any other label stays as it is."""
    date = re.fullmatch(r"((?:1[89]|20)\d\d)(\d\d)(\d\d)?", label)
    return "-".join(filter(None, date.groups())) if date else label


def _coordinates(labels: Sequence[str]) -> np.ndarray | None:
    """Return the labels as dates, or as numbers that only rise or only fall; otherwise None.

    Numbers in any other order could be mere ids.
    """
    times = [time_of(_with_dashes(label)) for label in labels]
    if None not in times:
        return np.array(times, "datetime64[us]")
    try:
        numbers = np.array(labels, float)
    except ValueError:
        return None
    if not np.isfinite(numbers).all():
        return None
    return numbers if (np.diff(numbers) > 0).all() or (np.diff(numbers) < 0).all() else None


def is_ordered(labels: Sequence[str]) -> bool:
    """Return whether the labels show an order. Items are numbered from 0 or 1 without one."""
    if len(labels) < _SHORTEST_CURVE or (places := _coordinates(labels)) is None:
        return False
    are_dates = places.dtype.kind == "M"
    if are_dates:
        return True
    merely_count = places[0] in (0, 1) and (np.diff(places) == 1).all()
    return not merely_count


def horizontal_axis(ax: Axes, labels: Sequence[str], ticks: int) -> np.ndarray:
    """Give the axis about so many ticks for these labels, and return where each label lies."""
    places = _coordinates(labels)
    if places is None:
        longest = max(1, *map(len, labels))
        label_axis(ax.xaxis, labels, min(ticks, max(2, _AXIS_LETTERS // longest)))
        return np.arange(len(labels))
    if places.dtype.kind == "M":
        dates = require("matplotlib.dates", "plot")
        ax.xaxis.update_units(places)
        locator = dates.AutoDateLocator(minticks=3, maxticks=ticks + 3)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return places


def curves(ax: Axes, matrix: np.ndarray, dim: str, labels: Sequence[str]) -> None:
    """Draw a line for each factor's loadings, (d, q), over the ordered labels of the mode `dim`."""
    places = horizontal_axis(ax, labels, 6)
    order, q = np.argsort(places), matrix.shape[1]
    ax.axhline(0, color="grey", linewidth=0.7)
    ax.plot(places[order], matrix[order], ".-")
    ax.set(xlabel=plain(dim), ylabel="loading")
    legend(ax, [f"factor {k + 1}" for k in range(q)], fontsize="small", ncols=min(q, 3))
