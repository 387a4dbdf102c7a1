"""`experiment`, which crosses a design with methods, and its result."""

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
from tbfa_jax.runtime.trees import PyTree, is_concrete
from tbfa_jax.studies.experiments.design import Conditions, as_cells, is_data
from tbfa_jax.studies.experiments.methods import Method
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
from tbfa_jax.studies.experiments.run import ExperimentRun, run_cells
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
        methods: The names of the methods.
        replicates: The number of replicates in each cell.
    """

    cells: tuple[dict[str, Any], ...]
    methods: tuple[str, ...]
    replicates: int
    _records: tuple[tuple[Record, ...], ...]  # by cell, and then by method
    _values: tuple[dict[str, Any], ...] | None = None  # the conditions as the generator got them

    def _all_records(self) -> list[Record]:
        return [record for of_cell in self._records for record in of_cell]

    def _conditions(self) -> Sequence[Conditions]:
        """Return each cell's conditions as the generator got them. Old files have only labels."""
        return self._values or self.cells

    def __repr__(self) -> str:
        failed = sum(np.count_nonzero(record.failures) for record in self._all_records())
        return for_console(
            f"Experiment({len(self.cells)} cells × {len(self.methods)} methods × "
            f"{self.replicates} replicates; {failed} failed)"
        )

    def outputs(self, method: str, **conditions: object) -> dict[str, np.ndarray]:
        """Return a method's outputs in the one cell with these conditions, as (replicates, ...)."""
        check_choice(method, "method", self.methods)
        wanted = {  # as the cells are labelled
            name: str(value) if isinstance(value, tuple | None) else value
            for name, value in conditions.items()
        }
        matches = [k for k, cell in enumerate(self.cells) if wanted.items() <= cell.items()]
        if len(matches) != 1:
            raise ValueError(f"{len(matches)} cells have the conditions {conditions}; name one.")
        return jax.tree.map(np.copy, self._records[matches[0]][self.methods.index(method)].outputs)

    def to_frame(self) -> Any:
        """Return a frame with a line for each cell, `method` and `replicate`.

        There is a column for each condition and each scalar output, and `failure` has the cause or
        is empty. An output that is named like another column gets the suffix " output". This
        needs the `io` extra.
        """
        return as_frame(replicate_table(self.cells, self.methods, self._records))

    def _portable(self) -> "Experiment":
        """Return a copy for a file, with a name for each condition that is a function or object."""
        portable = tuple(
            {name: value if is_data(value) else labels[name] for name, value in conditions.items()}
            for labels, conditions in zip(self.cells, self._conditions(), strict=True)
        )
        return dataclasses.replace(self, _values=portable)

    def __getstate__(self) -> dict[str, object]:
        return vars(self._portable())

    def _roles(self, truth: object, separate: Collection[str] | str) -> Roles:
        """Check the user's `truth` and `separate`. A bare truth is that of the only estimate."""
        records = self._all_records()
        outputs = dict.fromkeys(name for record in records for name in record.outputs)
        separate = [separate] if isinstance(separate, str) else separate
        for name in separate:
            check_choice(name, "A name in separate", outputs)
        without_truth = Roles({}, separate)
        if truth is None:
            return without_truth
        if isinstance(truth, Mapping):
            for name in truth:
                check_choice(name, "A key of truth", outputs)
            return Roles(truth, separate)
        names = {name for record in records for name in main_outputs(record, without_truth)}
        if len(names) != 1:
            raise ValueError(f"truth must map outputs to their true values: {sorted(names)}.")
        return Roles(dict.fromkeys(names, truth), separate)

    def _rows(
        self, roles: Roles, level: float, alpha: float, baseline: str | None = None
    ) -> list[Row]:
        """Check the user's options, and return the lines of all the summary's tables."""
        check_number(level, "level", 0, 1)
        check_number(alpha, "alpha", 0, 1)
        baseline = baseline or self.methods[0]
        check_choice(baseline, "baseline", self.methods)
        cells = self._conditions()
        return performance(cells, self.methods, self._records, roles, level, alpha, baseline)

    def summary(
        self,
        truth: object = None,
        *,
        level: float = 0.95,
        alpha: float = 0.05,
        baseline: str | None = None,
        separate: Collection[str] = (),
    ) -> Summary:
        """Return how each method did in each cell, with Monte Carlo errors. Failures are left out.

        Its `to_frames` has "estimates" (mean, median, bias, empirical and model error, RMSE,
        coverage and width), "tests", "choices", "differences" and "failures".

        Args:
            truth: Maps an output to its true value: a number or an array, the name of a condition
                or of another output, or a function of the conditions, as the generator got them.
            level: The confidence level, where a method gives a standard error and no limits.
            alpha: The significance level of the tests.
            baseline: The method that the others are compared with. The default is the first.
            separate: Outputs that stand alone although their names pair them, as "forecast_error"
                may. A note lists the pairs. An output with a negative value is no standard error.
        """
        roles = self._roles(truth, separate)
        rows = self._rows(roles, level, alpha, baseline)
        pairs = describe_pairs(self._all_records(), roles)
        return summarise_experiment(
            self.cells, len(self.methods), self.replicates, rows, pairs, level, alpha
        )

    def _estimated(self, row: Row, roles: Roles) -> Estimated:
        """Return the replicates behind a row, whose output may be an entry such as "mean[0,1]"."""
        record = self._records[row.cell][self.methods.index(row.method)]
        name = row.output if row.output in record.outputs else row.output.rpartition("[")[0]
        whole = estimated_of(record, name, self._conditions()[row.cell], roles)
        return dict(entries(name, whole))[row.output]

    def table(
        self,
        measures: str | Sequence[str],
        truth: object = None,
        *,
        columns: str = "method",
        outputs: Collection[str] | None = None,
        null: Conditions | None = None,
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
        roles = self._roles(truth, separate)
        rows = self._rows(roles, level, alpha)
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
        truth: object = None,
        over: str | None = None,
        level: float = 0.95,
        alpha: float = 0.05,
        figure: Any = None,
        separate: Collection[str] = (),
    ) -> Any:
        """Draw a measure over the design, ± 1.96 Monte Carlo errors. It needs the `plot` extra.

        Args:
            output: The output to show. The default is the first.
            measure: A column of the summary. The default is "RMSE" if the truth is known, or else
                "mean"; for a test it is "rejection", which draws the power curve. "zip" draws every
                interval, ranked by its distance from the truth.
            truth: This, `level`, `alpha` and `separate` are as in `summary`.
            over: The condition along the axis. The default is the one with the most values.
            figure: A figure of matplotlib to draw on.
        """
        roles = self._roles(truth, separate)
        rows = [
            row for row in self._rows(roles, level, alpha) if row.table in ("estimates", "tests")
        ]
        if not rows:
            raise ValueError("There is no estimate or test to plot.")
        output = output or rows[0].output
        check_choice(output, "output", dict.fromkeys(row.output for row in rows))
        rows = [row for row in rows if row.output == output]
        known = [
            name
            for name in rows[0].measures
            if any(np.isfinite(row.measures[name].value) for row in rows)
        ]
        measure = measure or ("RMSE" if "RMSE" in known else next(iter(rows[0].measures)))
        choices = [*known, "zip"] if "coverage" in known else known
        check_choice(
            measure, "With what is known of the truth and the standard errors, measure", choices
        )
        if measure == "zip":
            return self._zip_plots(rows, roles, level, figure)

        def count_levels(condition: str) -> int:
            return len({cell[condition] for cell in self.cells})

        over = over or max(self.cells[0], key=count_levels, default=None)
        if over is not None:
            check_choice(over, "over", self.cells[0])
        nominal = {"bias": 0, "coverage": level, "rejection": alpha}.get(measure)
        from tbfa_jax.plot.experiments import measure_over

        return measure_over(self.cells, rows, measure, over, nominal, figure)

    def _zip_plots(self, rows: list[Row], roles: Roles, level: float, figure: Any) -> Any:
        """Draw a panel of intervals for each cell and method that has them."""
        panels = [
            (self.cells[row.cell], row.method, self._estimated(row, roles))
            for row in rows
            if np.isfinite(row.measures["coverage"].value)
        ]
        n_methods = len({method for _, method, _ in panels})
        columns = n_methods if n_methods > 1 else 4
        from tbfa_jax.plot.experiments import zip_plots

        return zip_plots(panels, rows[0].output, level, columns, figure)

    def export(self, path: Location, truth: object = None, **options: Any) -> list[Path]:
        """Write the results in the format of the suffix, and return the files that were written.

        Args:
            path: "name.tex" for the summary's tables, or "name.html" for those with figures.
                "name.csv" gets `to_frame`, with the tables beside it as "name-estimates.csv" and so
                on; "name.xlsx" gets them all as sheets.
            truth: This and the other options are those of `summary`.
        """
        summary = self.summary(truth, **options)
        replicates = replicate_table(self.cells, self.methods, self._records)
        tables = {"replicates": replicates} | tables_of(summary)
        options.pop("baseline", None)  # `plot` takes the other options

        def pictures() -> list[Picture]:
            from tbfa_jax.plot.pictures import drawn

            outputs = dict.fromkeys(
                name for kind in ("estimates", "tests") for name in tables[kind].columns["output"]
            )
            caption = "The bars reach 1.96 Monte Carlo standard errors to either side."
            return [
                drawn(name, caption, functools.partial(self.plot, name, truth=truth, **options))
                for name in list(outputs)[:_MOST_FIGURES]
            ]

        return write_tables(path, summary, tables, pictures, main="replicates")


def experiment(
    key: Array | int,
    design: object,
    generate: Callable[..., PyTree],
    methods: Mapping[str, Method],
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
        >>> study = tbfa.experiment(jax.random.key(0), {"nu": [1.0, 30.0]}, generate, methods, 20)
        >>> table = study.summary(params.mean[0, 0]).to_frames()["estimates"]
        >>> table.loc[table.groupby("nu")["RMSE"].idxmin(), "method"].tolist()
        ['median', 'mean']
    """
    if not is_concrete(key):
        raise ValueError("An experiment cannot run under jit or vmap.")
    if (
        not isinstance(methods, Mapping)
        or not methods
        or not all(isinstance(name, str) and callable(method) for name, method in methods.items())
    ):
        raise ValueError("methods must map names to functions of a sample.")
    root: Array = as_key(key)
    cells, replicates = as_cells(design), check_count(replicates, "replicates")
    records = Records(checkpoint, np.asarray(jax.random.key_data(root)).tolist())
    run = ExperimentRun(root, generate, methods, make_engine(mesh, root), records)
    with one_blas_thread():
        by_cell = run_cells(run, cells, replicates, batch_size, progress)
    values, labels = zip(*cells, strict=True)
    return Experiment(labels, tuple(methods), replicates, tuple(map(tuple, by_cell)), values)
