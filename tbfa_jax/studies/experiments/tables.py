"""The tables of an experiment.

`replicate_table` has every output, and `summarise_experiment` every measure. `publish` makes one
table of chosen measures side by side, rounded as a paper would.
"""

import dataclasses
import math
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tbfa_jax.data.inputs import check_choice
from tbfa_jax.pickling import stored
from tbfa_jax.report.export import write_tables
from tbfa_jax.report.spreadsheets import as_frame
from tbfa_jax.report.summary import Summary
from tbfa_jax.report.table import MONTE_CARLO_ERROR, Formatted, Table
from tbfa_jax.runtime.files import Location
from tbfa_jax.studies.experiments.design import RESERVED, Conditions, Label
from tbfa_jax.studies.experiments.performance import Row
from tbfa_jax.studies.experiments.records import Record
from tbfa_jax.studies.measures import Measure

Cells = Sequence[Conditions]
# The heading of the column that shows `Row.detail`, in the tables that have one.
_DETAILS = {"choices": "choice", "failures": "cause", "differences": "against"}
_UNKNOWN = Measure(np.nan, np.nan)


def _shown(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _condition_columns(cells: Cells, numbers: Iterable[int]) -> dict[str, Sequence[object]]:
    """Return a column for each condition, with a line for each of these numbers of cells."""
    lines = [cells[number] for number in numbers]
    return {name: Formatted((cell[name] for cell in lines), _shown) for name in cells[0]}


def _output_column(record: Record, name: str) -> list[object]:
    """Return a scalar output for each replicate, with NaN where there is none."""
    values = record.outputs.get(name)
    if values is None or values.ndim > 1:
        return [np.nan] * len(record.failures)
    if values.dtype.kind == "f" or name == "status":
        return values.tolist()
    # A whole number or a word cannot say that a failed replicate gave none.
    pairs = zip(values.tolist(), record.failures, strict=True)
    return [np.nan if failure else value for value, failure in pairs]


def replicate_table(
    cells: Cells, methods: Sequence[str], records: Sequence[Sequence[Record]]
) -> Table:
    """Return a line for each cell, method and replicate, with every scalar output."""
    flat = [record for of_cell in records for record in of_cell]
    count = len(flat[0].failures)
    columns = _condition_columns(cells, np.repeat(np.arange(len(cells)), len(methods) * count))
    columns["method"] = np.tile(np.repeat(methods, count), len(cells)).tolist()
    columns["replicate"] = list(range(count)) * len(flat)
    scalars = dict.fromkeys(
        name for record in flat for name, values in record.outputs.items() if values.ndim == 1
    )
    for name in scalars:
        heading = f"{name} output" if name in (*cells[0], *RESERVED) else name
        columns[heading] = [value for record in flat for value in _output_column(record, name)]
    columns["failure"] = [cause for record in flat for cause in record.failures.tolist()]
    return Table("Replicates", (), columns)


def _summary_table(name: str, title: str, cells: Cells, rows: list[Row]) -> Table:
    """Return the summary's table of this name, in which each output's lines stand together."""
    rows = [row for row in rows if row.table == name]
    outputs = list(dict.fromkeys(row.output for row in rows))
    rows.sort(key=lambda row: outputs.index(row.output))
    results: dict[str, Sequence[object]] = {"method": [row.method for row in rows]}
    if name in _DETAILS:
        results[_DETAILS[name]] = [row.detail for row in rows]
    n_naming = len(results)  # these columns say which line it is, as do the keys below
    for measure in dict.fromkeys(measure for row in rows for measure in row.measures):
        values, errors = np.array([row.measures.get(measure, _UNKNOWN) for row in rows], float).T
        if not np.isnan(values).all():
            results[measure] = Formatted(values, ".3g")
            results[measure + MONTE_CARLO_ERROR] = Formatted(errors, ".2g")
    results["replicates"] = [row.n for row in rows]
    if any(0 < row.intervals < row.n for row in rows):
        results["intervals"] = [row.intervals for row in rows]
    keys: dict[str, Sequence[object]] = {}
    if name != "failures":
        keys["output"] = [row.output for row in rows]
    for condition, column in _condition_columns(cells, (row.cell for row in rows)).items():
        keys[f"{condition} condition" if condition in results else condition] = column
    return Table(title, (), keys | results, len(keys) + n_naming)


def summarise_experiment(
    cells: Cells,
    n_methods: int,
    replicates: int,
    rows: list[Row],
    pairs: Sequence[str],
    level: float,
    alpha: float,
) -> Summary:
    """Return `Experiment.summary`. The `pairs` say which outputs were taken to go together."""
    has_intervals = any(row.intervals for row in rows)
    coverage = f", with the coverage of {100 * level:g}% intervals" if has_intervals else ""
    titles = {
        "estimates": f"Estimates{coverage}",
        "tests": f"Tests at {100 * alpha:g}%",
        "choices": "Choices",
        "differences": "Paired differences",
        "failures": "Failures",
    }
    tables = {name: _summary_table(name, title, cells, rows) for name, title in titles.items()}
    notes = [
        "± gives the Monte Carlo error. All methods saw the same samples, and all cells used the "
        "same keys."
    ]
    if pairs:
        notes.append(f"By their names, {'; '.join(pairs)}. separate= names any that stand alone.")
    if tables["failures"].n_rows:
        notes.append(
            "Failed replicates are left out, which flatters a method that fails on hard samples."
        )
    if "intervals" in tables["estimates"].columns:
        notes.append("Some replicates gave no interval. The coverage is of those that did.")
    counts = ((len(cells), "cell"), (n_methods, "method"), (replicates, "replicate"))
    sizes = [f"{n} {word}" if n == 1 else f"{n} {word}s" for n, word in counts]
    title = "Experiment of " + " × ".join(sizes)
    return Summary(title, tuple(notes), tables)


@stored
@dataclasses.dataclass(frozen=True, repr=False)
class PublishedTable:
    """The result of `Experiment.table`. Print it, or show it in a notebook."""

    _table: Table
    notes: tuple[str, ...]

    def _summary(self) -> Summary:
        return Summary("Monte Carlo results", self.notes, {"table": self._table})

    def __repr__(self) -> str:
        return repr(self._summary())

    def _repr_html_(self) -> str:
        return self._summary().to_html()

    def to_latex(self) -> str:
        """Return the table for a document that loads booktabs and longtable."""
        return self._summary().to_latex("table")

    def to_frame(self) -> Any:
        """Return the table unrounded, with its Monte Carlo errors. It needs the `io` extra."""
        return as_frame(self._table)

    def export(self, path: Location) -> list[Path]:
        """Write the table as .tex, .html, .csv or .xlsx, and return the file that was written."""
        return write_tables(path, self._summary(), {"table": self._table}, main="table")


class _Figure(float):
    """A number that knows the Monte Carlo error by which it is rounded."""

    error: float

    def __new__(cls, value: float, error: float = math.nan) -> "_Figure":
        figure = super().__new__(cls, value)
        figure.error = error
        return figure


def _rounded(figure: _Figure) -> str:
    """Return the figure to the place of its Monte Carlo error's first digit, if it has one."""
    if not 0 < figure.error < math.inf or not math.isfinite(figure):
        return f"{figure:.3g}"
    one_digit = float(f"{figure.error:.0e}")  # so that 0.096 counts as 0.1
    decimals = -math.floor(math.log10(one_digit))
    value = round(float(figure), decimals) + 0.0  # the sum turns −0.0 into 0.0
    return f"{value:.{max(decimals, 0)}f}"


class _Entry(NamedTuple):
    """One number of a published table."""

    keys: dict[str, Label]  # what it is of: the output, each condition, and the method
    name: str  # of the measure
    measure: Measure
    n: int  # the replicates that it rests on


def _chosen_entries(
    cells: Cells, rows: list[Row], measures: Sequence[str], outputs: Collection[str] | None
) -> list[_Entry]:
    """Return every known value of these measures and outputs, or raise if one has none."""
    rows = [row for row in rows if row.table in ("estimates", "tests")]
    for output in outputs or ():
        check_choice(output, "An output", dict.fromkeys(row.output for row in rows))
    known = []
    for row in rows:
        if outputs is None or row.output in outputs:
            keys = {"output": row.output, **cells[row.cell], "method": row.method}
            for name, measure in row.measures.items():
                if not np.isnan(measure.value):
                    known.append(_Entry(keys, name, measure, row.intervals or row.n))
    for name in measures:
        what = "With what is known of the truth and the standard errors, a measure"
        check_choice(name, what, dict.fromkeys(entry.name for entry in known))
    return [entry for entry in known if entry.name in measures]


def _published_columns(
    entries: list[_Entry], measures: Sequence[str], line_keys: list[str], across: str
) -> dict[str, Formatted]:
    """Return a column for each of `line_keys`, then one for each measure and value of `across`."""

    def line_of(entry: _Entry) -> tuple[Label, ...]:
        return tuple(entry.keys[key] for key in line_keys)

    lines = list(dict.fromkeys(map(line_of, entries)))
    if line_keys[:1] == ["output"]:  # each output's lines stand together
        outputs = list(dict.fromkeys(entry.keys["output"] for entry in entries))
        lines.sort(key=lambda line: outputs.index(line[0]))
    columns = {
        key: Formatted((line[k] for line in lines), _shown) for k, key in enumerate(line_keys)
    }
    for name in measures:
        by_level: dict[Label, dict[tuple[Label, ...], Measure]] = {}
        for entry in entries:
            if entry.name == name:
                by_level.setdefault(entry.keys[across], {})[line_of(entry)] = entry.measure
        for level, by_line in by_level.items():
            is_condition = across not in ("method", "output")
            heading = f"{across} {_shown(level)}" if is_condition else str(level)
            if len(measures) > 1 or heading in columns:
                heading = f"{name}: {heading}"
            pairs = np.array([by_line.get(line, _UNKNOWN) for line in lines], float).tolist()
            values = (_Figure(value, error) for value, error in pairs)
            errors = (_Figure(error, error) for _, error in pairs)
            columns[heading] = Formatted(values, _rounded)
            columns[heading + MONTE_CARLO_ERROR] = Formatted(errors, _rounded)
    return columns


def publish(
    cells: Cells,
    rows: list[Row],
    measures: Sequence[str],
    across: str,
    outputs: Collection[str] | None,
    replicates: int,
) -> PublishedTable:
    """Return the table of `Experiment.table`.

    Each number has keys: its output, its conditions and its method. The values of the key `across`
    stand side by side. The other keys that vary name the lines, and the rest go into the title.
    """
    entries = _chosen_entries(cells, rows, measures, outputs)
    check_choice(across, "columns", ["method", "output", *cells[0]])
    line_keys, constants = [], []
    for key, value in entries[0].keys.items():
        if key == across:
            continue
        if len({entry.keys[key] for entry in entries}) > 1:
            line_keys.append(key)
        else:
            constants.append(f"{key} {_shown(value)}")
    title = f"{', '.join(measures)} over {replicates} replicates"
    if constants:
        title += f"; {', '.join(constants)}"
    notes = ["± gives the Monte Carlo error, and each figure is rounded to its first digit."]
    fewest = min(entry.n for entry in entries)
    if fewest < replicates:
        notes.append(f"Failed replicates are left out, so some figures rest on only {fewest}.")
    columns = _published_columns(entries, measures, line_keys, across)
    table = Table(title[0].upper() + title[1:], (), columns, len(line_keys))
    return PublishedTable(table, tuple(notes))
