"""The maps of the joint factors."""

import math
from typing import Any

from tbfa_jax.plot.drawing import cell_map, new_figure, plain
from tbfa_jax.results.estimates import joint_loadings as labelled_loadings
from tbfa_jax.results.findings import findings_of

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
