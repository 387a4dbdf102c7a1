"""A short mode with any scatter at all, which is held as an isotropic mode of rank d − 1.

Its factors and its uniqueness are then only coordinates. What has a meaning is the correlation of
its variables, and the other modes' factor scores at each of them.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.model.extended import AnyParams, separable_of, with_separable
from tbfa_jax.model.observations import factor_scores
from tbfa_jax.model.params import Mode, variances, with_mode
from tbfa_jax.numerics.backends import Tensor

_LONGEST = 4  # up to this length, a factor model has one factor at most


def is_short(shape: Sequence[int], axis: int) -> bool:
    """Return whether a mode may go unstructured. Vectors have no other mode to hold the factors."""
    return len(shape) > 1 and 1 < shape[axis] <= _LONGEST


def unstructured_at(shape: Sequence[int], ranks: Sequence[int | Array]) -> tuple[bool, ...]:
    """Return for each mode whether it is short and of rank d − 1, which no factor model has."""
    pairs = enumerate(zip(shape, ranks, strict=True))
    return tuple(is_short(shape, axis) and bool(q == d - 1) for axis, (d, q) in pairs)


def correlations(mode: Mode) -> Array:
    """Return the correlations of the mode's variables, Σ_ij/√(Σ_ii Σ_jj), (d, d)."""
    standardized = mode.loadings / jnp.sqrt(variances(mode))[:, None]
    return jnp.where(np.eye(len(standardized), dtype=bool), 1, standardized @ standardized.T)


def scores_by_variable(
    params: AnyParams, x: ArrayLike, transforms: Sequence[Tensor], axes: Sequence[int], method: str
) -> np.ndarray:
    """Return rotated factor scores, (N, q_1, …, q_M), with d in place of q in the modes `axes`.

    Those unstructured modes keep their variables. Each other mode's scores are turned by T⁻¹, where
    T is its rotation among the `transforms`.

    For complete matrices whose rows are unstructured, the regression scores are (X − W) Σ_r⁻¹R/s.
    s² is the mean of the rows' scatters, so all rows have one unit and can be subtracted.
    """
    maps = [np.linalg.inv(transform) for transform in transforms[: params.mean.ndim]]
    for axis in axes:
        # The same scatter with d factors, whose scores lose nothing and can be mapped back.
        mode = separable_of(params).modes[axis]
        scatter, psi = np.asarray(mode.scatter()), mode.uniquenesses / 2
        root: Tensor = np.linalg.cholesky(scatter - np.diag(np.full(len(scatter), psi)))
        modes = with_mode(separable_of(params), axis, Mode(root, psi)).modes
        params = with_separable(params, modes=modes)
        to_variables = root if method == "bartlett" else np.linalg.solve(root, scatter).T
        maps[axis] = to_variables / np.sqrt(np.diagonal(scatter).mean())
    scores = np.asarray(factor_scores(params, x, method=method))
    for matrix in maps:  # each product moves its axis to the end
        scores = np.tensordot(scores, matrix, (1, 1))
    return scores
