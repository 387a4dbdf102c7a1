"""Each cell's unit, so that a fit with scales starts alike however a cell is measured."""

import jax.numpy as jnp
from jax import Array

from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.numerics.tensor import along
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.compiling import compiled

# A t with this ν resists a fifth of wild values, and up to four fifths may be tied.
_NU, _ROUNDS = 4, 15
_ROUNDINGS = 100  # of its mean: a cell that varies by less is constant


@compiled(once=True)
def in_cell_units(x: Tensor, weights: Tensor | None) -> tuple[Array, Array]:
    """Return x, (N, d_1, …, d_M), divided by a robust deviation of each cell, and those."""
    counts = along(jnp.ones(len(x), x.dtype) if weights is None else weights, 0, x.ndim)
    counts = jnp.where(jnp.isnan(x), 0, counts)
    values = jnp.where(counts > 0, x, 0)

    def moments(weights: Array) -> tuple[Array, Array]:
        mean = (weights * values).sum(0) / weights.sum(0)
        return mean, (weights * (values - mean[None]) ** 2).sum(0) / weights.sum(0)

    def reweighted(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        mean, variance = last
        return moments(counts / (_NU + (values - mean[None]) ** 2 / variance[None]))

    mean, variance = loops.fori_loop(0, _ROUNDS, reweighted, moments(counts))
    units = jnp.sqrt(variance)
    varies = units > _ROUNDINGS * float(jnp.finfo(x.dtype).eps) * jnp.abs(mean)
    typical = jnp.exp(jnp.log(jnp.where(varies, units, 1)).sum() / jnp.maximum(varies.sum(), 1))
    units = jnp.where(varies, units, typical)
    return x / units[None], units
