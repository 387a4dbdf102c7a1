"""The whole covariance matrix of the paper's estimates."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.inference.error_inputs import ErrorInputs, error_inputs
from tbfa_jax.inference.errors import errors_from, explain, triangular_covariance
from tbfa_jax.inference.information import free_part, require_square
from tbfa_jax.model.coordinates import flatten
from tbfa_jax.model.params import Params
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import lane_by_lane


def _matrix(kind: str, inputs: ErrorInputs) -> tuple[Array, Params]:
    found = triangular_covariance(kind, inputs, whole=True)
    rows, errors = found.mean_rows, errors_from(found, inputs)
    assert rows is not None
    matrix = jnp.block([[rows], [rows[:, len(rows) :].T, found.root @ found.root.T]])
    held, lost = flatten(errors) == 0, jnp.isnan(flatten(errors))
    matrix = jnp.where(held[:, None] | held[None], 0, matrix)
    return free_part(inputs.params, jnp.where(lost[:, None] | lost[None], jnp.nan, matrix)), errors


@compiled("kind")
def _compiled_matrix(kind: str, inputs: ErrorInputs) -> tuple[Array, Params]:
    return lane_by_lane(functools.partial(_matrix, kind))(inputs)


@pairs_with_x
def covariance(
    params: Params,
    n: Any,
    kind: str | None = None,
    x: Any = None,
    *,
    weights: Any = None,
    fixed_nu: Any = False,
    at_floor: Sequence[Array] | None = None,
    max_missing: int | None = None,
    clusters: Any = None,
    lags: int | str | None = None,
    sampling_weights: Any = None,
) -> Array:
    """The covariance of the estimates, in the coordinates of `to_vector`: (D, D).

    It is I⁻¹, H⁻¹ or the sandwich H⁻¹(Σ ss')H⁻¹. The arguments are those of `standard_errors`, and
    the diagonal holds the squares of its result. An entry whose error is NaN has a row and a column
    of NaN, and a fixed ν has zeros. For an estimate under a constraint, use `Model.covariance`.

    Example:
        >>> matrix = tbfa.covariance(result.params, len(x))
        >>> matrix.shape, round(float(matrix[-1, -1] ** 0.5), 1)
        ((57, 57), 0.5)
    """
    kind, inputs = error_inputs(
        params,
        n,
        kind,
        x,
        weights=weights,
        fixed_nu=fixed_nu,
        at_floor=at_floor,
        max_missing=max_missing,
        clusters=clusters,
        lags=lags,
        sampling_weights=sampling_weights,
    )
    require_square(inputs.params, "The covariance")
    matrix, errors = _compiled_matrix(kind, inputs)
    explain(inputs, errors)
    return matrix
