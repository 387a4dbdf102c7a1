"""The plot of the cells' observed correlations against the fitted ones."""

from typing import Any

import numpy as np

from tbfa_jax.data.labelled import labels_of
from tbfa_jax.estimation.options import as_sample
from tbfa_jax.estimation.outcome import outcome_of
from tbfa_jax.inference.fit_tests import gap
from tbfa_jax.plot.drawing import legend, new_figure
from tbfa_jax.results.findings import findings_of
from tbfa_jax.results.gap import pair_names

_MOST_POINTS = 20_000  # more only darken the cloud


def _gap_of(result: Any, x: Any) -> gap.CorrelationGap:
    if (outcome := outcome_of(result)) is None:
        if hasattr(result, "components"):
            raise ValueError("Pass one component of the mixture, with its members.")
        return gap.correlation_gap(getattr(result, "params", result), x)
    if outcome.coefficients is not None and len(outcome.coefficients):
        raise ValueError("With covariates, pass an Analysis, or params and x less their part.")
    kept = outcome.kept_cells(as_sample(x))
    return gap.correlation_gap(outcome.params, kept, weights=outcome.inliers)


def correlation_gap(result: Any, x: Any = None, labels: Any = None, *, ax: Any = None) -> Any:
    """Each pair of cells' observed correlation against its fitted one, with the worst named.

    `x` is the data that were fitted. An `Analysis` takes none, and also knows its weights. The
    band reaches twice the noise of `tbfa.correlation_gap` to either side.

    Example:
        >>> from tbfa_jax import plot
        >>> plot.correlation_gap(result, x).get_xlabel()
        'fitted correlation'
    """
    findings = findings_of(result)
    if (findings is None) == (x is None):
        raise ValueError("Pass an Analysis alone, or a fit with its data.")
    found = _gap_of(result, x) if findings is None else findings.gap
    if not (n := len(found.pairs)):
        raise ValueError("There is no pair of cells with a correlation to show.")
    names = labels_of(x if findings is None else findings.data, labels)[1][1:]
    ax = new_figure(None, 6, 6).subplots() if ax is None else ax
    shown = slice(None, None, -(-n // _MOST_POINTS))
    ax.plot(found.fitted[shown], found.observed[shown], ".", markersize=3, alpha=0.4)
    ends = np.array([f([found.fitted, found.observed]) for f in (np.min, np.max)])
    ax.plot(ends, ends, color="grey", linewidth=1)
    ax.fill_between(ends, ends - 2 * found.noise, ends + 2 * found.noise, color="0.88", zorder=0)
    for k, marker in zip(range(n), "osD", strict=False):
        ax.plot(found.fitted[k], found.observed[k], marker, color="C3", fillstyle="none")
    legend(ax, pair_names(names, found.pairs[:3]), fontsize="small")
    ax.set(xlabel="fitted correlation", ylabel="observed correlation")
    ax.set_title(f"Pairs of cells: gap {found.gap:.3f}, noise {found.noise:.3f}")
    return ax
