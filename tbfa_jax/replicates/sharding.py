"""Spread observations over the devices of a mesh."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from tbfa_jax.data.inputs import as_floats, as_weights
from tbfa_jax.data.pairing import pairs_with_x


def automatic(mesh: Mesh) -> Mesh:
    """The same devices, with the placing of intermediate results left to the compiler."""
    if not isinstance(mesh, Mesh):
        raise ValueError(f"mesh must be a jax.sharding.Mesh, not a {type(mesh).__name__}.")
    return Mesh(mesh.devices, mesh.axis_names)


@pairs_with_x
def shard(x: Any, mesh: Mesh, weights: Any = None) -> tuple[Array, Array]:
    """Split x, (N, d_1, …, d_M), along its observations. Returns it with weights for `fit`.

    If the number of devices does not divide N, copies of the last observation with weight zero
    fill the gap. Every process passes the whole of x.

    Example:
        >>> mesh = jax.make_mesh((jax.device_count(),), ("observations",))
        >>> parts, weights = tbfa.shard(x, mesh)
        >>> float(weights.sum())
        200.0
    """
    x, mesh = np.asarray(as_floats(x)), automatic(mesh)
    given = as_weights(weights, x.shape[:1], x.dtype)
    gap = -len(x) % mesh.size
    weights = np.pad(np.ones(len(x), x.dtype) if given is None else np.asarray(given), (0, gap))
    x = np.concatenate([x, np.repeat(x[-1:], gap, 0)]) if gap else x
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    x, weights = (
        jax.make_array_from_callback(a.shape, sharding, a.__getitem__) for a in (x, weights)
    )
    return x, weights
