"""Look at the values before a fit: refuse what has no estimate, and warn of likely mistakes.

Patterns of holes that leave a part of the model without an estimate.

The data inform Σ_ij of a mode only if variables i and j are seen in one observation. The factors
fill in the other entries, but only if enough variables tie the groups together.

What in the data makes a fit collapse, or nearly so, in words. It runs on the host.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from tbfa_jax.data.arrays import host_array
from tbfa_jax.data.codes import warn_of_codes
from tbfa_jax.data.messages import Names, first_index, warn
from tbfa_jax.model.missing import is_empty
from tbfa_jax.model.params import Params, variances
from tbfa_jax.numerics.tensor import other_axes

_MOST_SEARCHED_CELLS = 2**20  # for codes; larger data are searched in evenly spaced observations
_PRINTED_ROUNDING = 1e-3  # of a correlation that was copied from a table


def _warn_of_a_covariance_matrix(x: np.ndarray) -> None:
    """Other programs take one in place of the data, and here it would pass for d observations."""
    if x.ndim != 2 or x.shape[0] != x.shape[1] or not (np.diagonal(x) > 0).all():
        return
    scale = np.sqrt(np.outer(np.diagonal(x), np.diagonal(x)))
    symmetric = np.isclose(x / scale, x.T / scale, atol=_PRINTED_ROUNDING) | np.isnan(x + x.T)
    if symmetric.all():
        kind = "correlation" if np.allclose(np.diagonal(x), 1) else "covariance"
        warn(
            f"x looks like a {kind} matrix, but is fitted as {len(x)} observations. Pass the "
            "observations themselves, one in each line."
        )


def _observations_in_use(
    x: np.ndarray, weights: Array | None, has_holes: bool, labels: Names
) -> np.ndarray:
    used = np.ones(len(x), bool) if weights is None else np.asarray(weights) > 0
    if has_holes and (empty := is_empty(x)).any():
        first = labels.observation(empty.argmax())
        warn(f"Ignoring {empty.sum()} empty observations; the first is {first}.")
        used &= ~empty
    if used.sum() < 2:
        raise ValueError("A fit needs at least two observations with a positive weight and data.")
    return used


def _check_variation(x: np.ndarray, used: np.ndarray, has_holes: bool, labels: Names) -> None:
    """Name what would leave a mean or a uniqueness without an estimate."""
    if not has_holes and (x[used.argmax()] != x[len(x) - 1 - used[::-1].argmax()]).all():
        return
    low, high = np.fmin.reduce(x[used]), np.fmax.reduce(x[used])
    if np.isnan(low).any():
        raise ValueError(f"Cell {labels.cell(first_index(np.isnan(low)))} is never observed.")
    if (low == high).all():
        raise ValueError("All observations are equal: every cell is constant, from index 0 on.")
    for axis in range(low.ndim):
        if (constant := (low == high).all(other_axes(axis, low.ndim))).any():
            name = {1: ["Variable"], 2: ["Row", "Column"]}.get(low.ndim, ["Slice"] * low.ndim)[axis]
            index = int(constant.argmax())
            raise ValueError(
                f"{name} {labels.variables(axis, [index])} (index {index} of mode {axis}) is "
                "constant across the observations, so its uniqueness would be zero. Drop it."
            )


def check_values(
    x: np.ndarray, weights: Array | None, has_holes: bool, labels: Names
) -> np.ndarray:
    """Returns the mask of the observations in use: those with a weight and some data, (N,)."""
    used = _observations_in_use(x, weights, has_holes, labels)
    _check_variation(x, used, has_holes, labels)
    stride = math.ceil(x.size / _MOST_SEARCHED_CELLS)
    warn_of_codes(x[::stride] if used.all() else x[::stride][used[::stride]])
    _warn_of_a_covariance_matrix(x)
    return used


_MOST_PARAMETERS = 2000  # of a mode whose Jacobian is examined, which takes about a second
# At generic loadings, the Jacobian's null space has eigenvalues of rounding size, and moves what is
# not identified by far more than the second of these.
_NULL, _MOVED = 1e-10, 1e-4


def _reachable(together: np.ndarray, start: int, allowed: np.ndarray) -> np.ndarray:
    found = new = np.arange(len(together)) == start
    while new.any():
        new = together[new].any(0) & allowed & ~found
        found = found | new
    return found


def _separated(together: np.ndarray, rank: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Groups that fewer than `rank` variables link to the rest, with those variables."""
    _, kinds = np.unique(together, axis=0, return_index=True)
    rows = together[kinds].astype(np.float32)
    for a, b in np.argwhere(np.triu(~together[np.ix_(kinds, kinds)] & (rows @ rows.T < rank))):
        first, second = sorted((kinds[a], kinds[b]))
        links = together[first] & together[second]
        if not (group := _reachable(together, first, ~links))[second]:
            yield group, links


def _undetermined(together: np.ndarray, rank: int, isotropic: bool) -> np.ndarray:
    """The variables whose uniqueness or scatter can change while the informed entries stay."""
    d = len(together)
    loadings = np.random.default_rng(0).standard_normal((d, rank))
    # J'J for the Jacobian J of the informed entries of LL'. The uniquenesses absorb the diagonal.
    pairs = (together & ~np.eye(d, dtype=bool)).astype(float)
    gram = np.einsum("ij,jk,il->ikjl", pairs, loadings, loadings)
    gram[np.arange(d), :, np.arange(d)] = np.einsum("ij,jk,jl->ikl", pairs, loadings, loadings)
    if isotropic:  # one uniqueness absorbs only the diagonal's mean
        gram += np.einsum("ij,ik,jl->ikjl", np.eye(d) - 1 / d, loadings, loadings)
    values, vectors = np.linalg.eigh(gram.reshape(d * rank, -1))
    change = vectors[:, values < _NULL * max(values[-1], 1)].sum(1).reshape(d, rank) @ loadings.T
    moved = np.abs(change + change.T) > _MOVED
    return np.diagonal(moved) if np.diagonal(moved).any() else moved.any(1)


def warn_of_unidentified(
    missing: np.ndarray, ranks: Sequence[int], isotropic: Sequence[bool], names: Names
) -> None:
    """`missing` is the mask of the holes, (N, d_1, …, d_M)."""
    for axis, (rank, same) in enumerate(zip(ranks, isotropic, strict=True)):
        seen = np.asarray(~missing.all(tuple(k for k in range(1, missing.ndim) if k != axis + 1)))
        if not rank or seen.all(1).any():
            continue
        together = seen.T.astype(np.float32) @ seen.astype(np.float32) > 0
        if together.all():
            continue
        if separated := next(_separated(together, rank), None):
            group, links = separated
            one, other = (
                names.variables(axis, np.flatnonzero(a)) for a in (group, ~group & ~links)
            )
            linked = f", and only {names.variables(axis, np.flatnonzero(links))} links them"
            warn(
                f"In mode {axis}, variables {one} are never observed together with {other}"
                f"{linked * bool(links.any())}. The {'sign' if rank == 1 else 'sign or rotation'} "
                "of the loadings between these groups is not identified, and nor are their "
                "correlations or the values imputed from one to the other."
            )
            continue
        small = len(together) * rank <= _MOST_PARAMETERS
        if small and (loose := _undetermined(together, rank, same)).any():
            warn(
                f"In mode {axis}, variables {names.variables(axis, np.flatnonzero(loose))} are "
                f"observed together with too few others for rank {rank}, so their loadings are "
                "not identified. Lower the rank, or drop them."
            )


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
