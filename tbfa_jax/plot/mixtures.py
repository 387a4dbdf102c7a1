"""The plots of one fit, drawn for a mixture: each observation under its most probable component."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from tbfa_jax.data.labelled import LabelledArray, labels_of
from tbfa_jax.fitting.mixtures.mixture_result import MixtureFit, under_own_component
from tbfa_jax.fitting.options import as_sample
from tbfa_jax.model.observations import robust_weights
from tbfa_jax.plot.drawing import below, horizontal_axis, new_axes, new_figure, plain

Draw = Callable[..., Any]
_WIDTH, _HEIGHTS = 12, {"loadings": 4, "overview": 7}  # inches for each component
_USUAL_HEIGHT = 5


def _grouped(mixture: MixtureFit, x: Any, labels: Any) -> tuple[LabelledArray, np.ndarray]:
    if x is None:
        raise ValueError("This plot of a mixture needs its data.")
    data = LabelledArray(np.asarray(as_sample(x)), *labels_of(x, labels))
    return data, np.asarray(mixture.predict_proba(data.values)).argmax(1)


def _members(data: LabelledArray, mask: np.ndarray) -> LabelledArray:
    names = tuple(data.labels[0][n] for n in np.flatnonzero(mask))
    return LabelledArray(data.values[mask], data.dims, (names, *data.labels[1:]))


def _panels(draw: Draw, mixture: MixtureFit, figure: Any = None, **given: Any) -> Any:
    """One panel for each component, with its own members."""
    count, needs_data = len(mixture.components), "x" in inspect.signature(draw).parameters
    if needs_data:
        data, groups = _grouped(mixture, given.get("x"), given.pop("labels", None))
    figure = new_figure(figure, _WIDTH, count * _HEIGHTS.get(draw.__name__, _USUAL_HEIGHT))
    for k, panel in enumerate(figure.subfigures(count, squeeze=False)[:, 0]):
        panel.suptitle(f"Component {k} ({float(mixture.proportions[k]):.1%})")
        if needs_data:
            given["x"] = _members(data, groups == k)
        if not needs_data or len(given["x"]) > 1:
            draw(mixture.components[k], figure=panel, **given)
    return figure


def _weights(
    _: Draw, mixture: MixtureFit, x: Any, labels: Any = None, n_labels: int = 3, ax: Any = None
) -> Any:
    ax, (data, groups) = new_axes(ax), _grouped(mixture, x, labels)
    values = under_own_component(robust_weights, mixture, data.values, groups)
    places = horizontal_axis(ax, data.labels[0], 4)
    for k in np.unique(groups):
        (own,) = np.nonzero(groups == k)
        ax.semilogy(
            places[own], values[own], ".", markersize=4, color=f"C{k}", label=f"component {k}"
        )
    for n in np.argsort(values)[:n_labels]:
        if values[n] < 1:
            ax.annotate(plain(data.labels[0][n]), (places[n], values[n]), fontsize="small")
    ax.set(xlabel=plain(data.dims[0]), ylabel="weight")
    ax.legend(fontsize="small", ncols=3, **below(ax))
    return ax


def _qq(draw: Draw, mixture: MixtureFit, x: Any, ax: Any = None) -> Any:
    ax, (data, groups) = new_axes(ax), _grouped(mixture, x, None)
    for k, params in enumerate(mixture.components):
        if (groups == k).sum() > 1:
            first = len(ax.lines)
            draw(params, data.values[groups == k], ax=ax)
            ax.lines[first].set(color=f"C{k}", label=f"component {k}, ν = {float(params.nu):.3g}")
    ax.set_xlabel(f"quantile of F({data.values[0].size}, ν)")
    ax.legend(fontsize="small", ncols=2, **below(ax))
    return ax


def _contributions(draw: Draw, mixture: MixtureFit, x: Any, index: Any, **given: Any) -> Any:
    data, groups = _grouped(mixture, x, given.get("labels"))
    try:
        k = groups[data.labels[0].index(index) if isinstance(index, str) else index]
    except (ValueError, IndexError):
        raise ValueError(f"There is no observation {index!r} among the {len(data)}.") from None
    ax = draw(mixture.components[k], x, index, **given)
    ax.set_title(f"{ax.get_title()}, component {k}")
    return ax


_ON_ONE_AXES: dict[str, Draw] = {"weights": _weights, "qq": _qq, "contributions": _contributions}


def or_of_a_mixture(draw: Draw) -> Draw:
    """Let a plot take a `MixtureFit`, or the `Selection` of one."""
    signature = inspect.signature(draw)

    @functools.wraps(draw)
    def call(*args: Any, **kwargs: Any) -> Any:
        given = signature.bind_partial(*args, **kwargs).arguments
        result = given.pop("result", None)
        if not isinstance(mixture := getattr(result, "best", result), MixtureFit):
            return draw(*args, **kwargs)
        return _ON_ONE_AXES.get(draw.__name__, _panels)(draw, mixture, **given)

    return call
