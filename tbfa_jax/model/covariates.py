"""Covariates that all cells share: observation n has the mean W + Σ_j z_nj B_j."""

import jax.numpy as jnp
from jax import Array


def less_covariates(x: Array, covariates: Array | None, coefficients: Array | None) -> Array:
    """x, (N, d_1, …, d_M), minus the part Σ_j z_j B_j of covariates (N, k), if there are any."""
    if covariates is None or coefficients is None:
        return x
    return x - jnp.tensordot(covariates, coefficients, 1, precision="highest")
