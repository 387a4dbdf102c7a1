"""The plots of one fit, drawn for a mixture: each observation under its most probable component."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from tbfa_jax.data.labelled import LabelledArray, labels_of
from tbfa_jax.fitting.mixtures.mixture_result import MixtureFit, under_own_component
from tbfa_jax.fitting.options import as_sample
from tbfa_jax.model.observations import robust_weights
from tbfa_jax.plot.drawing import FigureSource, below, horizontal_axis, new_axes, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Draw = Callable[..., Any]  # a plot of `fits`, which returns its axes or its figure
_WIDTH, _HEIGHTS = 12, {"loadings": 4, "overview": 7}  # inches for each component
_USUAL_HEIGHT = 5


def _grouped(mixture: MixtureFit, x: object, labels: object) -> tuple[LabelledArray, np.ndarray]:
    """Return the labelled data, and each observation's most probable component, (N,)."""
    if x is None:
        raise ValueError("This plot of a mixture needs its data.")
    data = LabelledArray(np.asarray(as_sample(x)), *labels_of(x, labels))
    return data, np.asarray(mixture.predict_proba(data.values)).argmax(1)


def _members(data: LabelledArray, mask: np.ndarray) -> LabelledArray:
    names = tuple(data.labels[0][n] for n in np.flatnonzero(mask))
    return LabelledArray(data.values[mask], data.dims, (names, *data.labels[1:]))


def _panels(
    draw: Draw, mixture: MixtureFit, figure: FigureSource = None, **arguments: Any
) -> Figure:
    """Draw a plot once for each component, in a panel of its own and with only its members."""
    count, needs_data = len(mixture.components), "x" in inspect.signature(draw).parameters
    if needs_data:
        data, groups = _grouped(mixture, arguments.get("x"), arguments.pop("labels", None))
    figure = new_figure(figure, _WIDTH, count * _HEIGHTS.get(draw.__name__, _USUAL_HEIGHT))
    for k, panel in enumerate(figure.subfigures(count, squeeze=False)[:, 0]):
        panel.suptitle(f"Component {k} ({float(mixture.proportions[k]):.1%})")
        if needs_data:
            arguments["x"] = _members(data, groups == k)
        if not needs_data or len(arguments["x"]) > 1:
            draw(mixture.components[k], figure=panel, **arguments)
    return figure


def _weights(
    _: Draw,
    mixture: MixtureFit,
    x: object,
    labels: object = None,
    n_labels: int = 3,
    ax: Axes | None = None,
) -> Axes:
    """Plot each observation's weight under its component, in that component's colour."""
    ax = new_axes(ax)
    data, groups = _grouped(mixture, x, labels)
    values = under_own_component(robust_weights, mixture, data.values, groups)
    places = horizontal_axis(ax, data.labels[0], 4)
    for k in np.unique(groups):
        members = groups == k
        ax.semilogy(
            places[members],
            values[members],
            ".",
            markersize=4,
            color=f"C{k}",
            label=f"component {k}",
        )
    for n in np.argsort(values)[:n_labels]:
        if values[n] < 1:
            ax.annotate(plain(data.labels[0][n]), (places[n], values[n]), fontsize="small")
    ax.set(xlabel=plain(data.dims[0]), ylabel="weight")
    ax.legend(fontsize="small", ncols=3, **below(ax))
    return ax


def _qq(draw: Draw, mixture: MixtureFit, x: object, ax: Axes | None = None) -> Axes:
    """Draw each component's QQ plot of its members, all on the same axes."""
    ax = new_axes(ax)
    data, groups = _grouped(mixture, x, None)
    for k, params in enumerate(mixture.components):
        if (groups == k).sum() > 1:
            first = len(ax.lines)
            draw(params, data.values[groups == k], ax=ax)
            ax.lines[first].set(color=f"C{k}", label=f"component {k}, ν = {float(params.nu):.3g}")
    ax.set_xlabel(f"quantile of F({data.values[0].size}, ν)")
    ax.legend(fontsize="small", ncols=2, **below(ax))
    return ax


def _contributions(
    draw: Draw, mixture: MixtureFit, x: object, index: int | str, **arguments: Any
) -> Axes:
    """Map one observation's contributions to its distance from its component."""
    data, groups = _grouped(mixture, x, arguments.get("labels"))
    try:
        k = groups[data.labels[0].index(index) if isinstance(index, str) else index]
    except (ValueError, IndexError):
        raise ValueError(f"There is no observation {index!r} among the {len(data)}.") from None
    ax = draw(mixture.components[k], x, index, **arguments)
    ax.set_title(f"{ax.get_title()}, component {k}")
    return ax


# These plots show all components together. Any other gets a panel for each.
_ON_ONE_AXES: dict[str, Draw] = {"weights": _weights, "qq": _qq, "contributions": _contributions}


def also_for_a_mixture(draw: Draw) -> Draw:
    """Let a plot take a `MixtureFit`, or the `Selection` of one."""
    signature = inspect.signature(draw)

    @functools.wraps(draw)
    def call(*args: Any, **kwargs: Any) -> Any:
        arguments = signature.bind_partial(*args, **kwargs).arguments
        result = arguments.pop("result", None)
        mixture = getattr(result, "best", result)
        if not isinstance(mixture, MixtureFit):
            return draw(*args, **kwargs)
        return _ON_ONE_AXES.get(draw.__name__, _panels)(draw, mixture, **arguments)

    return call
