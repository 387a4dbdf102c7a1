"""How unusual an observation is, and why."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.density import measure, per_observation, residuals
from tbfa_jax.model.missing import Holes, complete
from tbfa_jax.model.params import Params, whiteners_of
from tbfa_jax.numerics.lowrank import solve_all
from tbfa_jax.numerics.special import distance_tail
from tbfa_jax.runtime.compiling import compiled


@compiled()
def _pvalues(params: Params, x: Array, holes: tuple[Holes, ...]) -> Array:
    delta, _, size = measure(params, x, holes)
    return distance_tail(delta, params.nu, size, params.mean.size)


def outlier_pvalues(params: Params, x: Any, *, max_missing: int | None = None) -> Array:
    """The chance of a distance at least this large, from δ/p ~ F(p, ν).

    x has shape (..., d_1, …, d_M), the result has its leading shape, and p counts the observed
    cells. A ν that was fitted to the same data has already made room for their outliers; rank
    those by `robust_weights`.

    Example:
        >>> bool(tbfa.outlier_pvalues(params, x[0] + 100) < 1e-3)
        True
    """
    return per_observation(_pvalues, params, x, max_missing)


@compiled()
def _contributions(params: Params, x: Array, holes: tuple[Holes, ...]) -> Array:
    whiteners = whiteners_of(params.modes)
    residual = residuals(params.mean, complete(params.mean, whiteners, x, holes).x)
    contributions = jnp.moveaxis(residual * solve_all(whiteners, residual), -1, 0)
    return jnp.where(jnp.isnan(x) & ~jnp.isnan(contributions), 0, contributions)


def outlier_contributions(params: Params, x: Any, *, max_missing: int | None = None) -> Array:
    """Each cell's share of δ, in the shape of x: (X − W) ∘ Σ_c⁻¹ (X − W) Σ_r⁻¹ for matrices.

    These are the Shapley values of the squared distance. They sum to δ, may be negative, and are
    zero in missing cells. A row's or a column's share is the sum over its cells.

    Example:
        >>> cells = tbfa.outlier_contributions(params, x[0].at[4, 1].add(50))
        >>> rows, columns = cells.sum(-1), cells.sum(-2)
        >>> int(rows.argmax()), int(columns.argmax())
        (4, 1)
    """
    return per_observation(_contributions, params, x, max_missing)
