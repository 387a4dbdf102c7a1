"""Look at the values before a fit: refuse what has no estimate, and warn of likely mistakes."""

import math

import numpy as np
from jax import Array

from tbfa_jax.data.codes import warn_of_codes
from tbfa_jax.data.messages import Names, first_index, warn
from tbfa_jax.model.missing import is_empty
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
