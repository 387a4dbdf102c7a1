"""The measures of each output of an experiment, by cell and method.

Outputs go together by their names: "nu" has the standard error "nu_error" or "nu_se", the limits
"nu_low" and "nu_high", and the truth "nu_truth". One whose name ends in "pvalue" is a test.
"""

import collections
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tbfa_jax.studies.experiments.records import Record
from tbfa_jax.studies.measures import (
    Estimated,
    Measure,
    adjusted_power,
    mean_and_error,
    measures_of,
    rate_and_error,
)

_COMPANIONS = {"truth": ("truth",), "errors": ("error", "se"), "low": ("low",), "high": ("high",)}
_MEANINGS = {
    "truth": "the truth",
    "errors": "the standard error",
    "low": "the lower limit",
    "high": "the upper limit",
}
_EFFORT = re.compile(r"(^|[._ ])(n?iter(ation)?s?|steps|epochs|eval(uation)?s|nit|nfev)$")
_TEST = re.compile(r"(^|[._ ])p_?values?(\..*)?$")
_MOST_ENTRIES = 12  # of an array that is summarised although it has no truth
_MOST_CHOICES = 20  # more different whole numbers are a count, and no choice


class Row(NamedTuple):
    """A line of one of the summary's tables."""

    table: str
    cell: int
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
        found = {}
        for field, suffixes in _COMPANIONS.items():
            for other in (f"{name}_{suffix}" for suffix in reversed(suffixes)):
                values = record.outputs.get(other)
                if values is None or other in self.separate or values.dtype.kind == "U":
                    continue
                if field != "errors" or not (values[record.failures == ""] < 0).any():
                    found[field] = other
        return found

    def true_value(self, name: str, cell: Mapping[str, Any], record: Record) -> Any:
        """Return a value for all replicates, one for each, or None."""
        value = self.truth.get(name)
        if callable(value):
            return value(**cell)
        if isinstance(value, str) and value not in cell and value not in record.outputs:
            raise ValueError(
                f"The truth of {name!r} is {value!r}, which is no condition or output."
            )
        return {**record.outputs, **cell}[value] if isinstance(value, str) else value


def estimated_of(record: Record, name: str, cell: Mapping[str, Any], roles: Roles) -> Estimated:
    """Return an output with its companions, and NaN in the replicates that failed."""
    values = record.outputs[name]
    parts: dict[str, Any] = dict.fromkeys(_COMPANIONS, np.nan)
    parts |= {
        field: record.outputs[other] for field, other in roles.companions(record, name).items()
    }
    if (given := roles.true_value(name, cell, record)) is not None:
        parts["truth"] = given
    failed = (record.failures != "").reshape(-1, *[1] * (values.ndim - 1))
    for field, part in parts.items():
        if np.shape(part) not in ((), values.shape[1:], values.shape):
            raise ValueError(
                f"{name!r} has shape {values.shape[1:]}, but its {field} {np.shape(part)}."
            )
    parts = {
        field: np.broadcast_to(np.asarray(a, float), values.shape)
        for field, a in ({"values": values} | parts).items()
    }
    return Estimated(**{field: np.where(failed, np.nan, part) for field, part in parts.items()})


def main_outputs(record: Record, roles: Roles) -> list[str]:
    """Return the outputs that are not the error, a limit or the truth of another."""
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
    shape = estimated.values.shape[1:]
    if np.prod(shape) <= _MOST_ENTRIES or not np.isnan(estimated.truth).all():
        for index in np.ndindex(shape):
            place = f"[{','.join(map(str, index))}]" if index else ""
            yield name + place, Estimated(*(part[:, *index] for part in estimated))


def _choices(values: np.ndarray) -> list[str] | None:
    """Each replicate's choice in words, if this output is one: text, booleans or a few integers."""
    if values.dtype.kind == "f" or np.prod(values.shape[1:]) > _MOST_ENTRIES:
        return None
    words = [str(tuple(own.ravel().tolist()) if own.ndim else own) for own in values]
    return words if values.dtype.kind == "U" or len(set(words)) <= _MOST_CHOICES else None


def _frequencies(words: list[str], name: str) -> Iterator[tuple[str, dict[str, Measure]]]:
    for word, _ in collections.Counter(words).most_common():
        yield word, {name: rate_and_error(np.equal(words, word).astype(float))}


def _count(values: np.ndarray) -> int:
    return int(np.count_nonzero(~np.isnan(values)))


def _rows_of_method(
    number: int,
    cell: Mapping[str, Any],
    method: str,
    record: Record,
    roles: Roles,
    level: float,
    alpha: float,
) -> Iterator[tuple[Row, dict[str, np.ndarray]]]:
    """Each row, with the values per replicate by which it is compared between methods."""
    good = record.failures == ""
    for cause, rate in _frequencies(record.failures.tolist(), "rate"):
        if cause:
            yield Row("failures", number, method, "", rate, len(good), cause), {}
    for name in main_outputs(record, roles):
        values = record.outputs[name]
        is_effort = _EFFORT.search(name) and values.dtype.kind in "iu"
        if (words := None if is_effort else _choices(values[good])) is not None:
            for word, frequency in _frequencies(words, "frequency"):
                yield Row("choices", number, method, name, frequency, len(words), word), {}
        if values.dtype.kind == "U":
            continue
        for entry, own in entries(name, estimated_of(record, name, cell, roles)):
            n = _count(own.values)
            if _TEST.search(name):
                rejected = np.where(np.isnan(own.values), np.nan, own.values <= alpha)
                measures, compared = (
                    {"rejection": rate_and_error(rejected)},
                    {"rejection": rejected},
                )
                yield Row("tests", number, method, entry, measures, n), compared
            elif words is None or values.dtype.kind == "b" or name in roles.truth:
                compared = {"mean": own.values, "squared error": (own.values - own.truth) ** 2}
                measures, intervals = measures_of(own, level), _count(own.covered(level))
                if values.dtype.kind == "b" and name not in roles.truth:  # it has only a rate
                    measures = {"mean": rate_and_error(own.values)}
                yield Row("estimates", number, method, entry, measures, n, "", intervals), compared


def performance(
    cells: Any,
    methods: Any,
    records: Any,
    roles: Roles,
    level: float,
    alpha: float,
    baseline: str,
) -> list[Row]:
    """Methods are compared with the `baseline` on the replicates in which neither failed."""
    rows = []
    for number, (cell, own) in enumerate(zip(cells, records, strict=True)):
        found = [
            pair
            for method, record in zip(methods, own, strict=True)
            for pair in _rows_of_method(number, cell, method, record, roles, level, alpha)
        ]
        rows += [row for row, _ in found]
        base = {row.output: values for row, values in found if row.method == baseline and values}
        for row, values in found:
            if values and row.method != baseline and row.output in base:
                gaps = {name: values[name] - base[row.output][name] for name in values}
                measures = {name: mean_and_error(gap) for name, gap in gaps.items()}
                n = _count(next(iter(gaps.values())))
                rows.append(
                    Row("differences", number, row.method, row.output, measures, n, baseline)
                )
    return rows


def with_adjusted_power(
    rows: list[Row],
    cells: Sequence[Mapping[str, Any]],
    pvalues_of: Callable[[Row], np.ndarray],
    null: Mapping[str, Any],
    alpha: float,
) -> list[Row]:
    """Add the measure to each test, against the cell that differs only in the `null` conditions."""
    tests = {(row.cell, row.method, row.output): row for row in rows if row.table == "tests"}

    def extended(row: Row) -> Row:
        if (wanted := {**cells[row.cell], **null}) not in cells:
            raise ValueError(f"The design has no null cell with the conditions {wanted}.")
        if (of_null := tests.get((cells.index(wanted), row.method, row.output))) is None:
            return row
        power = adjusted_power(pvalues_of(row), pvalues_of(of_null), alpha)
        return row._replace(measures=row.measures | {"adjusted power": power})

    return [extended(row) if row.table == "tests" else row for row in rows]
