"""Which columns of a table hold values, and their numbers."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tbfa_jax.data.codes import warn_of_keys
from tbfa_jax.data.messages import quote_some, warn
from tbfa_jax.io.dates import is_date
from tbfa_jax.io.numbers import holds_number, is_boolean, is_missing, parse_numbers
from tbfa_jax.io.tables import Table
from tbfa_jax.io.value_labels import warn_of_value_labels
from tbfa_jax.runtime.extras import require

# 12%, $12, <0.1, 12 kg, #DIV/0! and formulas are faulty numbers, and no remarks.
_NEARLY_A_NUMBER = re.compile(r"\W{0,3}[0-9][0-9.,\s]*(\W{0,3}|\s\S{1,5})|#\S+[!?]|=.+|[-+]?[Ii]nf")
_NUMERIC_OBJECTS = ("decimal", "floating", "integer", "mixed-integer-float")


class Spelling(NamedTuple):
    decimal: str | None
    missing: Sequence[str]


def texts_of(column: Any) -> list[str]:
    absent = require("pandas", "io").isna(column)
    return list(map(str, np.where(absent, "", np.asarray(column, object))))


def is_text(column: Any, missing: Sequence[str] = ()) -> bool:
    """Whether a column has words, and nothing like a number."""
    if column.dtype.kind in "biuf" or holds_number(str(next(iter(column), ""))):
        return False
    codes, wordy = {code.strip().lower() for code in missing}, False
    for text in map(str.strip, dict.fromkeys(texts_of(column))):
        if holds_number(text) or (_NEARLY_A_NUMBER.fullmatch(text) and not is_date(text)):
            return False
        wordy = wordy or not (is_missing(text) or is_boolean(text) or text.lower() in codes)
    return wordy


def leave_out(table: Table, columns: Sequence[int], left: Sequence[int], why: str) -> list[int]:
    if left:
        names = quote_some([table.names[column] for column in left])
        warn(f"Left out the column{'s' * (len(left) > 1)} {names}: {why}.")
    gone = set(left)
    return [column for column in columns if column not in gone]


def numbers(
    table: Table, columns: Sequence[int], spelling: Spelling, keys: Sequence[int] = ()
) -> np.ndarray:
    """These columns as floats, (lines, columns). Errors name a line by its `keys`."""
    warn_of_value_labels(table, columns)
    pandas, count = require("pandas", "io"), len(table.lines)
    values, textual = np.empty((count, len(columns))), []
    cells: list[str] = []
    for k, column in enumerate(table.columns[c] for c in columns):
        if column.dtype.kind in "biuf":
            values[:, k] = column.to_numpy(float, na_value=np.nan)
        elif pandas.api.types.infer_dtype(column) in _NUMERIC_OBJECTS:
            values[:, k] = [float(text or "nan") for text in texts_of(column)]
        else:
            textual.append(k)
            cells += texts_of(column)

    def place(row: int, k: int) -> str:
        return f"{table.place(row).capitalize()}, column {table.names[columns[k]]!r}"

    def owner(row: int) -> str:
        return f" It belongs to {table.key(row, keys)}." if keys else ""

    parsed = parse_numbers(
        cells,
        lambda i: place(i % count, textual[i // count]),
        spelling.decimal,
        table.separator,
        spelling.missing,
        lambda i: owner(i % count),
    )
    values[:, textual] = parsed.reshape(len(textual), count).T
    for row, k in np.argwhere(np.isinf(values))[:1]:
        raise ValueError(f"{place(row, k)}: the value is infinite.{owner(row)}")
    return values


def warn_of_codes_as_variables(table: Table, columns: Sequence[int], values: np.ndarray) -> None:
    warn_of_keys(
        (table.names[c], values[:, k], table.columns[c].dtype.name == "category")
        for k, c in enumerate(columns)
    )
