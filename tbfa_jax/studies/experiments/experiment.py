"""`experiment`, and its result."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from tbfa_jax.data.inputs import as_key, check_choice, check_count, check_number
from tbfa_jax.pickling import stored
from tbfa_jax.replicates.runner import make_engine
from tbfa_jax.report.characters import for_console
from tbfa_jax.report.export import write_tables
from tbfa_jax.report.page import Picture
from tbfa_jax.report.spreadsheets import as_frame
from tbfa_jax.report.summary import Summary, tables_of
from tbfa_jax.runtime.files import Location
from tbfa_jax.runtime.threads import one_blas_thread
from tbfa_jax.runtime.trees import is_concrete
from tbfa_jax.studies.experiments.design import as_cells, is_data
from tbfa_jax.studies.experiments.performance import (
    Roles,
    Row,
    describe_pairs,
    entries,
    estimated_of,
    main_outputs,
    performance,
    with_adjusted_power,
)
from tbfa_jax.studies.experiments.records import Record, Records
from tbfa_jax.studies.experiments.run import Runner, run_cells
from tbfa_jax.studies.experiments.tables import (
    PublishedTable,
    publish,
    replicate_table,
    summarise_experiment,
)
from tbfa_jax.studies.measures import Estimated

_MOST_FIGURES = 8  # in a report


@stored
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Experiment:
    """The result of `experiment`: every output of every replicate, in NumPy arrays.

    Outputs go together by their names. "nu" has the standard error "nu_error" or "nu_se", the
    limits "nu_low" and "nu_high", and the truth "nu_truth". A name that ends in "pvalue" is a test.

    Attributes:
        cells: The conditions of each cell.
        methods: Their names.
        replicates: The number in each cell.
    """

    cells: tuple[dict[str, Any], ...]
    methods: tuple[str, ...]
    replicates: int
    _records: tuple[tuple[Record, ...], ...]
    _values: tuple[dict[str, Any], ...] | None = None  # the conditions as the generator got them

    def __repr__(self) -> str:
        failed = sum(np.count_nonzero(record.failures) for own in self._records for record in own)
        return for_console(
            f"Experiment({len(self.cells)} cells × {len(self.methods)} methods × "
            f"{self.replicates} replicates; {failed} failed)"
        )

    def outputs(self, method: str, **conditions: Any) -> dict[str, np.ndarray]:
        """All outputs of a method in the one cell with these conditions, each (replicates, ...)."""
        check_choice(method, "method", self.methods)
        wanted = {
            name: str(v) if isinstance(v, tuple | None) else v for name, v in conditions.items()
        }
        found = [k for k, cell in enumerate(self.cells) if wanted.items() <= cell.items()]
        if len(found) != 1:
            raise ValueError(f"{len(found)} cells have the conditions {conditions}; name one.")
        return jax.tree.map(np.copy, self._records[found[0]][self.methods.index(method)].outputs)

    def to_frame(self) -> Any:
        """A line for each cell, `method` and `replicate`. It needs the `io` extra.

        There is a column for each condition and each scalar output, and `failure` has the cause or
        is empty. An output that is named like another column gets the suffix " output".
        """
        return as_frame(replicate_table(self.cells, self.methods, self._records))

    def _portable(self) -> "Experiment":
        """Return a copy for a file, with a name for each condition that is a function or object."""
        pairs = zip(self.cells, self._values or self.cells, strict=True)
        values = tuple(
            {name: value if is_data(value) else labels[name] for name, value in given.items()}
            for labels, given in pairs
        )
        return dataclasses.replace(self, _values=values)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self._portable())

    def _roles(self, truth: Any, separate: Collection[str] | str) -> Roles:
        records = [record for of_cell in self._records for record in of_cell]
        outputs = dict.fromkeys(name for record in records for name in record.outputs)
        separate = [separate] if isinstance(separate, str) else separate
        for name in separate:
            check_choice(name, "A name in separate", outputs)
        if truth is not None and not isinstance(truth, Mapping):
            names = {
                name for record in records for name in main_outputs(record, Roles({}, separate))
            }
            if len(names) != 1:
                raise ValueError(f"truth must map outputs to their true values: {sorted(names)}.")
            truth = dict.fromkeys(names, truth)
        for name in truth or ():
            check_choice(name, "A key of truth", outputs)
        return Roles(truth or {}, separate)

    def _rows(
        self, roles: Roles, level: float, alpha: float, baseline: str | None = None
    ) -> list[Row]:
        check_number(level, "level", 0, 1)
        check_number(alpha, "alpha", 0, 1)
        check_choice(baseline := baseline or self.methods[0], "baseline", self.methods)
        cells = self._values or self.cells
        return performance(cells, self.methods, self._records, roles, level, alpha, baseline)

    def summary(
        self,
        truth: Any = None,
        *,
        level: float = 0.95,
        alpha: float = 0.05,
        baseline: str | None = None,
        separate: Collection[str] = (),
    ) -> Summary:
        """How each method did in each cell, with Monte Carlo errors. Failures are left out.

        Its `to_frames` has "estimates" (mean, median, bias, empirical and model error, RMSE,
        coverage and width), "tests", "choices", "differences" and "failures".

        Args:
            truth: Maps an output to its true value: a number or an array, the name of a condition
                or of another output, or a function of the conditions, as the generator got them.
            level: That of the intervals, where a method gives an error and no limits.
            alpha: That of the tests.
            baseline: The method that the others are compared with. The default is the first.
            separate: Outputs that stand alone although their names pair them, as "forecast_error"
                may. A note lists the pairs. An output with a negative value is no standard error.
        """
        rows = self._rows(roles := self._roles(truth, separate), level, alpha, baseline)
        pairs = describe_pairs((record for of_cell in self._records for record in of_cell), roles)
        sizes = len(self.methods), self.replicates
        return summarise_experiment(self.cells, *sizes, rows, pairs, level, alpha)

    def _estimated(self, row: Row, roles: Roles) -> Estimated:
        record = self._records[row.cell][self.methods.index(row.method)]
        name = row.output if row.output in record.outputs else row.output.rpartition("[")[0]
        whole = estimated_of(record, name, (self._values or self.cells)[row.cell], roles)
        return dict(entries(name, whole))[row.output]

    def table(
        self,
        measures: str | Sequence[str],
        truth: Any = None,
        *,
        columns: str = "method",
        outputs: Collection[str] | None = None,
        null: Mapping[str, Any] | None = None,
        level: float = 0.95,
        alpha: float = 0.05,
        separate: Collection[str] = (),
    ) -> PublishedTable:
        """Return one table of chosen measures, each rounded to its Monte Carlo error's first digit.

        Args:
            measures: Of "mean", "median", "bias", "empirical error", "model error", "RMSE",
                "coverage" and the intervals' "width"; for tests, "rejection" and "adjusted power".
            truth: This, `level`, `alpha` and `separate` are as in `summary`.
            columns: What stands side by side: "method", "output" or a condition.
            outputs: Those to show. The default is all that have one of the measures.
            null: For the power at the true size alpha, the conditions under which the null holds,
                such as `{"shift": 0}`. Each cell is set against the one with its other conditions.

        Example:
            >>> methods = {"mean": jnp.mean, "median": jnp.median}
            >>> draw = lambda key, n: jax.random.normal(key, (n,))
            >>> table = tbfa.experiment(0, {"n": [9, 25]}, draw, methods, 100).table("RMSE", 0.0)
            >>> list(table.to_frame())[:3]
            ['n', 'mean', 'mean Monte Carlo error']
        """
        measures = [measures] if isinstance(measures, str) else list(measures)
        rows = self._rows(roles := self._roles(truth, separate), level, alpha)
        if "adjusted power" in measures:
            if not null:
                raise ValueError(
                    "adjusted power needs the null's conditions, as in null={'shift': 0}."
                )
            rows = with_adjusted_power(
                rows, self.cells, lambda row: self._estimated(row, roles).values, null, alpha
            )
        chosen = [outputs] if isinstance(outputs, str) else outputs
        return publish(self.cells, rows, measures, columns, chosen, self.replicates)

    def plot(
        self,
        output: str | None = None,
        measure: str | None = None,
        *,
        truth: Any = None,
        over: str | None = None,
        level: float = 0.95,
        alpha: float = 0.05,
        figure: Any = None,
        separate: Collection[str] = (),
    ) -> Any:
        """A measure over the design, ± 1.96 Monte Carlo errors. It needs the `plot` extra.

        Args:
            output: The default is the first.
            measure: A column of the summary. The default is "RMSE" if the truth is known, or else
                "mean"; for a test it is "rejection", which draws the power curve. "zip" draws every
                interval, ranked by its distance from the truth.
            truth: This, `level`, `alpha` and `separate` are as in `summary`.
            over: The condition along the axis. The default is the one with the most values.
            figure: One to draw on.
        """
        roles = self._roles(truth, separate)
        rows = [
            row for row in self._rows(roles, level, alpha) if row.table in ("estimates", "tests")
        ]
        if not rows:
            raise ValueError("There is no estimate or test to plot.")
        check_choice(
            output := output or rows[0].output, "output", dict.fromkeys(row.output for row in rows)
        )
        rows = [row for row in rows if row.output == output]
        known = [
            name
            for name in rows[0].measures
            if any(np.isfinite(row.measures[name].value) for row in rows)
        ]
        measure = measure or ("RMSE" if "RMSE" in known else next(iter(rows[0].measures)))
        check_choice(
            measure,
            "With what is known of the truth and the errors, measure",
            [*known, *["zip"] * ("coverage" in known)],
        )
        if measure == "zip":
            return self._zip_plots(rows, roles, level, figure)
        over = over or max(
            self.cells[0], key=lambda name: len({cell[name] for cell in self.cells}), default=None
        )
        if over is not None:
            check_choice(over, "over", self.cells[0])
        nominal = {"bias": 0, "coverage": level, "rejection": alpha}.get(measure)
        from tbfa_jax.plot.experiments import measure_over

        return measure_over(self.cells, rows, measure, over, nominal, figure)

    def _zip_plots(self, rows: list[Row], roles: Roles, level: float, figure: Any) -> Any:
        found = [
            (self.cells[row.cell], row.method, self._estimated(row, roles))
            for row in rows
            if np.isfinite(row.measures["coverage"].value)
        ]
        columns = len({method for _, method, _ in found})
        from tbfa_jax.plot.experiments import zip_plots

        return zip_plots(found, rows[0].output, level, columns if columns > 1 else 4, figure)

    def export(self, path: Location, truth: Any = None, **options: Any) -> list[Path]:
        """Write the results in the format of the suffix, and return the files that were written.

        Args:
            path: "name.tex" for the summary's tables, or "name.html" for those with figures.
                "name.csv" gets `to_frame`, with the tables beside it as "name-estimates.csv" and so
                on; "name.xlsx" gets them all as sheets.
            truth: This and the other options are those of `summary`.
        """
        summary = self.summary(truth, **options)
        tables = {
            "replicates": replicate_table(self.cells, self.methods, self._records)
        } | tables_of(summary)
        options.pop("baseline", None)

        def pictures() -> list[Picture]:
            from tbfa_jax.plot.pictures import drawn

            outputs = dict.fromkeys(
                name for own in ("estimates", "tests") for name in tables[own].columns["output"]
            )
            caption = "The bars reach 1.96 Monte Carlo errors to either side."
            return [
                drawn(name, caption, functools.partial(self.plot, name, truth=truth, **options))
                for name in list(outputs)[:_MOST_FIGURES]
            ]

        return write_tables(path, summary, tables, pictures, main="replicates")


def experiment(
    key: Array | int,
    design: Any,
    generate: Callable[..., Any],
    methods: Mapping[str, Callable[[Any], Any]],
    replicates: int,
    *,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    checkpoint: Location | None = None,
    progress: bool | None = None,
) -> Experiment:
    """Run every method on the samples of every cell of a design.

    In each cell, replicate i is `generate(jax.random.fold_in(key, i), **cell)`, whatever the
    batches, the devices and the other cells. A method compiles once for each shape of sample. Only
    outputs are kept. A generator or method whose program does not give what an ordinary call gives
    is called for each replicate. So is one that JAX cannot trace, and it gets NumPy arrays.

    Args:
        key: The random key, or a seed.
        design: Maps each condition to its values, which are crossed; or lists the cells. Floats are
            traced, and other values static. Values that a table cannot show come as a mapping from
            their names.
        generate: A function that gives a sample: any pytree of arrays.
        methods: Maps names to functions of a sample, which give a mapping of named arrays. A
            replicate fails if the method raises, gives only NaN, or makes a fit that does not
            converge; an output named "status", 0 for success, takes the place of the fits' own.
        replicates: How many in each cell.
        batch_size: Replicates per compiled call, which sets the memory.
        mesh: Devices to spread each batch over. Every process gets the whole result.
        checkpoint: A file that keeps the outputs. A later call goes on from it, with any further
            replicates, cells and methods.
        progress: Whether to report on standard error. The default does so after five seconds.

    Example:
        >>> def generate(key, nu):
        ...     return tbfa.sample(key, params._replace(nu=nu), 200)[:, 0, 0]
        >>> methods = {"mean": jnp.mean, "median": jnp.median}
        >>> found = tbfa.experiment(jax.random.key(0), {"nu": [1.0, 30.0]}, generate, methods, 20)
        >>> table = found.summary(params.mean[0, 0]).to_frames()["estimates"]
        >>> table.loc[table.groupby("nu")["RMSE"].idxmin(), "method"].tolist()
        ['median', 'mean']
    """
    if not is_concrete(key):
        raise ValueError("An experiment cannot run under jit or vmap.")
    if (
        not isinstance(methods, Mapping)
        or not methods
        or not all(isinstance(name, str) and callable(own) for name, own in methods.items())
    ):
        raise ValueError("methods must map names to functions of a sample.")
    root: Array = as_key(key)
    cells, replicates = as_cells(design), check_count(replicates, "replicates")
    records = Records(checkpoint, np.asarray(jax.random.key_data(root)).tolist())
    runner = Runner(root, generate, methods, make_engine(mesh, root), records)
    with one_blas_thread():
        found = run_cells(runner, cells, replicates, batch_size, progress)
    values, labels = zip(*cells, strict=True)
    return Experiment(labels, tuple(methods), replicates, tuple(map(tuple, found)), values)
