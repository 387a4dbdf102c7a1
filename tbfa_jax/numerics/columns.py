"""The matrix of a linear map, a few columns at a time."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.runtime import loops
from tbfa_jax.runtime.placement import CPU, current_path

# In the temporaries of the columns that are made together. A CPU is fastest if they stay in cache.
_MOST_ENTRIES, _MOST_ON_CPU = 2**21, 2**16


def images_of_basis(product: Callable[[Array], Array], like: Array, entries: int) -> Array:
    """`product(e_j)` in row j, for the unit vectors in the shape of `like`, (D,).

    `entries` is about the size of one product's temporaries, which sets how many run together.
    """
    size, most = len(like), _MOST_ON_CPU if current_path() == CPU else _MOST_ENTRIES
    count = math.ceil(size / max(1, most // entries))
    numbers = jnp.arange(count * math.ceil(size / count)).reshape(count, -1)

    def images(numbers: Array) -> Array:
        return jax.vmap(product)(loops.varying(jax.nn.one_hot(numbers, size, dtype=like.dtype)))

    if count == 1:
        return images(numbers[0])
    return lax.collapse(lax.map(images, numbers), 0, 2)[:size]
