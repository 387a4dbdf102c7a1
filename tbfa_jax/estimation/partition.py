"""Random starting partitions for a mixture, which outliers do not capture."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.runtime import loops
from tbfa_jax.solver.data import Data
from tbfa_jax.solver.e_step import completed, whitening
from tbfa_jax.solver.state import State

_LLOYD_STEPS = 10
_SEED_TRIALS = 4


def bounded_points(state: State, data: Data) -> Array:
    """The observations in the state's white coordinates, drawn in to a bounded length: (N, p)."""
    blocks, params = completed(data, state.expectation), state.params
    white = whitening(blocks, params.mean, state.expectation.whiteners)(blocks.array)
    points = jnp.moveaxis(white, blocks.place(-1), 0).reshape(len(data.weights), -1)
    return points * lax.rsqrt(1 + (points**2).mean(1, keepdims=True))


def k_means(key: Array, points: Array, weights: Array, count: int) -> Array:
    """Memberships, (count, N), after greedy k-means++ seeding and a few of Lloyd's steps."""
    lengths = (points**2).sum(1)

    def squares(centres: Array) -> Array:
        return jnp.maximum((centres**2).sum(1)[:, None] - 2 * centres @ points.T + lengths[None], 0)

    def seed(nearest: Array, key: Array) -> tuple[Array, Array]:
        chances = jnp.log(weights) + jnp.log(nearest + 1e-20)
        trials = points[jax.random.categorical(key, chances, shape=(_SEED_TRIALS,))]
        options = jnp.minimum(squares(trials), nearest[None])
        best = jnp.argmin(options @ weights)
        return options[best], trials[best]

    def members(centres: Array) -> Array:
        return jax.nn.one_hot(squares(centres).argmin(0), count, dtype=points.dtype, axis=0)

    def lloyd(_: Array, centres: Array) -> Array:
        shares = members(centres) * weights[None]
        sizes = shares.sum(1, keepdims=True)
        return jnp.where(sizes > 0, shares @ points / sizes, centres)

    farthest = jnp.full_like(lengths, 4 * points.shape[1])
    centres = loops.scan(seed, farthest, jax.random.split(key, count))[1]
    return members(loops.fori_loop(0, _LLOYD_STEPS, lloyd, centres))
