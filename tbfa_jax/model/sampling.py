"""Draws from the model."""

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.data.inputs import as_key, check_count
from tbfa_jax.model.checks import as_any_params
from tbfa_jax.model.extended import AnyParams, ExtendedParams, separable_of
from tbfa_jax.model.params import colour, whiteners_of
from tbfa_jax.numerics.gamma import log_gamma_draws
from tbfa_jax.numerics.lowrank import DENSE_LENGTH
from tbfa_jax.numerics.tensor import along, mode_product
from tbfa_jax.runtime.compiling import compiled


@compiled("n")
def draw(key: Array, params: AnyParams, n: int) -> Array:
    dtype, (normal_key, gamma_key) = params.mean.dtype, jax.random.split(key)
    # The same numbers as for the final shape, but XLA vectorises one long row better.
    noise = jax.random.normal(normal_key, (params.mean.size * n,), dtype)
    noise = noise.reshape(*params.mean.shape, n)
    modes = separable_of(params).modes
    for axis, (mode, whitener) in enumerate(zip(modes, whiteners_of(modes), strict=True)):
        d = noise.shape[axis]
        if d <= DENSE_LENGTH:  # XLA would compute the noise again for each of colour's two terms
            noise = mode_product(colour(mode, whitener, jnp.eye(d, dtype=dtype), 0), noise, axis)
        else:
            noise = colour(mode, whitener, noise, axis)
    if isinstance(params, ExtendedParams):
        factors = jax.random.normal(jax.random.fold_in(key, 2), (len(params.joint), n), dtype)
        noise = params.scales[..., None] * noise + jnp.tensordot(params.joint, factors, (0, 0))
    # At small ν the weight τ underflows, but its logarithm does not.
    half = jnp.where(jnp.isinf(params.nu), 1, params.nu / 2)
    log_tau = log_gamma_draws(gamma_key, half, n) - jnp.log(half)
    stretch = jnp.exp(jnp.where(jnp.isinf(params.nu), 0, -log_tau / 2))
    x = params.mean[..., None] + noise * along(stretch, noise.ndim - 1, noise.ndim)
    return jnp.moveaxis(x, -1, 0)


def sample(key: Array, params: AnyParams, n: int) -> Array:
    """Draw n observations, of shape (n, d_1, …, d_M).

    Each is W + E/√τ, with vec(E) normal with covariance Σ_1 ⊗ … ⊗ Σ_M, or the
    scatter of `ExtendedParams`, and τ ~ Gamma(ν/2, rate ν/2). A draw beyond the range of the float
    type is infinite.

    Example:
        >>> tbfa.sample(jax.random.key(0), params, 10).shape
        (10, 6, 5)
    """
    return draw(as_key(key), as_any_params(params), check_count(n, "n", 0))
