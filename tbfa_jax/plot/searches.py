"""The plots of how a fit was found: the choice of ranks, and the iterations."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tbfa_jax.analysis.findings import findings_of
from tbfa_jax.plot.drawing import below, heat_map, legend, new_axes
from tbfa_jax.solver.result import is_sound


def bic_grid(selection: Any, *, ax: Any = None) -> Any:
    """How far each candidate's criterion is above the best: a grid for two modes, else curves.

    Each curve holds the other modes at their best. Unsound fits are left blank.

    Example:
        >>> from tbfa_jax import plot
        >>> plot.bic_grid(tbfa.select(x)).get_title()
        'BIC above the best'
    """
    if (findings := findings_of(selection)) is not None:
        if findings.selection is None:
            raise ValueError("This analysis was given its ranks, so it has no candidates.")
        selection = findings.selection
    ax, table = new_axes(ax), selection.table
    ranks = table["ranks"] if "ranks" in table else table["n_components"][:, None]
    excess = np.where(is_sound(table["status"]), table[selection.criterion], np.nan)
    excess[np.isinf(excess)] = np.nan  # a fold had no sound fit
    excess -= np.nanmin(excess)
    levels = [np.unique(column) for column in ranks.T]
    if len(levels) == 2:
        grid = np.full([len(level) for level in levels], np.nan)
        grid[tuple(map(np.searchsorted, levels, ranks.T))] = excess
        names = [list(map(str, level)) for level in levels]
        for axis in findings.unstructured if findings else ():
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


def convergence(results: Any, *, ax: Any = None) -> Any:
    """The log-likelihood's gap to the best final value, for one fit or a mapping of named fits.

    Example:
        >>> from tbfa_jax import plot
        >>> plot.convergence({"auto": result}).get_xlabel()
        'iteration'
    """
    ax, named = new_axes(ax), results if isinstance(results, Mapping) else {"": results}
    named = {name: getattr(r, "best", r) for name, r in named.items()}
    named = {name: getattr(r, "fit", r) for name, r in named.items()}
    best = max(float(fit.log_likelihood) for fit in named.values())
    for fit in named.values():
        gaps = best - np.asarray(fit.trace[: int(fit.n_iter) + 1], float)
        ax.semilogy(np.where(gaps > 0, gaps, np.nan), marker="." if len(gaps) < 50 else "")
    ax.set(xlabel="iteration", ylabel="log-likelihood below the best")
    ax.locator_params(axis="x", integer=True)
    if isinstance(results, Mapping):
        legend(ax, list(map(str, named)))
    return ax
