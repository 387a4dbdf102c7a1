"""Run independent replicates in batches, on one device or on a mesh of devices.

An `Engine` compiles a function of one replicate into a program for a batch, whose entries are
called lanes. `run_batches` is the one loop over batches, with its threads, its progress and its
checkpoint. `run_replicates` joins the two for `monte_carlo` and the bootstraps, and `experiment`
joins them for its cells and methods.

`shard` uses a mesh in the other way: it spreads the observations of one large sample.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import ArrayLike

from tbfa_jax.data.inputs import as_floats, as_weights, check_count
from tbfa_jax.data.messages import warn
from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.replicates.checkpoint import Checkpoint, Leaves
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
from tbfa_jax.runtime.trees import PyTree

Batch = TypeVar("Batch")
Results = TypeVar("Results")

_BATCH_CELLS = 2**24  # the most cells in all the samples of a batch, on a CPU
_CPU_BATCH = 25  # lanes run in turn there, so a small batch loses nothing and balances the cores
_BUNDLED_BATCH = 4 * BUNDLE
_BUNDLES_REPAID = 6000  # replicates for each core, from which bundles repay their compiling


def _automatic(mesh: Mesh) -> Mesh:
    """Return the same devices, with the placing of intermediate results left to the compiler."""
    if not isinstance(mesh, Mesh):
        raise ValueError(f"mesh must be a jax.sharding.Mesh, not a {type(mesh).__name__}.")
    return Mesh(mesh.devices, mesh.axis_names)


@pairs_with_x
def shard(x: ArrayLike, mesh: Mesh, weights: ArrayLike | None = None) -> tuple[Array, Array]:
    """Split x, (N, d_1, …, d_M), along its observations. Return it with weights for `fit`.

    If the number of devices does not divide N, copies of the last observation with weight zero
    fill the gap. Every process passes the whole of x.

    Example:
        >>> mesh = jax.make_mesh((jax.device_count(),), ("observations",))
        >>> parts, weights = tbfa.shard(x, mesh)
        >>> float(weights.sum())
        200.0
    """
    values, mesh = np.asarray(as_floats(x)), _automatic(mesh)
    checked = as_weights(weights, values.shape[:1], values.dtype)
    counts = np.ones(len(values), values.dtype) if checked is None else np.asarray(checked)
    gap = -len(values) % mesh.size
    if gap:
        values = np.concatenate([values, np.repeat(values[-1:], gap, 0)])
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))

    def spread(array: np.ndarray) -> Array:
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    return spread(values), spread(np.pad(counts, (0, gap)))


@compiled("size")
def _keys(key: Array, start: np.uint32, size: int) -> Array:
    return jax.vmap(jax.random.fold_in, (None, 0))(key, start + jnp.arange(size, dtype=start.dtype))


def _map_lanes(function: Closure, lanes: PyTree, shared: PyTree, bundled: bool) -> PyTree:
    """Return `function(lane, *shared)` for each lane: in turn on a CPU, unless `bundled`."""

    def call(function: Closure, *arguments: PyTree) -> PyTree:
        return function(*arguments)

    call_lane = call if bundled else lane_by_lane(call)
    return jax.vmap(lambda lane: call_lane(function, lane, *shared))(lanes)


@compiled("mesh", "bundled")
def _batch(
    mesh: Mesh | None, bundled: bool, function: Closure, lanes: PyTree, shared: PyTree
) -> PyTree:
    """Run one batch. On a mesh each device takes some lanes, and all get the whole result."""
    run = functools.partial(_map_lanes, bundled=bundled)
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
    """Where and how batches run. Every process gets the whole of each result.

    Attributes:
        mesh: The devices that share each batch, or None for one device.
        on_cpu: Whether the devices are CPUs.
        bundled: Whether a CPU takes several small fits through each instruction together, as
            `runtime.bundles` explains, and not one after another.
    """

    mesh: Mesh | None
    on_cpu: bool
    bundled: bool = False

    @property
    def threaded(self) -> bool:
        """Whether batches may run side by side. On a mesh they must start in one order."""
        return self.mesh is None and self.on_cpu

    def for_small_fits(self, count: int, cells: int) -> "Engine":
        """Return the engine that bundles `count` fits of samples of so many cells, if that pays.

        The function is then batched by an ordinary `vmap`, so it must keep LAPACK from batches.
        """
        cores = thread_count() if self.mesh is None else self.mesh.size
        pays = self.on_cpu and cells <= MOST_BUNDLED_CELLS and count >= _BUNDLES_REPAID * cores
        return self._replace(bundled=pays)

    def size(self, batch_size: int | None, count: int, cells: int) -> int:
        """Return the lanes of a batch, for `count` replicates whose samples have so many cells.

        `batch_size` is the user's wish, if any. The result is a multiple of the number of devices.
        """
        devices = 1 if self.mesh is None else self.mesh.size
        cells = max(cells, 1)
        if batch_size is None and self.on_cpu:
            most = _BUNDLED_BATCH if self.bundled else _CPU_BATCH
            batch_size = devices * min(max(1, _BATCH_CELLS // cells), most)
        elif batch_size is None:
            # Equal batches, so that the last is not mostly padding.
            most = devices * batch_that_fits(cells * np.dtype(float).itemsize)
            batch_size = math.ceil(count / math.ceil(count / most))
        return devices * math.ceil(min(check_count(batch_size, "batch_size"), count) / devices)

    def trace(self, function: Callable[..., PyTree], lane: PyTree, *shared: PyTree) -> Closure:
        """Trace `function(lane, *shared)` as it is now, with whatever it closes over."""
        path = current_path() or (CPU if self.on_cpu else ACCELERATOR)
        with on_path(path), preferring_bundles(self.bundled):
            return closure_of(function, lane, *shared)

    def repeatable_trace(
        self, function: Callable[..., PyTree], *arguments: PyTree
    ) -> Closure | None:
        """Trace twice. Return None if the two differ, as when a clock or NumPy's noise is read."""
        first, second = self.trace(function, *arguments), self.trace(function, *arguments)
        operations, values = contents_of(first)
        other_operations, other_values = contents_of(second)
        # A callback is a new object in each trace, and runs for each replicate anyway.
        is_alike = operations == other_operations or "callback" in str(first.program.jaxpr)
        return first if is_alike and values == other_values else None

    def keys(self, key: Array, start: int, size: int) -> Array:
        """Return the keys of `size` replicates from `start` on: `fold_in(key, i)` for number i."""
        return _keys(key, np.uint32(start), size)

    def run(self, function: Closure, lanes: PyTree, *shared: PyTree) -> PyTree:
        """Return `function(lane, *shared)` for each entry along the leading axis of `lanes`."""
        if self.mesh is None:
            return _batch(None, self.bundled, function, lanes, shared)
        function, shared = jax.device_get((function, shared))
        with jax.set_mesh(self.mesh):
            return _batch(self.mesh, self.bundled, function, lanes, shared)


def make_engine(mesh: Mesh | None, *arguments: PyTree) -> Engine:
    """Return the engine for a user's mesh, or else for the device that holds the arguments."""
    if mesh is None:
        return Engine(None, runs_on_cpu(*arguments))
    mesh = _automatic(mesh)
    return Engine(mesh, mesh.devices.flat[0].platform == CPU)


def run_batches(
    batches: Iterable[Batch],
    compute: Callable[[Batch], Results],
    keep: Callable[[Results], int],
    save: Callable[[bool], None],
    *,
    threaded: bool,
    done: int,
    total: int,
    show_progress: bool | None,
) -> None:
    """Compute and keep every batch, report the progress, and keep the checkpoint up to date.

    Args:
        batches: What `compute` needs to know of each batch that is still to do.
        compute: Returns the results of a batch.
        keep: Takes those results, in the caller's thread and in the order of the batches, and
            returns the number of replicates that they finish.
        save: Writes the checkpoint. Its argument forces the write, which is so at the end, and
            also after an error or Ctrl-C.
        threaded: Whether `compute` may run in several threads at once.
        done: The replicates that were finished before.
        total: The replicates that will be finished at the end.
        show_progress: The user's `progress`.
    """
    progress = Progress("replicates", total, show_progress)
    try:
        with unless_refused(show_progress):
            for results in in_threads(compute, batches, threaded):
                done += keep(results)
                save(False)
                progress.update(done)
    finally:
        save(True)


def run_replicates(
    replicate: Callable[[Array, PyTree], PyTree],
    key: Array,
    operands: PyTree,
    count: int,
    engine: Engine,
    size: int,
    checkpoint: Checkpoint | None,
    show_progress: bool | None,
) -> PyTree:
    """Return `replicate(fold_in(key, i), operands)` for each i below `count`, in batches of `size`.

    Every leaf of the result is a NumPy array of shape (count, ...).
    """
    if engine.mesh is None:
        operands = jax.device_put(operands)
    function = engine.repeatable_trace(replicate, key, operands)
    if function is None:
        raise ValueError(
            "generate or statistic gives something else each time that it is traced, as NumPy's "
            "random numbers do. A study would keep one draw of them for all replicates. Draw with "
            "jax.random from the key, or use experiment, which calls such functions each time."
        )
    finished: list[Leaves] = []

    def compute(start: int) -> Leaves:
        results = engine.run(function, engine.keys(key, start, size), operands)
        return [np.asarray(leaf)[: count - start] for leaf in jax.tree.leaves(results)]

    def keep(leaves: Leaves) -> int:
        finished.append(leaves)
        return len(leaves[0])

    def save(force: bool) -> None:
        if checkpoint is not None and finished:
            checkpoint.write(finished, force)

    done = 0
    if checkpoint is not None and checkpoint.stored:
        with unless_refused(show_progress):
            done = keep(checkpoint.resume(compute(0), function.result))
    run_batches(
        range(done, count, size),
        compute,
        keep,
        save,
        threaded=engine.threaded,
        done=done,
        total=count,
        show_progress=show_progress,
    )
    # A checkpoint may hold more replicates than this call asks for.
    leaves = [np.concatenate(parts)[:count] for parts in zip(*finished, strict=True)]
    return jax.tree.unflatten(jax.tree.structure(function.result), leaves)


def warn_if_identical(results: np.ndarray | Array) -> None:
    """Warn if all the replicates along the leading axis are the same."""
    if len(results) > 1 and (results == results[:1]).all():
        warn("All replicates are identical. The generator must draw from the key that it gets.")
