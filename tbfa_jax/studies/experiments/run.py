"""Run every method on every sample of every cell."""

import collections
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.data.messages import warn
from tbfa_jax.runtime.closures import Closure
from tbfa_jax.runtime.progress import Progress, unless_refused
from tbfa_jax.runtime.threads import in_threads
from tbfa_jax.studies.experiments.design import Cell
from tbfa_jax.studies.experiments.methods import Method, as_program, run_on_host, run_program
from tbfa_jax.studies.experiments.records import Record, Records
from tbfa_jax.studies.runner import Engine, warn_if_identical

_SAMPLES = None  # the name, beside the methods', under which the samples' signatures are kept
_CHECKED_ON_HOST = 2  # stored replicates that such a method computes again


def _signature(sample: Any) -> Array:
    """Two sums over a sample, by which a changed generator and identical replicates show."""
    leaves = [
        leaf
        for leaf in jax.tree.leaves(sample)
        if not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.extended)
    ]
    values = jnp.concatenate([jnp.ravel(leaf).real.astype(float) for leaf in leaves])
    values = jnp.nan_to_num(values, posinf=1, neginf=-1)
    values = jnp.sign(values) * jnp.sqrt(jnp.abs(values))  # so that no outlier hides the rest
    return jnp.stack([values.sum(), values @ jnp.linspace(-1, 1, len(values), dtype=values.dtype)])


class _Plan(NamedTuple):
    """How one cell runs."""

    name: str
    generate: Closure
    floats: dict[str, float]
    programs: dict[str, Closure | None]  # None for a method that runs on the host
    size: int


class _Batch(NamedTuple):
    plan: _Plan
    start: int
    methods: list[str]


class Runner:
    def __init__(
        self,
        key: Array,
        generate: Callable[..., Any],
        methods: Mapping[str, Method],
        engine: Engine,
        records: Records,
    ) -> None:
        self.key, self.generate, self.methods = key, generate, methods
        self.engine, self.records = engine, records
        self.programs: dict[Any, dict[str, Closure | None]] = {}  # for each type of sample

    def _generator(self, cell: Cell) -> tuple[Closure, dict[str, float]]:
        def draw(key: Array, floats: dict[str, Any]) -> Any:
            sample = jax.tree.map(jnp.asarray, self.generate(key, **cell.values | floats))
            if not jax.tree.leaves(sample):
                raise ValueError("generate must return a sample: an array, or a pytree of them.")
            return sample, _signature(sample)

        floats = {name: value for name, value in cell.values.items() if isinstance(value, float)}
        try:
            return self.engine.trace(draw, self.key, floats), floats
        except (TypeError, ValueError):  # a float may decide a shape or a branch
            if not floats:
                raise
        return self.engine.trace(draw, self.key, {}), {}

    def plan(self, cell: Cell, batch_size: int | None, replicates: int) -> _Plan:
        generate, floats = self._generator(cell)
        sample, _ = generate.result
        leaves, structure = jax.tree.flatten(sample)
        if (kind := (structure, *leaves)) not in self.programs:
            self.programs[kind] = {
                name: as_program(method, self.engine, sample)
                for name, method in self.methods.items()
            }
        size = self.engine.size(batch_size, replicates, sum(math.prod(a.shape) for a in leaves))
        return _Plan(cell.name, generate, floats, self.programs[kind], size)

    def _on_devices(self, batch: _Batch) -> tuple[_Batch, Any, dict[str | None, Record]]:
        plan, start, names = batch
        keys = self.engine.keys(self.key, start, plan.size)
        samples, signatures = self.engine.run(plan.generate, keys, plan.floats)
        found: dict[str | None, Record] = {
            _SAMPLES: Record({"signature": np.asarray(signatures)}, np.full(plan.size, ""))
        }
        for name in names:
            if (program := plan.programs[name]) is not None:
                found[name] = run_program(program, self.engine, samples)
        return batch, samples, found

    def _results(
        self, batches: list[_Batch]
    ) -> Iterator[tuple[_Batch, Any, dict[str | None, Record]]]:
        return in_threads(self._on_devices, batches, self.engine.threaded)

    def verify(self, plans: list[_Plan]) -> None:
        """Python cannot tell whether a function has changed, so the first results are compared."""
        batches = [
            _Batch(plan, 0, [name for name in self.methods if self.records.count(plan.name, name)])
            for plan in plans
            if self.records.count(plan.name, _SAMPLES)
        ]
        for (plan, _, names), samples, found in self._results(batches):
            for name in (_SAMPLES, *names):
                if name is not None and name not in found:
                    found[name] = run_on_host(
                        self.methods[name], samples, range(min(_CHECKED_ON_HOST, plan.size))
                    )
                if not self.records.whole(plan.name, name).begins_like(found[name]):
                    what = "its generator" if name is _SAMPLES else f"the method {name!r}"
                    raise self.records.foreign(f"{what} gave other results in the cell {plan.name}")

    def complete(self, plans: list[_Plan], replicates: int, show_progress: bool | None) -> None:
        batches, records = [], self.records
        for plan in plans:
            done = {name: records.count(plan.name, name) for name in self.methods}
            for start in range(min(done.values()), replicates, plan.size):
                end = min(start + plan.size, replicates)
                batches.append(_Batch(plan, start, [name for name in done if done[name] < end]))
        total = len(plans) * replicates
        finished = total - sum(min(plan.size, replicates - start) for plan, start, _ in batches)
        progress = Progress("replicates", total, show_progress)
        try:
            for (plan, start, names), samples, found in self._results(batches):
                count = min(plan.size, replicates - start)
                for name, record in found.items():
                    records.add(plan.name, name, start, record.part(slice(count)))
                for name in (name for name in names if name not in found):  # in this thread alone
                    first = records.count(plan.name, name)
                    record = run_on_host(self.methods[name], samples, range(first - start, count))
                    records.add(plan.name, name, first, record)
                records.write()
                progress.update(finished := finished + count)
        finally:
            records.write(force=True)


def _warn_of_failures(methods: Mapping[str, Method], found: list[list[Record]]) -> None:
    for name, records in zip(methods, zip(*found, strict=True), strict=True):
        causes = np.concatenate([record.failures for record in records])
        if failed := collections.Counter(causes[causes != ""].tolist()):
            warn(
                f"The method {name!r} failed in {failed.total()} of {len(causes)} replicates, most "
                f"often with {failed.most_common(1)[0][0].rstrip('.')}. Summaries leave them out."
            )


def run_cells(
    runner: Runner,
    cells: list[Cell],
    replicates: int,
    batch_size: int | None,
    progress: bool | None,
) -> list[list[Record]]:
    """The record of each method, for each cell."""
    plans = [runner.plan(cell, batch_size, replicates) for cell in cells]
    with unless_refused(progress):
        runner.verify(plans)
        runner.complete(plans, replicates, progress)
    whole = runner.records.whole
    for plan in plans:
        warn_if_identical(whole(plan.name, _SAMPLES).outputs["signature"])
    found = [
        [whole(plan.name, name).part(slice(replicates)) for name in runner.methods]
        for plan in plans
    ]
    _warn_of_failures(runner.methods, found)
    return found
