"""The tables of an experiment.

One table of an experiment, with chosen measures side by side, rounded as a paper would.
"""

import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tbfa_jax.data.inputs import check_choice
from tbfa_jax.pickling import stored
from tbfa_jax.report.export import write_tables
from tbfa_jax.report.spreadsheets import as_frame
from tbfa_jax.report.summary import Summary
from tbfa_jax.report.table import MONTE_CARLO_ERROR, Formatted, Table
from tbfa_jax.runtime.files import Location
from tbfa_jax.studies.experiments.design import RESERVED
from tbfa_jax.studies.experiments.performance import Row
from tbfa_jax.studies.experiments.records import Record
from tbfa_jax.studies.measures import Measure

Cells = Sequence[Mapping[str, Any]]
_DETAILS = {"choices": "choice", "failures": "cause", "differences": "against"}


def _condition_columns(cells: Cells, numbers: Any) -> dict[str, Any]:
    def shown(value: Any) -> str:
        return f"{value:g}" if isinstance(value, float) else str(value)

    return {name: Formatted((cells[k][name] for k in numbers), shown) for name in cells[0]}


def replicate_table(
    cells: Cells, methods: Sequence[str], records: Sequence[Sequence[Record]]
) -> Table:
    """A line for each cell, method and replicate, with every scalar output."""
    flat, count = [record for own in records for record in own], len(records[0][0].failures)
    columns = _condition_columns(cells, np.repeat(np.arange(len(cells)), len(methods) * count))
    columns["method"] = np.tile(np.repeat(methods, count), len(cells)).tolist()
    columns["replicate"] = list(range(count)) * len(flat)

    def column(record: Record, name: str) -> list[Any]:
        values = record.outputs.get(name)
        if values is None or values.ndim > 1:
            return [np.nan] * count
        # A whole number cannot say that a replicate gave none.
        gave = (record.failures == "") | (values.dtype.kind == "f") | (name == "status")
        return [value if own else np.nan for value, own in zip(values.tolist(), gave, strict=True)]

    for name in dict.fromkeys(n for own in flat for n, a in own.outputs.items() if a.ndim == 1):
        heading = f"{name} output" if name in (*cells[0], *RESERVED) else name
        columns[heading] = [value for record in flat for value in column(record, name)]
    columns["failure"] = [cause for record in flat for cause in record.failures.tolist()]
    return Table("Replicates", (), columns)


def _table(name: str, title: str, cells: Cells, rows: list[Row]) -> Table:
    rows = [row for row in rows if row.table == name]
    outputs = list(dict.fromkeys(row.output for row in rows))
    rows.sort(key=lambda row: outputs.index(row.output))
    own: dict[str, Any] = {"method": [row.method for row in rows]}
    if name in _DETAILS:
        own[_DETAILS[name]] = [row.detail for row in rows]
    for measure in dict.fromkeys(measure for row in rows for measure in row.measures):
        values, errors = np.array(
            [row.measures.get(measure, (np.nan,) * 2) for row in rows], float
        ).T
        if not np.isnan(values).all():
            own |= {
                measure: Formatted(values, ".3g"),
                measure + MONTE_CARLO_ERROR: Formatted(errors, ".2g"),
            }
    own["replicates"] = [row.n for row in rows]
    if any(0 < row.intervals < row.n for row in rows):
        own["intervals"] = [row.intervals for row in rows]
    conditions = _condition_columns(cells, [row.cell for row in rows])
    columns = {} if name == "failures" else {"output": [row.output for row in rows]}
    columns |= {f"{key} condition" if key in own else key: a for key, a in conditions.items()}
    return Table(title, (), columns | own, len(columns) + 1 + (name in _DETAILS))


def summarise_experiment(
    cells: Cells,
    n_methods: int,
    replicates: int,
    rows: list[Row],
    pairs: Sequence[str],
    level: float,
    alpha: float,
) -> Summary:
    titles = {
        "estimates": f"Estimates, with the coverage of {100 * level:g}% intervals",
        "tests": f"Tests at {100 * alpha:g}%",
        "choices": "Choices",
        "differences": "Paired differences",
        "failures": "Failures",
    }
    tables = {name: _table(name, title, cells, rows) for name, title in titles.items()}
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
    title = "Experiment of " + " × ".join(f"{n} {word}{'s' * (n != 1)}" for n, word in counts)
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
        """Return it unrounded, with columns of Monte Carlo errors. It needs the `io` extra."""
        return as_frame(self._table)

    def export(self, path: Location) -> list[Path]:
        """Write it as .tex, .html, .csv or .xlsx, and return the file that was written."""
        return write_tables(path, self._summary(), {"table": self._table}, main="table")


class _Figure(float):
    """A number that knows the Monte Carlo error by which it is rounded."""

    error: float

    def __new__(cls, value: float, error: float = math.nan) -> "_Figure":
        figure = super().__new__(cls, value)
        figure.error = error
        return figure


def _rounded(figure: _Figure) -> str:
    if not 0 < figure.error < math.inf or not math.isfinite(figure):
        return f"{figure:.3g}"
    decimals = -math.floor(math.log10(float(f"{figure.error:.0e}")))
    return f"{round(float(figure), decimals) + 0.0:.{max(decimals, 0)}f}"


def _shown(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def publish(
    cells: Sequence[Mapping[str, Any]],
    rows: list[Row],
    measures: Sequence[str],
    across: str,
    outputs: Collection[str] | None,
    replicates: int,
) -> PublishedTable:
    """Return a line for each combination of the keys but `across`, whose values get columns."""
    rows = [row for row in rows if row.table in ("estimates", "tests")]
    for name in outputs or ():
        check_choice(name, "An output", dict.fromkeys(row.output for row in rows))
    known = [
        (row, name) for row in rows if outputs is None or row.output in outputs
        for name, measure in row.measures.items() if not np.isnan(measure.value)
    ]  # fmt: skip
    for name in measures:
        what = "With what is known of the truth and the errors, a measure"
        check_choice(name, what, dict.fromkeys(name for _, name in known))
    check_choice(across, "columns", ["method", "output", *cells[0]])
    known = [(row, name) for row, name in known if name in measures]
    keyed = [{"output": r.output, **cells[r.cell], "method": r.method} for r, _ in known]
    varied = [key for key in keyed[0] if key != across and len({at[key] for at in keyed}) > 1]
    figures = {
        (tuple(at[key] for key in varied), name, at[across]): row.measures[name]
        for at, (row, name) in zip(keyed, known, strict=True)
    }
    lines = list(dict.fromkeys(line for line, _, _ in figures))
    if varied[:1] == ["output"]:  # each output's lines stand together
        lines.sort(key=lambda line: [at["output"] for at in keyed].index(line[0]))
    columns = {key: Formatted((at[k] for at in lines), _shown) for k, key in enumerate(varied)}
    for name in measures:
        for level in dict.fromkeys(level for _, measure, level in figures if measure == name):
            heading = f"{across} {_shown(level)}" if across in cells[0] else level
            heading = f"{name}: {heading}" if len(measures) > 1 or heading in columns else heading
            each = [figures.get((line, name, level), Measure(np.nan, np.nan)) for line in lines]
            columns[heading] = Formatted((_Figure(*pair) for pair in each), _rounded)
            errors = (_Figure(error, error) for _, error in each)
            columns[heading + MONTE_CARLO_ERROR] = Formatted(errors, _rounded)
    same = [
        f"{key} {_shown(value)}" for key, value in keyed[0].items() if key not in (*varied, across)
    ]
    title = (
        f"{', '.join(measures)} over {replicates} replicates{'; ' * bool(same)}{', '.join(same)}"
    )
    notes = ["± gives the Monte Carlo error, and each figure is rounded to its first digit."]
    if (fewest := min(row.intervals or row.n for row, _ in known)) < replicates:
        notes.append(f"Failed replicates are left out, so some figures rest on only {fewest}.")
    return PublishedTable(
        Table(title[0].upper() + title[1:], (), columns, len(varied)), tuple(notes)
    )
