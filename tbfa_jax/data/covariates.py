"""Covariates as an array, and the check that the data determine their coefficients."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from tbfa_jax.data.codes import warn_of_codes
from tbfa_jax.data.inputs import as_floats, is_readable
from tbfa_jax.data.messages import Names, first_index

# A covariate is collinear when the ones before it leave less of its variance than ε to this power:
# its coefficient would keep under a third of the digits.
_COLLINEAR = 2 / 3
_INVOLVED = 1e-3  # the least standardised coefficient for which another covariate is named with it


def collinearity_limit(dtype: Any) -> float:
    return float(np.finfo(dtype).eps) ** _COLLINEAR


def as_covariates(covariates: Any, n: int, dtype: Any) -> Array:
    """A finite array of shape (N, k). A vector is one covariate."""
    labels, z = Names(covariates), as_floats(covariates, "covariates")
    z = z[:, None] if z.ndim == 1 else z
    if z.ndim != 2 or len(z) != n or not z.size:
        raise ValueError(f"covariates must have shape ({n}, k), one line each, not {z.shape}.")
    if is_readable(z) and (bad := ~np.isfinite(np.asarray(z))).any():
        line, column = first_index(bad)
        raise ValueError(
            f"Covariate {labels.variables(0, [column]) if np.ndim(covariates) > 1 else 0} is "
            f"{np.asarray(z)[line, column]} in observation {labels.observation(line)}. "
            "Covariates must be finite: fill it in, or drop the observation."
        )
    return z if z.dtype == dtype else z.astype(dtype)


def _dependence(z: np.ndarray, names: Sequence[str]) -> str | None:
    """Words for the first covariate that the intercept and the earlier ones explain."""
    for name, column in zip(names, z.T, strict=True):
        if (column == column[0]).all():
            return f"the covariate {name} is constant, like the intercept"
    centred = z - z.mean(0, dtype=float)
    unit = centred / np.linalg.norm(centred, axis=0)
    correlations = unit.T @ unit
    for j in range(1, len(names)):
        slopes = np.linalg.solve(correlations[:j, :j], correlations[:j, j])
        if 1 - slopes @ correlations[:j, j] < collinearity_limit(z.dtype):
            others = ", ".join(
                names[i] for i in np.flatnonzero(np.abs(slopes) > _INVOLVED).tolist()
            )
            return f"the covariate {names[j]} is collinear with {others} and the intercept"
    return None


def check_identified(z: np.ndarray, missing: np.ndarray | None, names: Any, labels: Names) -> None:
    """Refuse covariates whose coefficients the observations in use do not determine.

    It warns of codes among them, as for a cell.
    """
    if names is not None and len(names) != z.shape[1]:
        raise ValueError(f"There are {z.shape[1]} covariates, but {len(names)} names.")
    names = list(map(str, range(z.shape[1])) if names is None else (repr(str(n)) for n in names))
    for name, column in zip(names, z.T, strict=True):
        warn_of_codes(column, name)
    if len(z) < z.shape[1] + 2:
        raise ValueError(f"{len(z)} observations are too few for {z.shape[1]} covariates.")
    if fault := _dependence(z, names):
        raise ValueError(f"The coefficients are not identified: {fault}. Drop it.")
    if missing is None:
        return
    for cell in np.argwhere(missing.any(0)).tolist():
        if fault := _dependence(z[~np.moveaxis(missing, 0, -1)[tuple(cell)]], names):
            raise ValueError(
                f"The coefficients of cell {labels.cell(cell)} are not identified: where it is "
                f"observed, {fault}."
            )
