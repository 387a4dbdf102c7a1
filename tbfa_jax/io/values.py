"""Which columns of a table hold values, and their numbers."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tbfa_jax.data.codes import warn_of_keys
from tbfa_jax.data.messages import first_index, quote_some, warn
from tbfa_jax.io.dates import is_date
from tbfa_jax.io.numbers import holds_number, is_boolean, is_missing, parse_numbers
from tbfa_jax.io.tables import Column, FileTable
from tbfa_jax.io.value_labels import warn_of_value_labels
from tbfa_jax.runtime.extras import require

# 12%, $12, <0.1, 12 kg, #DIV/0! and formulas are faulty numbers, and no remarks.
_NEARLY_A_NUMBER = re.compile(r"\W{0,3}[0-9][0-9.,\s]*(\W{0,3}|\s\S{1,5})|#\S+[!?]|=.+|[-+]?[Ii]nf")
_NUMERIC_OBJECTS = ("decimal", "floating", "integer", "mixed-integer-float")


class Spelling(NamedTuple):
    """What the user said of how a table's numbers are written."""

    decimal: str | None  # the decimal mark, or None to tell it from the numbers
    missing: Sequence[str]  # further spellings of a missing value


def texts_of(column: Column) -> list[str]:
    """Return the text of each cell of a column, with "" for a null."""
    absent = require("pandas", "io").isna(column)
    return list(map(str, np.where(absent, "", np.asarray(column, object))))


def is_text(column: Column, missing: Sequence[str] = ()) -> bool:
    """Return whether a column has words, and nothing like a number."""
    if column.dtype.kind in "biuf" or holds_number(str(next(iter(column), ""))):
        return False
    codes, wordy = {code.strip().lower() for code in missing}, False
    for text in map(str.strip, dict.fromkeys(texts_of(column))):
        if holds_number(text) or (_NEARLY_A_NUMBER.fullmatch(text) and not is_date(text)):
            return False
        wordy = wordy or not (is_missing(text) or is_boolean(text) or text.lower() in codes)
    return wordy


def leave_out(
    table: FileTable, columns: Sequence[int], unwanted: Sequence[int], why: str
) -> list[int]:
    """Return the columns without the `unwanted` ones, and warn of those, saying `why`."""
    if unwanted:
        names = quote_some([table.names[column] for column in unwanted])
        warn(f"Left out the column{'s' * (len(unwanted) > 1)} {names}: {why}.")
    gone = set(unwanted)
    return [column for column in columns if column not in gone]


def numbers(
    table: FileTable, columns: Sequence[int], spelling: Spelling, keys: Sequence[int] = ()
) -> np.ndarray:
    """Return these columns as floats, (lines, columns). Errors name a line by its `keys`.

    The columns of text are parsed together, so that one decimal mark serves them all.
    """
    warn_of_value_labels(table, columns)
    pandas, count = require("pandas", "io"), len(table.lines)
    values, textual = np.empty((count, len(columns))), []
    cells: list[str] = []
    for k, position in enumerate(columns):
        column = table.columns[position]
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
    if (infinite := np.isinf(values)).any():
        row, k = first_index(infinite)
        raise ValueError(f"{place(row, k)}: the value is infinite.{owner(row)}")
    return values


def warn_of_codes_as_variables(
    table: FileTable, columns: Sequence[int], values: np.ndarray
) -> None:
    """Warn of those columns, with these `values`, that look like ids or categories."""
    warn_of_keys(
        (table.names[c], values[:, k], table.columns[c].dtype.name == "category")
        for k, c in enumerate(columns)
    )
