"""The score and the Hessian, in the coordinates of `to_vector`."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.inference.curvature import ScoredSample, derivatives, mean_block, weighted_sample
from tbfa_jax.inference.information import free_part, require_memory_for_matrix
from tbfa_jax.model.coordinates import free_mask
from tbfa_jax.model.params import Params
from tbfa_jax.runtime.compiling import compiled


@compiled()
def _score(params: Params, sample: ScoredSample) -> Array:
    parts = derivatives(params, sample)
    scores = jnp.vstack([parts.mean_scores, parts.rest_scores])
    return (scores @ sample.weights)[np.flatnonzero(free_mask(params))]


@pairs_with_x
def score(
    params: Params,
    x: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    max_missing: int | None = None,
) -> Array:
    """Return the gradient of `log_likelihood` in the coordinates of `to_vector`: (D,).

    With τ the robust weight and v = Σ⁻¹ vec(X − W), an observation adds τv for the mean and
    ½[τ v'Σ̇v − tr(Σ⁻¹Σ̇)] for an entry of the scatter.
    With missing cells, Σ is that of the observed ones.

    Example:
        >>> bool(jnp.abs(tbfa.score(result.params, x)).max() < 1e-4)
        True
    """
    return _score(*weighted_sample(params, x, weights, max_missing))


@compiled()
def _hessian(params: Params, sample: ScoredSample) -> Array:
    parts = derivatives(params, sample)
    blocks = [[mean_block(params, parts), parts.cross], [parts.cross.T, parts.rest]]
    return -free_part(params, jnp.block(blocks))


@pairs_with_x
def hessian(
    params: Params,
    x: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    max_missing: int | None = None,
) -> Array:
    """Return the Hessian of `log_likelihood` in the coordinates of `to_vector`: (D, D).

    Its negative is the observed information. For a fixed ν, drop the last row and column.

    Example:
        >>> bool(jnp.linalg.eigvalsh(tbfa.hessian(result.params, x)).max() < 0)
        True
    """
    params, sample = weighted_sample(params, x, weights, max_missing)
    require_memory_for_matrix(params, "The Hessian")
    return _hessian(params, sample)
