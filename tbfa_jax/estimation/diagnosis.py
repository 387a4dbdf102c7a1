"""What in the data makes a fit collapse, or nearly so, in words. It runs on the host."""

from typing import Any

import jax
import numpy as np

from tbfa_jax.data.arrays import host_array
from tbfa_jax.data.messages import Names
from tbfa_jax.model.params import Params, variances

# A variable has collapsed alone if its scatter, relative to its sample variance, is this far below
# that of the other variables of its mode.
_COLLAPSED = 1e-6
_NEARLY_DEPENDENT = 1e-3  # 1 − R², which rounding a sum to two digits leaves
_INVOLVED = 0.05  # the least weight in that relation, beside the largest, for which one is named
# Rating scales run up to 0 … 10. So few values are a sign only if each is given several times.
_FEW_VALUES, _TIMES_EACH = 11, 4
_MOST_SORTED = 2000  # observations in which a cell's values are counted
_LONGEST = 1000  # mode whose sample scatter is decomposed


def _fibres(x: np.ndarray, axis: int) -> np.ndarray:
    """One row for each variable of the mode."""
    return np.moveaxis(x, axis + 1, 0).reshape(x.shape[axis + 1], -1)


def coarse_cells(x: np.ndarray) -> np.ndarray:
    """A mask, (d_1, …, d_M), of the cells that take a few values, as answers on a scale do."""
    ordered = np.sort(x[:: -(-len(x) // _MOST_SORTED)], 0)
    values, seen = 1 + (ordered[1:] > ordered[:-1]).sum(0), (~np.isnan(ordered)).sum(0)
    return (values > 1) & (values <= _FEW_VALUES) & (seen >= _TIMES_EACH * values)


def collapse_on_ties(params: Params, data: Any) -> str | None:
    """If the fit has fallen onto the commonest value of one variable, say so (eq. 9.3)."""
    x, params = host_array(data, "x").astype(float), jax.device_get(params)
    with np.errstate(all="ignore"):
        residuals = x - params.mean
        for axis, mode in enumerate(params.modes):
            ratio = variances(mode) / np.nanmean(_fibres(residuals, axis) ** 2, 1)
            if not ratio.min() < _COLLAPSED * np.median(ratio) * (len(ratio) > 1):
                continue
            own = np.take(x, ratio.argmin(), axis + 1).reshape(len(x), -1)
            own = own[~np.isnan(own).any(1)]
            tied = np.unique(own, axis=0, return_counts=True)[1].max(initial=0)
            if 1 < tied < len(own):
                bound = own.shape[1] * len(own) / (len(own) - tied) - params.mean.size
                return (
                    f"Variable {Names(data).variables(axis, [ratio.argmin()])} of mode {axis} has "
                    f"one value in {tied / len(own):.0%} of the observations. Heavy tails let the "
                    "model take the others for outliers, and shrink its scatter to zero. Fix nu "
                    f"well above {max(bound, 0):.3g}, or at inf; or drop the variable."
                )
    return None


def near_dependences(data: Any, used: np.ndarray) -> list[str]:
    """A note for each mode in which some variables are nearly a linear function of each other."""
    x, notes = host_array(data, "x")[used].astype(float), []
    for axis, d in enumerate(x.shape[1:]):
        by_variable = np.moveaxis(x, axis + 1, 0)
        complete = ~np.isnan(by_variable).any(0)
        if not 1 < d <= _LONGEST or complete.sum() < 2 * d + x[0].size // d:
            continue
        totals = np.where(complete, by_variable, 0).sum(1, keepdims=True)
        fibres = (by_variable - totals / np.maximum(complete.sum(0), 1))[:, complete]
        spread = np.median(np.abs(fibres), 1, keepdims=True)
        if not spread.all():
            continue
        # Fibres of one length, so that a few wild ones cannot pass for a relation.
        fibres /= spread
        fibres /= np.maximum(np.linalg.norm(fibres, axis=0), 1)
        fibres /= np.linalg.norm(fibres, axis=1, keepdims=True)
        values, vectors = np.linalg.eigh(fibres @ fibres.T)
        weights = np.abs(vectors[:, 0])
        if (unexplained := values[0] / weights.max() ** 2) < _NEARLY_DEPENDENT:
            involved = Names(data).variables(
                axis, np.flatnonzero(weights > _INVOLVED * weights.max())
            )
            notes.append(
                f"In mode {axis}, variables {involved} are nearly linearly dependent (1 − R² is "
                f"about {max(unexplained, 0):.0e}). Factors go to that relation, and maxima "
                "compete. If one was computed from the others, drop it."
            )
    return notes
