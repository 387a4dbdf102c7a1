"""What the plots share.

Axes whose labels have an order: dates as dates, numbers as numbers, and loadings as curves.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tbfa_jax.data.keys import time_of
from tbfa_jax.report.characters import printable
from tbfa_jax.runtime.extras import require

_MOST_TICKS = 30
_MOST_NUMBERS = 15  # along one side of a heat map, beyond which a colour bar takes over
_LONGEST_LABEL = 60
_BELOW_INCHES = 0.45  # clears the ticks and the title of the horizontal axis


def plain(text: str) -> str:
    """Text that matplotlib will not read as mathematics, or let crowd out the plot."""
    text = printable(text)
    return (text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…").replace(
        "$", r"\$"
    )


def new_figure(figure: Any, width: float, height: float) -> Any:
    """`figure` may also be a function that makes one of this size."""
    if figure is not None:
        return figure(width, height) if callable(figure) else figure
    return require("matplotlib.pyplot", "plot").figure(
        figsize=(width, height), layout="constrained"
    )


def new_axes(ax: Any) -> Any:
    return new_figure(None, 6, 4).subplots() if ax is None else ax


def below(ax: Any) -> dict[str, Any]:
    """The options that put a legend under the axes, and so off the data."""
    down = require("matplotlib.transforms", "plot").ScaledTranslation(
        0, -_BELOW_INCHES, ax.figure.dpi_scale_trans
    )
    return {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": ax.transAxes + down,
    }


def legend(ax: Any, labels: Sequence[str], **style: Any) -> None:
    """Name the last lines drawn, `below` the axes unless `loc` is given."""
    style = style if "loc" in style else below(ax) | style
    # Older matplotlibs drop a label that starts with an underscore.
    box = ax.legend(ax.lines[-len(labels) :], ["label"] * len(labels), **style)
    for text, label in zip(box.texts, labels, strict=True):
        text.set_text(plain(label))


def label_axis(axis: Any, labels: Sequence[str], most: int = _MOST_TICKS) -> None:
    places = range(0, len(labels), max(1, math.ceil(len(labels) / most)))
    axis.set_ticks(places, [plain(labels[k]) for k in places])


def heat_map(
    ax: Any,
    values: np.ndarray,
    labels: Sequence[Sequence[str]],
    titles: Sequence[str],
    form: str,
    signed: bool = True,
    reach: float = 1e-30,
) -> None:
    """The colours span at least `reach`, so that small values can look small."""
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
    if sum(map(len, labels[1])) > 30:
        for text in ax.get_xticklabels():
            text.set(rotation=45, ha="right", rotation_mode="anchor")
    ax.set(ylabel=plain(titles[0]), xlabel=plain(titles[1]))
    if max(values.shape) > _MOST_NUMBERS:
        ax.figure.colorbar(image, ax=ax)
        return
    for i, j in np.argwhere(np.isfinite(values)):
        color = "white" if np.mean(image.to_rgba(values[i, j])[:3]) < 0.5 else "black"
        text = form.replace("{:", "{:z").format(values[i, j])
        ax.text(j, i, text, ha="center", va="center", color=color, fontsize="small")


def cell_map(
    ax: Any, values: np.ndarray, dims: Sequence[str], labels: Sequence[Sequence[str]], **style: Any
) -> None:
    """A heat map of one value for each cell. A tensor's leading modes share the vertical axis."""
    rows = list(map(", ".join, itertools.product(*labels[:-1])))
    titles = ", ".join(dims[:-1]), dims[-1]
    heat_map(ax, values.reshape(len(rows), -1), (rows, labels[-1]), titles, **style)


_AXIS_LETTERS = 40  # that fit side by side under a panel
_SHORTEST_CURVE = 8  # a heat map of fewer variables is read at a glance


def _coordinates(labels: Sequence[str]) -> np.ndarray | None:
    """The labels as dates, or as numbers that only rise or only fall. Others could be mere ids."""
    if None not in (times := list(map(time_of, labels))):
        return np.array(times, "datetime64[us]")
    try:
        numbers = np.array(labels, float)
    except ValueError:
        return None
    if not np.isfinite(numbers).all():
        return None
    return numbers if (np.diff(numbers) > 0).all() or (np.diff(numbers) < 0).all() else None


def is_ordered(labels: Sequence[str]) -> bool:
    """Whether the labels show an order. Items are numbered from 0 or 1 without having one."""
    if len(labels) < _SHORTEST_CURVE or (places := _coordinates(labels)) is None:
        return False
    return places.dtype.kind == "M" or not (places[0] in (0, 1) and (np.diff(places) == 1).all())


def horizontal_axis(ax: Any, labels: Sequence[str], ticks: int) -> np.ndarray:
    """Give the axis about so many ticks for these labels, and return where each label lies."""
    if (places := _coordinates(labels)) is None:
        label_axis(ax.xaxis, labels, min(ticks, max(2, _AXIS_LETTERS // max(1, *map(len, labels)))))
        return np.arange(len(labels))
    if places.dtype.kind == "M":
        dates = require("matplotlib.dates", "plot")
        ax.xaxis.update_units(places)
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=ticks + 3))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return places


def curves(ax: Any, matrix: np.ndarray, dim: str, labels: Sequence[str]) -> None:
    """A line for each factor's loadings, (d, q)."""
    places = horizontal_axis(ax, labels, 6)
    order, q = np.argsort(places), matrix.shape[1]
    ax.axhline(0, color="grey", linewidth=0.7)
    ax.plot(places[order], matrix[order], ".-")
    ax.set(xlabel=plain(dim), ylabel="loading")
    legend(ax, [f"factor {k + 1}" for k in range(q)], fontsize="small", ncols=min(q, 3))
