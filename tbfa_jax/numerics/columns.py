"""The matrix of a linear map, a few columns at a time."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from tbfa_jax.runtime import loops

_MOST_ENTRIES = 2**21  # in the temporaries of the columns that are made together


def images_of_basis(product: Callable[[Array], Array], like: Array, entries: int) -> Array:
    """`product(e_j)` in row j, for the unit vectors in the shape of `like`, (D,).

    `entries` is about the size of one product's temporaries, which sets how many run together.
    """
    size = len(like)
    count = math.ceil(size / max(1, _MOST_ENTRIES // entries))
    numbers = jnp.arange(count * math.ceil(size / count)).reshape(count, -1)

    def images(numbers: Array) -> Array:
        return jax.vmap(product)(loops.varying(jax.nn.one_hot(numbers, size, dtype=like.dtype)))

    if count == 1:
        return images(numbers[0])
    return lax.collapse(lax.map(images, numbers), 0, 2)[:size]
