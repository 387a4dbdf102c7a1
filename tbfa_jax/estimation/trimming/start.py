"""What the concentration steps start from."""

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.estimation.median_regression import less_median_regression

# A value that more than a quarter of a cell's observations share is one of its quartiles.
_QUARTILES, _TIED_SHARE = (0.25, 0.5, 0.75), 0.25


def weighted_quantile(values: Array, weights: Array, probability: Array) -> Array:
    order = jnp.argsort(values)
    return values[order[jnp.argmax(jnp.cumsum(weights[order]) >= probability * weights.sum())]]


def untie(x: Array, weights: Array, covariates: Array | None) -> tuple[Array, Array]:
    """x with noise on its common ties, and each observation's distance from the cells' medians.

    The nearest half of a sample is drawn to tied values, until a variable is constant in it. So
    the concentration steps see them spread out. The noise, and the unit of the distance, is the
    median of a cell's nonzero deviations from its median. The distance is taken after the
    covariates, or the nearest half would lack a small group that differs.
    """
    flat = x.reshape(len(x), -1)
    cells = jnp.where(weights[:, None] > 0, flat, jnp.nan)
    quartiles = jnp.nanquantile(cells, jnp.array(_QUARTILES, x.dtype), 0, method="lower")
    adjusted = less_median_regression(cells, weights > 0, covariates)
    gaps = jnp.abs(adjusted - jnp.nanquantile(adjusted, 0.5, 0, method="lower", keepdims=True))
    spread = jnp.nanmedian(jnp.where(gaps > 0, gaps, jnp.nan), 0, keepdims=True)
    equal = cells[None] == quartiles[:, None]
    rare = jnp.maximum(1, _TIED_SHARE * (~jnp.isnan(cells)).sum(0, dtype=x.dtype))
    common = equal.sum(1, dtype=x.dtype) > rare[None]
    tied = (equal & common[:, None]).any(0) & (spread > 0)  # a constant cell stays so
    noise = jax.random.normal(jax.random.key(0), flat.shape, x.dtype)
    untied = jnp.where(tied, flat + spread * noise, flat)
    return untied.reshape(x.shape), jnp.nanmean((gaps / spread) ** 2, 1)
