"""Run independent replicates in batches, on one device or on a mesh.

Spread observations over the devices of a mesh.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from tbfa_jax.data.inputs import as_floats, as_weights, check_count
from tbfa_jax.data.messages import warn
from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.replicates.checkpoint import Checkpoint
from tbfa_jax.runtime.bundles import BUNDLE, MOST_BUNDLED_CELLS, preferring_bundles
from tbfa_jax.runtime.closures import Closure, closure_of, contents_of
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.memory import batch_that_fits
from tbfa_jax.runtime.placement import (
    ACCELERATOR,
    CPU,
    current_path,
    lane_by_lane,
    on_path,
    runs_on_cpu,
)
from tbfa_jax.runtime.progress import Progress, unless_refused
from tbfa_jax.runtime.threads import in_threads, thread_count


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


_BATCH_CELLS = 2**24  # on a CPU
_CPU_BATCH = 25  # lanes run in turn there, so a small batch loses nothing and balances the cores
_BUNDLED_BATCH = 4 * BUNDLE
_BUNDLES_REPAID = 6000  # replicates for each core, from which bundles repay their compiling


@compiled("size")
def _keys(key: Array, start: Any, size: int) -> Array:
    return jax.vmap(jax.random.fold_in, (None, 0))(key, start + jnp.arange(size, dtype=start.dtype))


def lanes_of(function: Closure, lanes: Any, shared: Any, bundled: bool) -> Any:
    """Return `function(lane, *shared)` for each lane: in turn on a CPU, unless `bundled`."""

    def call(function: Closure, *arguments: Any) -> Any:
        return function(*arguments)

    each = call if bundled else lane_by_lane(call)
    return jax.vmap(lambda lane: each(function, lane, *shared))(lanes)


@compiled("mesh", "bundled")
def _batch(mesh: Mesh | None, bundled: bool, function: Closure, lanes: Any, shared: Any) -> Any:
    run = functools.partial(lanes_of, bundled=bundled)
    if mesh is None:
        return run(function, lanes, shared)
    split, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
    spread = jax.shard_map(
        run, mesh=mesh, in_specs=(whole, split, whole), out_specs=split, check_vma=False
    )
    return jax.lax.with_sharding_constraint(
        spread(function, lanes, shared), NamedSharding(mesh, whole)
    )


class Engine(NamedTuple):
    """Where batches run. Every process gets the whole of each result."""

    mesh: Mesh | None
    on_cpu: bool
    bundled: bool = False

    @property
    def threaded(self) -> bool:
        """Whether batches may run side by side. On a mesh they must start in one order."""
        return self.mesh is None and self.on_cpu

    def for_small_fits(self, count: int, cells: int) -> "Engine":
        """Return the engine that bundles so many fits of samples of this size, if that pays.

        The function is then batched by an ordinary `vmap`, so it must keep LAPACK from batches.
        """
        cores = thread_count() if self.mesh is None else self.mesh.size
        pays = self.on_cpu and cells <= MOST_BUNDLED_CELLS and count >= _BUNDLES_REPAID * cores
        return self._replace(bundled=pays)

    def size(self, batch_size: int | None, count: int, cells: int) -> int:
        """Return the lanes of a batch, for `count` replicates whose samples have so many cells."""
        devices, cells = 1 if self.mesh is None else self.mesh.size, max(cells, 1)
        if batch_size is None and self.on_cpu:
            most = _BUNDLED_BATCH if self.bundled else _CPU_BATCH
            batch_size = devices * min(max(1, _BATCH_CELLS // cells), most)
        elif batch_size is None:
            # Equal batches, so that the last is not mostly padding.
            most = devices * batch_that_fits(cells * np.dtype(float).itemsize)
            batch_size = math.ceil(count / math.ceil(count / most))
        return devices * math.ceil(min(check_count(batch_size, "batch_size"), count) / devices)

    def trace(self, function: Callable[..., Any], lane: Any, *shared: Any) -> Closure:
        """`function(lane, *shared)` as it is now, with whatever it closes over."""
        path = current_path() or (CPU if self.on_cpu else ACCELERATOR)
        with on_path(path), preferring_bundles(self.bundled):
            return closure_of(function, lane, *shared)

    def repeatable_trace(self, function: Callable[..., Any], *arguments: Any) -> Closure | None:
        """Trace twice. Return None if the two differ, as when a clock or NumPy's noise is read."""
        first, second = self.trace(function, *arguments), self.trace(function, *arguments)
        (operations, values), (other_operations, other_values) = map(contents_of, (first, second))
        # A callback is a new object in each trace, and runs for each replicate anyway.
        is_alike = operations == other_operations or "callback" in str(first.program.jaxpr)
        return first if is_alike and values == other_values else None

    def keys(self, key: Array, start: int, size: int) -> Array:
        """Replicate i has the key `fold_in(key, i)`."""
        return _keys(key, np.uint32(start), size)

    def run(self, function: Closure, lanes: Any, *shared: Any) -> Any:
        """The function on each entry along the leading axis of `lanes`."""
        if self.mesh is None:
            return _batch(None, self.bundled, function, lanes, shared)
        function, shared = jax.device_get((function, shared))
        with jax.set_mesh(self.mesh):
            return _batch(self.mesh, self.bundled, function, lanes, shared)


def make_engine(mesh: Mesh | None, *arguments: Any) -> Engine:
    if mesh is None:
        return Engine(None, runs_on_cpu(*arguments))
    mesh = automatic(mesh)
    return Engine(mesh, mesh.devices.flat[0].platform == CPU)


def run_replicates(
    replicate: Callable[[Array, Any], Any],
    key: Array,
    operands: Any,
    count: int,
    engine: Engine,
    size: int,
    checkpoint: Checkpoint | None,
    show_progress: bool | None,
) -> Any:
    """`replicate(its key, operands)` for replicates 0 to count − 1, stacked as NumPy arrays."""
    operands = jax.device_put(operands) if engine.mesh is None else operands
    if (function := engine.repeatable_trace(replicate, key, operands)) is None:
        raise ValueError(
            "generate or statistic gives something else each time that it is traced, as NumPy's "
            "random numbers do. A study would keep one draw of them for all replicates. Draw with "
            "jax.random from the key, or use experiment, which calls such functions each time."
        )

    def run(start: int) -> list[np.ndarray]:
        results = engine.run(function, engine.keys(key, start, size), operands)
        return [np.asarray(leaf)[: count - start] for leaf in jax.tree.leaves(results)]

    parts, done = [], 0
    if checkpoint is not None and checkpoint.stored:
        with unless_refused(show_progress):
            parts = [checkpoint.resume(run(0), function.result)]
        done = len(parts[0][0])
    progress = Progress("replicates", count, show_progress)
    try:
        with unless_refused(show_progress):
            for part in in_threads(run, range(done, count, size), engine.threaded):
                parts.append(part)
                done += len(part[0])
                if checkpoint is not None:
                    checkpoint.write(parts)
                progress.update(done)
    finally:
        if checkpoint is not None and parts:
            checkpoint.write(parts, force=True)
    fields = [np.concatenate(field)[:count] for field in zip(*parts, strict=True)]
    return jax.tree.unflatten(jax.tree.structure(function.result), fields)


def warn_if_identical(results: Any) -> None:
    """Of the replicates along the leading axis."""
    if len(results) > 1 and (results == results[:1]).all():
        warn("All replicates are identical. The generator must draw from the key that it gets.")
