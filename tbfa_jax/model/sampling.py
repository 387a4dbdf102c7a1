"""Random draws from the model: normal noise with its scatter, over the root of a gamma weight.

The gamma sampler here is no faster than JAX's. It stays only because a key must keep giving the
draws that it gave in the released versions.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.data.inputs import as_key, check_count
from tbfa_jax.model.checks import as_any_params
from tbfa_jax.model.extended import AnyParams, ExtendedParams, separable_of
from tbfa_jax.model.params import colour, whiteners_of
from tbfa_jax.numerics.lowrank import DENSE_LENGTH
from tbfa_jax.numerics.tensor import along, mode_product
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.compiling import compiled

_MAX_ROUNDS = 64  # each accepts more than 95% of its proposals


@jax.custom_jvp
def _reparametrised(draws: Array, shape: Array) -> Array:
    """Return these gamma draws, with the derivative that they have in their shape parameter."""
    return draws


_reparametrised.defjvps(
    None, lambda change, draws, _, shape: change * lax.random_gamma_grad(shape, draws)
)


def log_gamma_draws(key: Array, shape: Array, n: int) -> Array:
    """Return ln G, (n,), for n draws of G ~ Gamma(shape), by Marsaglia and Tsang's method.

    It draws at shape + 1 and multiplies by U^(1/shape), whose logarithm cannot underflow.
    """
    d, dtype = lax.stop_gradient(shape) + 2 / 3, shape.dtype  # their d, for shape + 1
    proposal_key, uniform_key = jax.random.split(key)

    def propose(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Propose d(1 + t)³ for each draw that is still NaN. −ln U is an exponential draw."""
        draws, n_rounds = state
        keys = jax.random.split(jax.random.fold_in(proposal_key, n_rounds))
        z = jax.random.normal(keys[0], (n,), dtype)
        t = z / jnp.sqrt(9 * d)
        # The logarithm of the acceptance ratio, by its series where its terms would cancel.
        series = t**4 * (-1 / 4 + t * (1 / 5 + t * (-1 / 6 + t / 7)))
        ratio = 3 * d * jnp.where(jnp.abs(t) < 0.01, series, jnp.log1p(t) - t + t**2 / 2 - t**3 / 3)
        accept = jnp.isnan(draws) & (-jax.random.exponential(keys[1], (n,), dtype) < ratio)
        return jnp.where(accept, d * (1 + t) ** 3, draws), n_rounds + 1

    def is_unfinished(state: tuple[Array, Array]) -> Array:
        draws, n_rounds = state
        return jnp.isnan(draws).any() & (n_rounds < _MAX_ROUNDS)

    draws, _ = loops.while_loop(is_unfinished, propose, (jnp.full(n, jnp.nan, dtype), jnp.int32(0)))
    boosted = _reparametrised(draws, jnp.broadcast_to(shape + 1, (n,)))
    return jnp.log(boosted) - jax.random.exponential(uniform_key, (n,), dtype) / shape


@compiled("n")
def draw(key: Array, params: AnyParams, n: int) -> Array:
    """Draw n observations, (n, d_1, …, d_M), from parameters that are already checked."""
    dtype = params.mean.dtype
    normal_key, gamma_key = jax.random.split(key)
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
    half_nu = jnp.where(jnp.isinf(params.nu), 1, params.nu / 2)
    log_tau = log_gamma_draws(gamma_key, half_nu, n) - jnp.log(half_nu)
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
