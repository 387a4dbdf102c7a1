"""Gamma draws, all at once. On a CPU, JAX's own sampler makes them one after another."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.runtime import loops

_MAX_ROUNDS = 64  # each accepts more than 95% of its proposals


@jax.custom_jvp
def _reparametrised(draws: Array, shape: Array) -> Array:
    return draws


_reparametrised.defjvps(
    None, lambda change, draws, _, shape: change * lax.random_gamma_grad(shape, draws)
)


def log_gamma_draws(key: Array, shape: Array, n: int) -> Array:
    """ln G for n draws of G ~ Gamma(shape), by Marsaglia and Tsang's method.

    It draws at shape + 1 and multiplies by U^(1/shape), whose logarithm cannot underflow.
    """
    d, dtype = lax.stop_gradient(shape) + 2 / 3, shape.dtype
    first, second = jax.random.split(key)

    def propose(state: tuple[Array, Array]) -> tuple[Array, Array]:
        draws, count = state
        keys = jax.random.split(jax.random.fold_in(first, count))
        z = jax.random.normal(keys[0], (n,), dtype)
        t = z / jnp.sqrt(9 * d)
        # The logarithm of the acceptance ratio, by its series where its terms would cancel.
        series = t**4 * (-1 / 4 + t * (1 / 5 + t * (-1 / 6 + t / 7)))
        ratio = 3 * d * jnp.where(jnp.abs(t) < 0.01, series, jnp.log1p(t) - t + t**2 / 2 - t**3 / 3)
        accept = jnp.isnan(draws) & (-jax.random.exponential(keys[1], (n,), dtype) < ratio)
        return jnp.where(accept, d * (1 + t) ** 3, draws), count + 1

    def waiting(state: tuple[Array, Array]) -> Array:
        return jnp.isnan(state[0]).any() & (state[1] < _MAX_ROUNDS)

    draws = loops.while_loop(waiting, propose, (jnp.full(n, jnp.nan, dtype), jnp.int32(0)))[0]
    boosted = _reparametrised(draws, jnp.broadcast_to(shape + 1, (n,)))
    return jnp.log(boosted) - jax.random.exponential(second, (n,), dtype) / shape
