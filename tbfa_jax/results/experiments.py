"""The tables of an experiment."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tbfa_jax.report.summary import Summary
from tbfa_jax.report.table import MONTE_CARLO_ERROR, Formatted, Table
from tbfa_jax.studies.experiments.design import RESERVED
from tbfa_jax.studies.experiments.performance import Row
from tbfa_jax.studies.experiments.records import Record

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
