"""The measures of each output of an experiment, by cell and method.

Outputs go together by their names: "nu" has the standard error "nu_error" or "nu_se", the limits
"nu_low" and "nu_high", and the truth "nu_truth". One whose name ends in "pvalue" is a test.
"""

import collections
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tbfa_jax.studies.experiments.design import Conditions
from tbfa_jax.studies.experiments.records import Record
from tbfa_jax.studies.measures import (
    Estimated,
    Measure,
    adjusted_power,
    mean_and_error,
    measures_of,
    rate_and_error,
)

# The fields of `Estimated` that other outputs may hold, and the suffixes of those outputs.
_COMPANIONS = {"truth": ("truth",), "errors": ("error", "se"), "low": ("low",), "high": ("high",)}
_MEANINGS = {
    "truth": "the truth",
    "errors": "the standard error",
    "low": "the lower limit",
    "high": "the upper limit",
}
# Whole numbers with such a name count a method's work, so they get a mean and no frequencies.
_EFFORT = re.compile(r"(^|[._ ])(n?iter(ation)?s?|steps|epochs|eval(uation)?s|nit|nfev)$")
_TEST = re.compile(r"(^|[._ ])p_?values?(\..*)?$")
_MOST_ENTRIES = 12  # of an array that is summarised although it has no truth
_MOST_CHOICES = 20  # more different whole numbers are a count, and no choice


class Row(NamedTuple):
    """A line of one of the summary's tables."""

    table: str  # "estimates", "tests", "choices", "differences" or "failures"
    cell: int  # its number in the design
    method: str
    output: str
    measures: dict[str, Measure]
    n: int  # the replicates that it rests on
    detail: str = ""  # the choice, the cause of failure, or the other method
    intervals: int = 0  # the replicates that the coverage rests on


class Roles(NamedTuple):
    """What the user says of the outputs."""

    truth: Mapping[str, Any]
    separate: Collection[str] = ()  # those that go with no other, whatever their names

    def companions(self, record: Record, name: str) -> dict[str, str]:
        """Map fields of `Estimated` to the outputs that hold them for this one."""
        companions = {}
        for field, suffixes in _COMPANIONS.items():
            for other in (f"{name}_{suffix}" for suffix in reversed(suffixes)):
                values = record.outputs.get(other)
                if values is None or other in self.separate or values.dtype.kind == "U":
                    continue
                if field == "errors" and (values[record.failures == ""] < 0).any():
                    continue  # no standard error is negative
                companions[field] = other
        return companions

    def true_value(self, name: str, cell: Conditions, record: Record) -> object:
        """Return an output's truth: a value for all replicates, one for each, or None."""
        value = self.truth.get(name)
        if callable(value):
            return value(**cell)
        if isinstance(value, str) and value not in cell and value not in record.outputs:
            raise ValueError(
                f"The truth of {name!r} is {value!r}, which is no condition or output."
            )
        return {**record.outputs, **cell}[value] if isinstance(value, str) else value


def estimated_of(record: Record, name: str, cell: Conditions, roles: Roles) -> Estimated:
    """Return an output with its companions, and NaN in the replicates that failed."""
    values = record.outputs[name]
    parts: dict[str, Any] = dict.fromkeys(_COMPANIONS, np.nan)
    parts |= {
        field: record.outputs[other] for field, other in roles.companions(record, name).items()
    }
    if (truth := roles.true_value(name, cell, record)) is not None:
        parts["truth"] = truth
    failed = (record.failures != "").reshape(-1, *[1] * (values.ndim - 1))
    for field, part in parts.items():
        if np.shape(part) not in ((), values.shape[1:], values.shape):
            raise ValueError(
                f"{name!r} has shape {values.shape[1:]}, but its {field} {np.shape(part)}."
            )

    def by_replicate(part: object) -> np.ndarray:
        return np.where(failed, np.nan, np.broadcast_to(np.asarray(part, float), values.shape))

    companions = {field: by_replicate(part) for field, part in parts.items()}
    return Estimated(values=by_replicate(values), **companions)


def main_outputs(record: Record, roles: Roles) -> list[str]:
    """Return the outputs that are not the standard error, a limit or the truth of another."""
    truth = roles.truth
    others = {other for name in record.outputs for other in roles.companions(record, name).values()}
    others |= {value for value in truth.values() if isinstance(value, str) and value not in truth}
    return [name for name in record.outputs if name in truth or name not in {*others, "status"}]


def describe_pairs(records: Iterable[Record], roles: Roles) -> list[str]:
    """Say in words which outputs were taken to go together."""
    phrases = (
        f"{other} is {_MEANINGS[field]} of {name}"
        for record in records
        for name in record.outputs
        for field, other in roles.companions(record, name).items()
    )
    return list(dict.fromkeys(phrases))


def entries(name: str, estimated: Estimated) -> Iterator[tuple[str, Estimated]]:
    """Yield each scalar of an output with its name, as "mean[0,1]". A large one needs a truth."""
    shape = estimated.values.shape[1:]
    if np.prod(shape) <= _MOST_ENTRIES or not np.isnan(estimated.truth).all():
        for index in np.ndindex(shape):
            place = f"[{','.join(map(str, index))}]" if index else ""
            yield name + place, Estimated(*(part[:, *index] for part in estimated))


def _choices(values: np.ndarray) -> list[str] | None:
    """Return each replicate's value in words, if they are text, booleans or a few integers."""
    if values.dtype.kind == "f" or np.prod(values.shape[1:]) > _MOST_ENTRIES:
        return None
    words = [str(tuple(value.ravel().tolist()) if value.ndim else value) for value in values]
    return words if values.dtype.kind == "U" or len(set(words)) <= _MOST_CHOICES else None


def _frequencies(words: list[str], name: str) -> Iterator[tuple[str, dict[str, Measure]]]:
    """Yield each word, commonest first, with its share as the measure of this name."""
    for word, _ in collections.Counter(words).most_common():
        yield word, {name: rate_and_error(np.equal(words, word).astype(float))}


def _count(values: np.ndarray) -> int:
    return int(np.count_nonzero(~np.isnan(values)))


def _rows_of_method(
    number: int,
    cell: Conditions,
    method: str,
    record: Record,
    roles: Roles,
    level: float,
    alpha: float,
) -> Iterator[tuple[Row, dict[str, np.ndarray]]]:
    """Yield each row, with the values, (R,), by which it is compared with other methods."""
    succeeded = record.failures == ""
    for cause, rate in _frequencies(record.failures.tolist(), "rate"):
        if cause:
            yield Row("failures", number, method, "", rate, len(succeeded), cause), {}
    for name in main_outputs(record, roles):
        values = record.outputs[name]
        is_effort = _EFFORT.search(name) and values.dtype.kind in "iu"
        choices = None if is_effort else _choices(values[succeeded])
        if choices is not None:
            for choice, frequency in _frequencies(choices, "frequency"):
                yield Row("choices", number, method, name, frequency, len(choices), choice), {}
        if values.dtype.kind == "U":
            continue
        is_boolean, has_truth = values.dtype.kind == "b", name in roles.truth
        for entry, estimated in entries(name, estimated_of(record, name, cell, roles)):
            n = _count(estimated.values)
            if _TEST.search(name):
                rejected = np.where(np.isnan(estimated.values), np.nan, estimated.values <= alpha)
                measures = {"rejection": rate_and_error(rejected)}
                yield Row("tests", number, method, entry, measures, n), {"rejection": rejected}
            elif choices is None or is_boolean or has_truth:
                if is_boolean and not has_truth:  # it has only a rate
                    measures = {"mean": rate_and_error(estimated.values)}
                else:
                    measures = measures_of(estimated, level)
                intervals = _count(estimated.covered(level))
                row = Row("estimates", number, method, entry, measures, n, intervals=intervals)
                squared_error = (estimated.values - estimated.truth) ** 2
                yield row, {"mean": estimated.values, "squared error": squared_error}


def _paired_differences(
    compared: list[tuple[Row, dict[str, np.ndarray]]], baseline: str
) -> Iterator[Row]:
    """Yield the other methods' differences from the baseline, from the rows of one cell."""
    base = {row.output: values for row, values in compared if row.method == baseline and values}
    for row, values in compared:
        if values and row.method != baseline and row.output in base:
            gaps = {name: values[name] - base[row.output][name] for name in values}
            measures = {name: mean_and_error(gap) for name, gap in gaps.items()}
            n = _count(next(iter(gaps.values())))
            yield Row("differences", row.cell, row.method, row.output, measures, n, baseline)


def performance(
    cells: Sequence[Conditions],
    methods: Sequence[str],
    records: Sequence[Sequence[Record]],
    roles: Roles,
    level: float,
    alpha: float,
    baseline: str,
) -> list[Row]:
    """Return the rows of all the summary's tables, from the records by cell and method.

    Methods are compared with the `baseline` on the replicates in which neither failed.
    """
    rows: list[Row] = []
    for number, (cell, of_cell) in enumerate(zip(cells, records, strict=True)):
        compared: list[tuple[Row, dict[str, np.ndarray]]] = []
        for method, record in zip(methods, of_cell, strict=True):
            compared += _rows_of_method(number, cell, method, record, roles, level, alpha)
        rows += [row for row, _ in compared]
        rows += _paired_differences(compared, baseline)
    return rows


def with_adjusted_power(
    rows: list[Row],
    cells: Sequence[Conditions],
    pvalues_of: Callable[[Row], np.ndarray],
    null: Conditions,
    alpha: float,
) -> list[Row]:
    """Return the rows, with the measure "adjusted power" added to each test.

    A test's cutoff comes from the cell that differs from its own only in the `null` conditions.
    """
    tests = {(row.cell, row.method, row.output): row for row in rows if row.table == "tests"}

    def extended(row: Row) -> Row:
        wanted = {**cells[row.cell], **null}
        if wanted not in cells:
            raise ValueError(f"The design has no null cell with the conditions {wanted}.")
        null_row = tests.get((cells.index(wanted), row.method, row.output))
        if null_row is None:
            return row
        power = adjusted_power(pvalues_of(row), pvalues_of(null_row), alpha)
        return row._replace(measures=row.measures | {"adjusted power": power})

    return [extended(row) if row.table == "tests" else row for row in rows]
