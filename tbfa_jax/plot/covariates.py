"""The maps of the covariates' coefficients."""

import math
from typing import Any

import numpy as np

from tbfa_jax.plot.drawing import cell_map, new_figure, plain
from tbfa_jax.results.estimates import estimates
from tbfa_jax.results.findings import findings_of

_COLUMNS = 3
_CLEAR_Z = 3  # the colours reach at least so far, so that noise looks pale


def coefficients(analysis: Any, *, z: bool = False, figure: Any = None) -> Any:
    """A heat map over the cells for each covariate, or each level of one, of an `Analysis`.

    With `z`, the coefficients are divided by their standard errors, so cells in different units
    compare. A tensor's leading modes share the vertical axis.

    Example:
        >>> from tbfa_jax import plot
        >>> analysis = tbfa.analyze(x, (2, 1), covariates={"time": jnp.arange(200.0)})
        >>> plot.coefficients(analysis).axes[0].get_title()
        'time: coefficients'
    """
    if (findings := findings_of(analysis)) is None or findings.design is None:
        raise ValueError("coefficients takes an Analysis that has covariates.")
    names, values = findings.design.names, np.asarray(findings.outcome.coefficients)
    if z:
        values = values / estimates(findings)["coefficients"].error.values
        if np.isnan(values).all():
            raise ValueError("These coefficients have no standard errors; the summary says why.")
    columns, width = min(len(names), _COLUMNS), values.shape[-1]
    rows, height = math.ceil(len(names) / columns), values[0].size // width
    figure = new_figure(
        figure, columns * (1.8 + 0.6 * min(width, 15)), rows * (1.5 + 0.25 * min(height, 30))
    )
    style: Any = {"form": "{:.1f}", "reach": _CLEAR_Z} if z else {"form": "{:.2g}"}
    for k, name in enumerate(names):
        ax = figure.add_subplot(rows, columns, k + 1)
        cell_map(ax, values[k], findings.data.dims[1:], findings.data.labels[1:], **style)
        ax.set_title(plain(f"{name}: {'z' if z else 'coefficients'}"))
    return figure
