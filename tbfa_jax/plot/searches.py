"""The plots of how a fit was found: the choice of ranks, and the iterations."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from tbfa_jax.analysis.base import AnalysisBase
from tbfa_jax.fitting.selection import Selection
from tbfa_jax.plot.drawing import below, heat_map, legend, new_axes
from tbfa_jax.solver.result import is_sound

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def bic_grid(selection: Selection | AnalysisBase, *, ax: Axes | None = None) -> Axes:
    """Show how far each candidate's criterion is above the best: a grid for two modes, or curves.

    Each curve holds the other modes at their best. Fits that are not at a maximum are left blank.

    Example:
        >>> from tbfa_jax import plot
        >>> plot.bic_grid(tbfa.select(x)).get_title()
        'BIC above the best'
    """
    unstructured: tuple[int, ...] = ()
    if isinstance(selection, AnalysisBase):
        if selection.selection is None:
            raise ValueError("This analysis was given its ranks, so it has no candidates.")
        unstructured, selection = selection.unstructured, selection.selection
    ax, table = new_axes(ax), selection.table
    ranks = table["ranks"] if "ranks" in table else table["n_components"][:, None]
    excess = np.where(is_sound(table["status"]), table[selection.criterion], np.nan)
    excess[np.isinf(excess)] = np.nan  # a fold had no sound fit
    excess -= np.nanmin(excess)
    levels = [np.unique(column) for column in ranks.T]
    if len(levels) == 2:
        grid = np.full([len(level) for level in levels], np.nan)
        rows, columns = (np.searchsorted(levels[axis], ranks[:, axis]) for axis in (0, 1))
        grid[rows, columns] = excess
        names = [list(map(str, level)) for level in levels]
        for axis in unstructured:
            names[axis][-1] = "unstructured"
        heat_map(ax, grid, names, ("rank of mode 0", "rank of mode 1"), "{:.0f}", signed=False)
    else:
        for axis, level in enumerate(levels):
            best = [np.fmin.reduce(excess[ranks[:, axis] == rank]) for rank in level]
            ax.plot(level, best, "o-", label=f"mode {axis}")
        ax.set(xlabel="rank" if "ranks" in table else "components", xticks=np.unique(ranks))
        if len(levels) > 1:
            ax.legend(ncols=len(levels), **below(ax))
    ax.set_title(f"{selection.criterion.upper()} above the best")
    return ax


def _fit_in(result: object) -> Any:
    """Return the part of a result that has the `trace`: a selection's best, and that one's fit."""
    best = getattr(result, "best", result)
    return getattr(best, "fit", best)


def convergence(results: object, *, ax: Axes | None = None) -> Axes:
    """Plot the log-likelihood's way to the best final value, for a fit or a mapping of fits.

    Example:
        >>> from tbfa_jax import plot
        >>> plot.convergence({"auto": result}).get_xlabel()
        'iteration'
    """
    ax = new_axes(ax)
    named = results if isinstance(results, Mapping) else {"": results}
    fits = [_fit_in(result) for result in named.values()]
    best = max(float(fit.log_likelihood) for fit in fits)
    for fit in fits:
        gaps = best - np.asarray(fit.trace[: int(fit.n_iter) + 1], float)
        ax.semilogy(np.where(gaps > 0, gaps, np.nan), marker="." if len(gaps) < 50 else "")
    ax.set(xlabel="iteration", ylabel="log-likelihood below the best")
    ax.locator_params(axis="x", integer=True)
    if isinstance(results, Mapping):
        legend(ax, list(map(str, named)))
    return ax
