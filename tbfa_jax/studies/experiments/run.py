"""Run every method on every sample of every cell."""

import collections
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from tbfa_jax.data.messages import warn
from tbfa_jax.replicates.checkpoint import CHECKED, trees_begin_alike
from tbfa_jax.replicates.runner import Engine, warn_if_identical
from tbfa_jax.runtime.closures import Closure
from tbfa_jax.runtime.programs import interpreting
from tbfa_jax.runtime.progress import Progress, unless_refused
from tbfa_jax.runtime.statuses import separate_programs
from tbfa_jax.runtime.threads import in_threads
from tbfa_jax.runtime.trees import PyTree
from tbfa_jax.studies.experiments.design import Cell, Sampler, count_values
from tbfa_jax.studies.experiments.methods import (
    Method,
    OnHost,
    as_program,
    keeps_to_ordinary_calls,
    run_on_host,
    run_program,
)
from tbfa_jax.studies.experiments.records import Record, Records

_SAMPLES = None  # the name, beside the methods', under which the samples' signatures are kept


class _Plan(NamedTuple):
    """How one cell runs."""

    name: str
    sampler: Sampler
    programs: dict[str, Closure | OnHost]
    size: int


class _Batch(NamedTuple):
    plan: _Plan
    start: int
    methods: list[str]


class Runner:
    """The generator and the methods, as programs wherever those give what ordinary calls give."""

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
        self.programs: dict[Hashable, dict[str, Closure | OnHost]] = {}  # for each type of sample
        # A program is compared with ordinary calls once for each outline, and not for each shape.
        self.is_faithful: dict[tuple[str | None, tuple[str, ...]], bool] = {}

    def _checked_sampler(self, sampler: Sampler, size: int) -> Sampler:
        if sampler.program is None:
            return sampler
        if (kind := (_SAMPLES, sampler.program.outline)) not in self.is_faithful:
            with interpreting():
                ordinary = list(map(sampler.ordinary, range(min(CHECKED, size))))
            self.is_faithful[kind] = trees_begin_alike(sampler.batch(0, size)[0], ordinary)
        return sampler if self.is_faithful[kind] else sampler._replace(program=None)

    def _checked_program(
        self, name: str, program: Closure | OnHost, samples: PyTree
    ) -> Closure | OnHost:
        if isinstance(program, OnHost):
            return program
        if (kind := (name, program.outline)) not in self.is_faithful:
            traced = run_program(program, self.engine, samples)
            self.is_faithful[kind] = keeps_to_ordinary_calls(self.methods[name], traced, samples)
        return program if self.is_faithful[kind] else OnHost.WITH_JAX

    def plan(self, cell: Cell, batch_size: int | None, replicates: int) -> _Plan:
        def size_for(sample: PyTree) -> int:
            return self.engine.size(batch_size, replicates, count_values(sample))

        sampler = Sampler(self.generate, cell, self.key, self.engine).traced()
        sampler = self._checked_sampler(sampler, size_for(sampler.sample_type()))
        sample = sampler.sample_type()
        (leaves, structure), size = jax.tree.flatten(sample), size_for(sample)
        if (kind := (structure, *leaves)) not in self.programs:
            traced = {name: as_program(f, self.engine, sample) for name, f in self.methods.items()}
            if any(isinstance(way, OnHost) for way in traced.values()):
                separate_programs()  # this empties JAX's caches, so it comes before any compiling
            samples, _ = sampler.batch(0, size)
            self.programs[kind] = {
                name: self._checked_program(name, program, samples)
                for name, program in traced.items()
            }
            if OnHost.WITH_JAX in self.programs[kind].values():
                separate_programs()
        return _Plan(cell.name, sampler, self.programs[kind], size)

    def _on_devices(self, batch: _Batch) -> tuple[_Batch, Any, dict[str | None, Record]]:
        plan, start, names = batch
        samples, signatures = plan.sampler.batch(start, plan.size)
        found: dict[str | None, Record] = {
            _SAMPLES: Record({"signature": signatures}, np.full(plan.size, ""))
        }
        for name in names:
            if isinstance(program := plan.programs[name], Closure):
                found[name] = run_program(program, self.engine, samples)
        return batch, samples, found

    def _results(
        self, batches: list[_Batch]
    ) -> Iterator[tuple[_Batch, Any, dict[str | None, Record]]]:
        # Ordinary calls of a generator may share one stream of random numbers, so they go in order.
        all_traced = all(batch.plan.sampler.program is not None for batch in batches)
        return in_threads(self._on_devices, batches, self.engine.threaded and all_traced)

    def _on_host(self, plan: _Plan, name: str, samples: PyTree, lanes: range) -> Record:
        way = plan.programs[name]
        assert isinstance(way, OnHost)
        return run_on_host(self.methods[name], way, samples, lanes)

    def _has_changed(self, plan: _Plan, name: str, samples: PyTree) -> bool:
        """Judge a method on the host. An output that never repeats, as a time, is no evidence."""
        lanes = range(min(CHECKED, plan.size))
        new = self._on_host(plan, name, samples, lanes)
        if not (changed := self.records.whole(plan.name, name).differences(new)):
            return False
        again = self._on_host(plan, name, samples, lanes).outputs
        repeated = {key for key, a in new.outputs.items() if np.array_equal(a, again.get(key, ()))}
        return not repeated or bool(changed - (set(new.outputs) - repeated))

    def verify(self, plans: list[_Plan]) -> None:
        """Python cannot tell whether a function has changed, so the first results are compared."""
        batches = [
            _Batch(plan, 0, [name for name in self.methods if self.records.count(plan.name, name)])
            for plan in plans
            if self.records.count(plan.name, _SAMPLES)
        ]
        for (plan, _, names), samples, found in self._results(batches):
            for name in (_SAMPLES, *names):
                if name is None or name in found:
                    has_changed = bool(self.records.whole(plan.name, name).differences(found[name]))
                else:
                    has_changed = self._has_changed(plan, name, samples)
                if has_changed:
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
                    record = self._on_host(plan, name, samples, range(first - start, count))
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
    with unless_refused(progress):
        plans = [runner.plan(cell, batch_size, replicates) for cell in cells]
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
