"""Jobs that few lanes of a wide batch need, packed side by side.

Under `vmap`, every lane sits through a loop until the last one has finished. Here the lanes that
have no jobs lend their places to those that have.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.runtime import loops, unstable
from tbfa_jax.runtime.trees import take

T = TypeVar("T")


def map_needed(job: Callable[[Any, Array, Array], T], operands: Any, needed: Array, blank: T) -> T:
    """Stack `job(operands, k, True)` for the k that are `needed`, and `blank` for the others.

    The job must take every traced array among its operands. In a spare place its last argument is
    False, and it should end at once.
    """

    def run(operands: Any, needed: Array, results: T) -> T:
        # Every array has a leading axis of lanes.
        with loops.varying_like((operands, needed, results)):
            return _in_rounds(job, operands, needed, results)

    def one_lane(leaf: Any) -> Array:
        return jnp.asarray(leaf)[None]

    blanks = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(needed), *leaf.shape)), blank)
    arguments = jax.tree.map(one_lane, (operands, needed, blanks))
    return take(unstable.merging_vmap(run)(*arguments), 0)


def _in_rounds(
    job: Callable[[Any, Array, Array], T], operands: Any, needed: Array, results: T
) -> T:
    """A round does one job for each lane of the batch, or all the jobs of a single lane."""
    width, count = max(needed.shape), needed.sum(dtype=jnp.int32)
    order = jnp.argsort(~needed.ravel())
    queue = jnp.where(needed.ravel()[order], order, needed.size)

    def next_round(state: tuple[Array, T]) -> tuple[Array, T]:
        done, results = state
        turns = done + jnp.arange(width, dtype=jnp.int32)
        places = queue.at[turns].get(mode="fill", fill_value=needed.size)  # beyond the last lane
        lanes, numbers = jnp.divmod(places.astype(jnp.int32), needed.shape[1])
        found = jax.vmap(job)(take(operands, lanes), numbers, turns < count)
        return done + width, jax.tree.map(
            lambda table, new: table.at[lanes, numbers].set(new, mode="drop"), results, found
        )

    return loops.while_loop(lambda state: state[0] < count, next_round, (jnp.int32(0), results))[1]
