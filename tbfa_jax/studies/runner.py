"""Run independent replicates in batches, on one device or on a mesh."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.host import Progress, in_threads
from tbfa_jax.runtime.placement import lane_by_lane, runs_on_cpu
from tbfa_jax.studies.checkpoint import Checkpoint

# A hashable function of one replicate's key and of operands that all replicates share.
Replicate = Callable[[Array, Any], Any]


@compiled("replicate", "size", "mesh")
def _batch(
    replicate: Replicate, size: int, mesh: Mesh | None, key: Array, start: Any, operands: Any
) -> Any:
    def run(numbers: Array, key: Array, operands: Any) -> Any:
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)
        return jax.vmap(lane_by_lane(replicate), (0, None))(keys, operands)

    numbers = start + jnp.arange(size, dtype=start.dtype)
    if mesh is None:
        return run(numbers, key, operands)
    split, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
    spread = jax.shard_map(
        run, mesh=mesh, in_specs=(split, whole, whole), out_specs=split, check_vma=False
    )
    return jax.lax.with_sharding_constraint(
        spread(numbers, key, operands), NamedSharding(mesh, whole)
    )


def run_replicates(
    replicate: Replicate,
    key: Array,
    operands: Any,
    count: int,
    batch_size: int,
    mesh: Mesh | None,
    checkpoint: Checkpoint | None,
    show_progress: bool | None,
) -> Any:
    """The results of replicates 0 to count − 1, stacked as NumPy arrays."""
    devices = 1 if mesh is None else mesh.size
    size = devices * math.ceil(min(batch_size, count) / devices)
    operands = jax.device_put(operands) if mesh is None else jax.device_get(operands)

    def run(start: int) -> tuple[list[np.ndarray], Any]:
        with contextlib.nullcontext() if mesh is None else jax.set_mesh(mesh):
            results = _batch(replicate, size, mesh, key, np.uint32(start), operands)
        leaves, structure = jax.tree.flatten(results)
        return [np.asarray(leaf)[: count - start] for leaf in leaves], structure

    parts, done = [], 0
    if checkpoint is not None and checkpoint.stored:
        first, structure = run(0)
        parts = [checkpoint.resume(first)]
        done = len(parts[0][0])
    progress = Progress("replicates", count, show_progress, done)
    threaded = mesh is None and runs_on_cpu(key, operands)
    try:
        for part, structure in in_threads(run, range(done, count, size), threaded):  # noqa: B007
            parts.append(part)
            done += len(part[0])
            if checkpoint is not None:
                checkpoint.write(parts)
            progress.update(done)
    finally:
        if checkpoint is not None and parts:
            checkpoint.write(parts, force=True)
    return structure.unflatten([np.concatenate(f)[:count] for f in zip(*parts, strict=True)])
