"""Axes whose labels have an order: dates as dates, numbers as numbers, and loadings as curves."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tbfa_jax.data.keys import time_of
from tbfa_jax.plot.drawing import label_axis, legend, plain
from tbfa_jax.runtime.extras import require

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
