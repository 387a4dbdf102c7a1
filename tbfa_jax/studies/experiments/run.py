"""Run every method on every sample of every cell.

A generator or a method runs as a compiled program if that gives what ordinary calls of it give.
Otherwise it runs "on the host": Python calls it for each replicate. There are three steps. `plan`
decides that for each cell, `verify` compares a checkpoint with the functions at hand, and
`complete` runs the replicates that are still to do.
"""

import collections
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from tbfa_jax.data.messages import warn
from tbfa_jax.replicates.checkpoint import CHECKED, trees_begin_alike
from tbfa_jax.replicates.runner import Engine, run_batches, warn_if_identical
from tbfa_jax.runtime.closures import Closure
from tbfa_jax.runtime.programs import interpreting
from tbfa_jax.runtime.progress import unless_refused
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


class _CellPlan(NamedTuple):
    """How one cell runs."""

    name: str
    sampler: Sampler
    programs: dict[str, Closure | OnHost]  # by the name of the method
    size: int  # replicates in a batch


class _Batch(NamedTuple):
    """The replicates of a cell from `start` on, and the methods that must run on them."""

    plan: _CellPlan
    start: int
    methods: list[str]


class _BatchResults(NamedTuple):
    """A batch's samples, with the records of their signatures and of the compiled methods."""

    batch: _Batch
    samples: PyTree
    records: dict[str | None, Record]


class ExperimentRun:
    """The generator and the methods of one call of `experiment`, and their results so far."""

    def __init__(
        self,
        key: Array,
        generate: Callable[..., PyTree],
        methods: Mapping[str, Method],
        engine: Engine,
        records: Records,
    ) -> None:
        self.key, self.generate, self.methods = key, generate, methods
        self.engine, self.records = engine, records
        self.programs: dict[Hashable, dict[str, Closure | OnHost]] = {}  # for each type of sample
        # Whether a program gives what ordinary calls give. That is asked once for each function
        # and outline, which is its list of operations, and not again for each shape.
        self.is_faithful: dict[tuple[str | None, tuple[str, ...]], bool] = {}

    def _checked_sampler(self, sampler: Sampler, size: int) -> Sampler:
        """Return the sampler, without its program if ordinary calls give other samples."""
        if sampler.program is None:
            return sampler
        identity = _SAMPLES, sampler.program.outline
        if identity not in self.is_faithful:
            with interpreting():
                ordinary = [sampler.ordinary(number) for number in range(min(CHECKED, size))]
            samples, _ = sampler.batch(0, size)
            self.is_faithful[identity] = trees_begin_alike(samples, ordinary)
        return sampler if self.is_faithful[identity] else sampler._replace(program=None)

    def _checked_program(
        self, name: str, program: Closure | OnHost, samples: PyTree
    ) -> Closure | OnHost:
        """Return a method's program, or send it to the host if ordinary calls differ from it."""
        if isinstance(program, OnHost):
            return program
        identity = name, program.outline
        if identity not in self.is_faithful:
            traced = run_program(program, self.engine, samples)
            method = self.methods[name]
            self.is_faithful[identity] = keeps_to_ordinary_calls(method, traced, samples)
        return program if self.is_faithful[identity] else OnHost.WITH_JAX

    def _make_programs(
        self, sampler: Sampler, sample_type: PyTree, size: int
    ) -> dict[str, Closure | OnHost]:
        """Return the way in which each method runs on samples of this type."""
        traced = {
            name: as_program(method, self.engine, sample_type)
            for name, method in self.methods.items()
        }
        if any(isinstance(program, OnHost) for program in traced.values()):
            separate_programs()  # this empties JAX's caches, so it comes before any compiling
        samples, _ = sampler.batch(0, size)
        programs = {
            name: self._checked_program(name, program, samples) for name, program in traced.items()
        }
        if OnHost.WITH_JAX in programs.values():
            separate_programs()
        return programs

    def plan(self, cell: Cell, batch_size: int | None, replicates: int) -> _CellPlan:
        """Decide how the generator and each method run in a cell, and in what batches."""

        def size_for(sample_type: PyTree) -> int:
            return self.engine.size(batch_size, replicates, count_values(sample_type))

        sampler = Sampler(self.generate, cell, self.key, self.engine).traced()
        sampler = self._checked_sampler(sampler, size_for(sampler.sample_type()))
        sample_type = sampler.sample_type()  # ordinary calls may give another type
        size = size_for(sample_type)
        leaves, structure = jax.tree.flatten(sample_type)
        type_key = (structure, *leaves)
        if type_key not in self.programs:
            self.programs[type_key] = self._make_programs(sampler, sample_type, size)
        return _CellPlan(cell.name, sampler, self.programs[type_key], size)

    def _on_devices(self, batch: _Batch) -> _BatchResults:
        """Draw a batch's samples, and run the compiled methods on them."""
        plan = batch.plan
        samples, signatures = plan.sampler.batch(batch.start, plan.size)
        records: dict[str | None, Record] = {
            _SAMPLES: Record({"signature": signatures}, np.full(plan.size, ""))
        }
        for name in batch.methods:
            if isinstance(program := plan.programs[name], Closure):
                records[name] = run_program(program, self.engine, samples)
        return _BatchResults(batch, samples, records)

    def _on_host(self, plan: _CellPlan, name: str, samples: PyTree, lanes: range) -> Record:
        """Call a method that has no program on these samples of a batch."""
        way = plan.programs[name]
        assert isinstance(way, OnHost)
        return run_on_host(self.methods[name], way, samples, lanes)

    def _may_use_threads(self, batches: list[_Batch]) -> bool:
        # Ordinary calls of a generator may share one stream of random numbers, so they go in order.
        all_traced = all(batch.plan.sampler.program is not None for batch in batches)
        return self.engine.threaded and all_traced

    def _has_changed_on_host(self, plan: _CellPlan, name: str, samples: PyTree) -> bool:
        """Return whether a method on the host gives other results than those that are stored.

        An output that never repeats, such as a time, is no evidence, unless no output repeats.
        """
        lanes = range(min(CHECKED, plan.size))
        new = self._on_host(plan, name, samples, lanes)
        changed = self.records.whole(plan.name, name).differences(new)
        if not changed:
            return False
        again = self._on_host(plan, name, samples, lanes).outputs
        erratic = {
            output
            for output, values in new.outputs.items()
            if not np.array_equal(values, again.get(output, ()))
        }
        return erratic == set(new.outputs) or bool(changed - erratic)

    def verify(self, plans: list[_CellPlan]) -> None:
        """Raise unless the first batch of each cell repeats what the checkpoint holds."""
        records = self.records
        if records.file is None:
            return
        batches = [
            _Batch(plan, 0, [name for name in self.methods if records.count(plan.name, name)])
            for plan in plans
            if records.count(plan.name, _SAMPLES)
        ]
        results = in_threads(self._on_devices, batches, self._may_use_threads(batches))
        for (plan, _, methods), samples, computed in results:
            for name in (_SAMPLES, *methods):
                if name is None or name in computed:
                    has_changed = bool(records.whole(plan.name, name).differences(computed[name]))
                else:
                    has_changed = self._has_changed_on_host(plan, name, samples)
                if has_changed:
                    what = "its generator" if name is _SAMPLES else f"the method {name!r}"
                    raise records.file.foreign(f"{what} gave other results in the cell {plan.name}")

    def _remaining_batches(self, plan: _CellPlan, replicates: int) -> Iterator[_Batch]:
        """Yield the batches of a cell that some method has not finished."""
        done = {name: self.records.count(plan.name, name) for name in self.methods}
        for start in range(min(done.values()), replicates, plan.size):
            end = min(start + plan.size, replicates)
            yield _Batch(plan, start, [name for name in done if done[name] < end])

    def complete(self, plans: list[_CellPlan], replicates: int, show_progress: bool | None) -> None:
        """Run whatever the records lack of so many replicates in each cell."""
        records = self.records

        def count_wanted(batch: _Batch) -> int:
            """Return the replicates that count: a cell's last batch may run more."""
            return min(batch.plan.size, replicates - batch.start)

        def keep(results: _BatchResults) -> int:
            plan, start, methods = results.batch
            count = count_wanted(results.batch)
            for name, record in results.records.items():
                records.add(plan.name, name, start, record.part(slice(count)))
            # A user's function may not be safe in threads, so those on the host are called here.
            for method in methods:
                if method not in results.records:
                    done = records.count(plan.name, method)
                    lanes = range(done - start, count)
                    record = self._on_host(plan, method, results.samples, lanes)
                    records.add(plan.name, method, done, record)
            return count

        batches = [batch for plan in plans for batch in self._remaining_batches(plan, replicates)]
        total = len(plans) * replicates
        run_batches(
            batches,
            self._on_devices,
            keep,
            records.write,
            threaded=self._may_use_threads(batches),
            done=total - sum(map(count_wanted, batches)),
            total=total,
            show_progress=show_progress,
        )


def _warn_of_failures(methods: Mapping[str, Method], by_cell: list[list[Record]]) -> None:
    by_method = zip(*by_cell, strict=True)
    for name, records in zip(methods, by_method, strict=True):
        causes = np.concatenate([record.failures for record in records])
        if failed := collections.Counter(causes[causes != ""].tolist()):
            commonest, _ = failed.most_common(1)[0]
            warn(
                f"The method {name!r} failed in {failed.total()} of {len(causes)} replicates, most "
                f"often with {commonest.rstrip('.')}. Summaries leave them out."
            )


def run_cells(
    run: ExperimentRun,
    cells: list[Cell],
    replicates: int,
    batch_size: int | None,
    progress: bool | None,
) -> list[list[Record]]:
    """Run the experiment. Return a list for each cell, with the record of each method."""
    with unless_refused(progress):
        plans = [run.plan(cell, batch_size, replicates) for cell in cells]
        run.verify(plans)
        run.complete(plans, replicates, progress)
    for plan in plans:
        warn_if_identical(run.records.whole(plan.name, _SAMPLES).outputs["signature"])
    by_cell = [
        [run.records.whole(plan.name, name).part(slice(replicates)) for name in run.methods]
        for plan in plans
    ]
    _warn_of_failures(run.methods, by_cell)
    return by_cell
