"""Look at the data's values on the host, and say in words what hinders a fit.

Before a fit, `check_values` refuses data that have no estimate and warns of likely mistakes, and
`warn_of_unidentified` finds patterns of missing cells that leave loadings undetermined. After one,
`collapse_on_ties`, `near_dependences` and `coarse_cells` explain why it collapsed, or nearly did.
"""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.data.arrays import host_array
from tbfa_jax.data.codes import warn_of_codes
from tbfa_jax.data.messages import Names, first_index, warn
from tbfa_jax.model.missing import is_empty
from tbfa_jax.model.params import Params, variances
from tbfa_jax.numerics.tensor import other_axes

_MOST_SEARCHED_CELLS = 2**20  # for codes; larger data are searched in evenly spaced observations
_PRINTED_ROUNDING = 1e-3  # of a correlation that was copied from a table

_MOST_PARAMETERS = 2000  # of a mode whose Jacobian is examined, which takes about a second
# At generic loadings, the Jacobian's null space has eigenvalues of rounding size, and moves what is
# not identified by far more than the second of these.
_NULL, _MOVED = 1e-10, 1e-4

# A variable has collapsed alone if its scatter, relative to its sample variance, is this far below
# that of the other variables of its mode.
_COLLAPSED = 1e-6
_NEARLY_DEPENDENT = 1e-3  # 1 − R², which rounding a sum to two digits leaves
_INVOLVED = 0.05  # the least weight in that relation, beside the largest, for which one is named
# Rating scales run up to 0 … 10. So few values are a sign only if each is given several times.
_FEW_VALUES, _TIMES_EACH = 11, 4
_MOST_SORTED = 2000  # observations in which a cell's values are counted
_LONGEST_DECOMPOSED = 1000  # variables of a mode whose sample scatter is decomposed


def _warn_of_a_covariance_matrix(x: np.ndarray) -> None:
    """Warn if x is one. Other programs take it for the data, but here it is d observations."""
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
    x: np.ndarray, weights: Array | None, has_missing: bool, labels: Names
) -> np.ndarray:
    """Return a mask, (N,), of the observations that have a positive weight and some data."""
    used = np.ones(len(x), bool) if weights is None else np.asarray(weights) > 0
    if has_missing and (empty := is_empty(x)).any():
        first = labels.observation(empty.argmax())
        warn(f"Ignoring {empty.sum()} empty observations; the first is {first}.")
        used &= ~empty
    if used.sum() < 2:
        raise ValueError("A fit needs at least two observations with a positive weight and data.")
    return used


def _word_for_variable(axis: int, n_modes: int) -> str:
    if n_modes == 1:
        return "Variable"
    if n_modes == 2:
        return "Row" if axis == 0 else "Column"
    return "Slice"


def _check_variation(x: np.ndarray, used: np.ndarray, has_missing: bool, labels: Names) -> None:
    """Raise if a cell is never observed or a variable is constant, which leaves no estimate."""
    first_used, last_used = used.argmax(), len(x) - 1 - used[::-1].argmax()
    if not has_missing and (x[first_used] != x[last_used]).all():
        return  # two observations show that every cell varies, which saves a pass over all
    low, high = np.fmin.reduce(x[used]), np.fmax.reduce(x[used])
    if np.isnan(low).any():
        raise ValueError(f"Cell {labels.cell(first_index(np.isnan(low)))} is never observed.")
    if (low == high).all():
        raise ValueError("All observations are equal: every cell is constant, from index 0 on.")
    for axis in range(low.ndim):
        constant = (low == high).all(other_axes(axis, low.ndim))
        if constant.any():
            word, index = _word_for_variable(axis, low.ndim), int(constant.argmax())
            raise ValueError(
                f"{word} {labels.variables(axis, [index])} (index {index} of mode {axis}) is "
                "constant across the observations, so its uniqueness would be zero. Drop it."
            )


def check_values(
    x: np.ndarray, weights: Array | None, has_missing: bool, labels: Names
) -> np.ndarray:
    """Raise if x, (N, d_1, …, d_M), cannot be fitted, and warn of likely mistakes in it.

    Return a mask, (N,), of the observations in use: those with a positive weight and some data.
    """
    used = _observations_in_use(x, weights, has_missing, labels)
    _check_variation(x, used, has_missing, labels)
    stride = math.ceil(x.size / _MOST_SEARCHED_CELLS)
    warn_of_codes(x[::stride] if used.all() else x[::stride][used[::stride]])
    _warn_of_a_covariance_matrix(x)
    return used


def _reachable(together: np.ndarray, start: int, allowed: np.ndarray) -> np.ndarray:
    """Return a mask, (d,), of the variables that a chain of `allowed` ones joins to `start`."""
    reached = frontier = np.arange(len(together)) == start
    while frontier.any():
        frontier = together[frontier].any(0) & allowed & ~reached
        reached = reached | frontier
    return reached


def _separated_group(together: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Find a group of variables that fewer than `rank` others link to the rest.

    `together`, (d, d), says which pairs are ever observed together. Return masks, (d,), of the
    group and of the linking variables, or None if there is no such group.
    """
    # Variables with the same pattern are interchangeable, so one of each pattern is enough.
    _, representatives = np.unique(together, axis=0, return_index=True)
    patterns = together[representatives].astype(np.float32)
    never_together = ~together[np.ix_(representatives, representatives)]
    few_links = patterns @ patterns.T < rank
    for a, b in np.argwhere(np.triu(never_together & few_links)):
        first, second = sorted((representatives[a], representatives[b]))
        links = together[first] & together[second]
        group = _reachable(together, first, ~links)
        if not group[second]:
            return group, links
    return None


def _undetermined(together: np.ndarray, rank: int, isotropic: bool) -> np.ndarray:
    """Return a mask, (d,), of the variables whose uniqueness or scatter is not identified.

    Those can change, at random loadings L, while the entries that the data inform stay the same.
    """
    d = len(together)
    loadings = np.random.default_rng(0).standard_normal((d, rank))
    # J'J for the Jacobian J of the informed entries of LL'. The uniquenesses absorb the diagonal.
    pairs = (together & ~np.eye(d, dtype=bool)).astype(float)
    gram = np.einsum("ij,jk,il->ikjl", pairs, loadings, loadings)
    gram[np.arange(d), :, np.arange(d)] = np.einsum("ij,jk,jl->ikl", pairs, loadings, loadings)
    if isotropic:  # one uniqueness absorbs only the diagonal's mean
        gram += np.einsum("ij,ik,jl->ikjl", np.eye(d) - 1 / d, loadings, loadings)
    values, vectors = np.linalg.eigh(gram.reshape(d * rank, -1))
    null_direction = vectors[:, values < _NULL * max(values[-1], 1)].sum(1).reshape(d, rank)
    change = null_direction @ loadings.T
    moved = np.abs(change + change.T) > _MOVED
    return np.diagonal(moved) if np.diagonal(moved).any() else moved.any(1)


def _warn_of_separation(
    group: np.ndarray, links: np.ndarray, axis: int, rank: int, names: Names
) -> None:
    inside = names.variables(axis, np.flatnonzero(group))
    outside = names.variables(axis, np.flatnonzero(~group & ~links))
    linked = ""
    if links.any():
        linked = f", and only {names.variables(axis, np.flatnonzero(links))} links them"
    warn(
        f"In mode {axis}, variables {inside} are never observed together with {outside}"
        f"{linked}. The {'sign' if rank == 1 else 'sign or rotation'} "
        "of the loadings between these groups is not identified, and nor are their "
        "correlations or the values imputed from one to the other."
    )


def warn_of_unidentified(
    missing: np.ndarray, ranks: Sequence[int], isotropic: Sequence[bool], names: Names
) -> None:
    """Warn if the mask of missing cells, (N, d_1, …, d_M), leaves some loadings unidentified.

    The data inform Σ_ij of a mode only if variables i and j are seen in one observation. The
    factors fill in the other entries, but only if enough variables tie the groups together.
    """
    for axis, (rank, is_isotropic) in enumerate(zip(ranks, isotropic, strict=True)):
        other_modes = tuple(k for k in range(1, missing.ndim) if k != axis + 1)
        seen = np.asarray(~missing.all(other_modes))  # (N, d)
        if not rank or seen.all(1).any():
            continue
        together = seen.T.astype(np.float32) @ seen.astype(np.float32) > 0
        if together.all():
            continue
        if separated := _separated_group(together, rank):
            _warn_of_separation(*separated, axis, rank, names)
        elif len(together) * rank <= _MOST_PARAMETERS:
            loose = _undetermined(together, rank, is_isotropic)
            if loose.any():
                warn(
                    f"In mode {axis}, variables {names.variables(axis, np.flatnonzero(loose))} are "
                    f"observed together with too few others for rank {rank}, so their loadings are "
                    "not identified. Lower the rank, or drop them."
                )


def _by_variable(x: np.ndarray, axis: int) -> np.ndarray:
    """Return x, (N, d_1, …, d_M), as a matrix with one row for each variable of this mode."""
    return np.moveaxis(x, axis + 1, 0).reshape(x.shape[axis + 1], -1)


def coarse_cells(x: np.ndarray) -> np.ndarray:
    """Return a mask, (d_1, …, d_M), of the cells that take few values, as answers on a scale do."""
    ordered = np.sort(x[:: math.ceil(len(x) / _MOST_SORTED)], 0)
    n_values = 1 + (ordered[1:] > ordered[:-1]).sum(0)
    n_seen = (~np.isnan(ordered)).sum(0)
    return (n_values > 1) & (n_values <= _FEW_VALUES) & (n_seen >= _TIMES_EACH * n_values)


def collapse_on_ties(params: Params, data: ArrayLike) -> str | None:
    """Return a message if the fit has fallen onto one variable's commonest value (eq. 9.3)."""
    x = host_array(data, "x").astype(float)
    params = jax.device_get(params)
    with np.errstate(all="ignore"):
        residuals = x - params.mean
        for axis, mode in enumerate(params.modes):
            ratio = variances(mode) / np.nanmean(_by_variable(residuals, axis) ** 2, 1)
            has_collapsed = len(ratio) > 1 and ratio.min() < _COLLAPSED * np.median(ratio)
            if not has_collapsed:
                continue
            variable = np.take(x, ratio.argmin(), axis + 1).reshape(len(x), -1)
            complete = variable[~np.isnan(variable).any(1)]
            n, n_cells = complete.shape
            n_tied = np.unique(complete, axis=0, return_counts=True)[1].max(initial=0)
            if 1 < n_tied < n:
                least_nu = n_cells * n / (n - n_tied) - params.mean.size
                return (
                    f"Variable {Names(data).variables(axis, [ratio.argmin()])} of mode {axis} has "
                    f"one value in {n_tied / n:.0%} of the observations. Heavy tails let the "
                    "model take the others for outliers, and shrink its scatter to zero. Fix nu "
                    f"well above {max(least_nu, 0):.3g}, or at inf; or drop the variable."
                )
    return None


def _robust_correlations(x: np.ndarray, axis: int) -> np.ndarray | None:
    """Return the correlations, (d, d), of one mode's variables, or None if they cannot be had.

    They come from the complete fibres, a fibre being a vector of cells along that mode.
    """
    d = x.shape[axis + 1]
    by_variable = np.moveaxis(x, axis + 1, 0)
    complete = ~np.isnan(by_variable).any(0)
    if not 1 < d <= _LONGEST_DECOMPOSED or complete.sum() < 2 * d + x[0].size // d:
        return None
    totals = np.where(complete, by_variable, 0).sum(1, keepdims=True)
    fibres = (by_variable - totals / np.maximum(complete.sum(0), 1))[:, complete]
    spread = np.median(np.abs(fibres), 1, keepdims=True)
    if not spread.all():
        return None
    # Fibres of one length, so that a few wild ones cannot pass for a relation.
    fibres /= spread
    fibres /= np.maximum(np.linalg.norm(fibres, axis=0), 1)
    fibres /= np.linalg.norm(fibres, axis=1, keepdims=True)
    return fibres @ fibres.T


def near_dependences(data: ArrayLike, used: np.ndarray) -> list[str]:
    """Return a note for each mode in which a variable is nearly a linear function of others.

    Only the observations of the mask `used`, (N,), are examined.
    """
    x = host_array(data, "x")[used].astype(float)
    notes = []
    for axis in range(x.ndim - 1):
        correlations = _robust_correlations(x, axis)
        if correlations is None:
            continue
        values, vectors = np.linalg.eigh(correlations)
        weights = np.abs(vectors[:, 0])
        unexplained = values[0] / weights.max() ** 2
        if unexplained < _NEARLY_DEPENDENT:
            indices = np.flatnonzero(weights > _INVOLVED * weights.max())
            involved = Names(data).variables(axis, indices)
            notes.append(
                f"In mode {axis}, variables {involved} are nearly linearly dependent (1 − R² is "
                f"about {max(unexplained, 0):.0e}). Factors go to that relation, and maxima "
                "compete. If one was computed from the others, drop it."
            )
    return notes
