"""The upper tail of χ², for degrees of freedom that are known when the program is traced."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Beyond this the sum's exponents lose float32's digits, and the cube root is normal to 1e-5.
_SUMMED_UP_TO = 2000


def chi_square_tail(statistic: Array, df: int) -> Array:
    """P(χ²_df ≥ statistic), and NaN for df = 0. It compiles much sooner than `gammaincc`.

    With y = statistic/2 it is the sum of e^-y y^a/Γ(a + 1) over a = df/2 − 1, df/2 − 2, … ≥ 0,
    plus erfc √y for odd df. Large df take Wilson and Hilferty's cube root.
    """
    if df == 0:
        return jnp.full_like(statistic, jnp.nan)
    limits = jnp.finfo(statistic.dtype)
    half = jnp.clip(statistic / 2, limits.tiny, limits.max)
    if df > _SUMMED_UP_TO:
        variance = 2 / (9 * df)
        return lax.erfc((jnp.cbrt(half * (2 / df)) - 1 + variance) / math.sqrt(2 * variance)) / 2
    powers = np.arange(df / 2 - 1, -0.25, -1).astype(half.dtype)
    log_gammas = np.array([math.lgamma(a + 1) for a in powers], half.dtype)
    total = jnp.exp(powers * jnp.log(half) - half - log_gammas).sum()
    return jnp.minimum(total + lax.erfc(jnp.sqrt(half)) if df % 2 else total, 1)
