"""A rough, robust regression of each cell on the covariates, for the starts of robust fits."""

import jax.numpy as jnp
from jax import Array

from tbfa_jax.numerics.factorisations import invert_each
from tbfa_jax.runtime import loops

_STEPS = 20  # a start needs residuals to a fraction of their spread only
_SMOOTHED = 0.1  # of the median residual: smaller ones count as squares, so no weight is infinite


def less_median_regression(x: Array, used: Array, covariates: Array | None) -> Array:
    """Return x, (N, d_1, …, d_M), less each cell's least-absolute-deviations regression.

    It is fitted to the observations of the mask `used`, (N,), and the others come back as NaN.
    Least squares with the weights 1/|residual| is repeated, from the cells' medians. Without
    covariates x stays as it is, since the starts take the medians off themselves.
    """
    if covariates is None:
        return x
    cells = jnp.where(used[:, None], x.reshape(len(x), -1), jnp.nan)
    cells -= jnp.nanmedian(cells, 0, keepdims=True)
    z = jnp.where(used[:, None], covariates, jnp.nan)
    z = jnp.nan_to_num((z - jnp.nanmean(z, 0, keepdims=True)) / jnp.nanstd(z, 0, keepdims=True))
    design = jnp.hstack([jnp.ones_like(z[:, :1]), z])
    # Keeps the equations regular where only far observations hold a level.
    ridge = 10 * float(jnp.finfo(x.dtype).eps) * jnp.eye(design.shape[1], dtype=x.dtype)

    def reweighted_step(residuals: Array, _: None) -> tuple[Array, None]:
        gaps = jnp.abs(residuals)
        least = _SMOOTHED * jnp.nanmedian(jnp.where(gaps > 0, gaps, jnp.nan), 0, keepdims=True)
        weights = jnp.nan_to_num(least / jnp.maximum(gaps, least))  # (N, p)
        grams = jnp.einsum("np,nj,nk->pjk", weights, design, design)
        inverses = invert_each(grams + ridge[None] * (1 + weights.sum(0))[:, None, None])[0]
        cross_products = (weights * jnp.nan_to_num(residuals)).T @ design
        slopes = (inverses * cross_products[:, None]).sum(2)  # (p, 1 + k)
        return residuals - design @ slopes.T, None

    return loops.scan(reweighted_step, cells, length=_STEPS)[0].reshape(x.shape)
