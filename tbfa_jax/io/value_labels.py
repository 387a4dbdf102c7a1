"""Columns of codes with a label for each, as Stata and SPSS keep them.

Such a column holds its codes, and the labels in its `attrs`, until it is known to be a key.
"""

import collections
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from tbfa_jax.data.messages import quote_some, warn
from tbfa_jax.io.tables import FileTable, as_text
from tbfa_jax.runtime.extras import require

if TYPE_CHECKING:
    import pandas as pd

_LABELS = "tbfa_value_labels"


def attach_labels(column: "pd.Series", labels: Mapping[Any, str]) -> "pd.Series":
    """Return the column with these labels of its codes. Labels that no cell has are dropped."""
    present = set(column.dropna().unique()) if labels else set()
    if used := {code: as_text(text) for code, text in labels.items() if code in present}:
        column = column.copy()
        column.attrs[_LABELS] = used
    return column


def _labels(column: object) -> dict[float | str, str]:
    """Return the label of each code in a column. Most columns have none."""
    return getattr(column, "attrs", {}).get(_LABELS, {})


def _as_categorical(column: "pd.Series") -> "pd.Series":
    """Return the labels as a categorical, in the order of the codes.

    Codes that share a label stay apart, as "other (8)" and "other (9)".
    """
    pandas, labels = require("pandas", "io"), _labels(column)
    places, codes = pandas.factorize(column, sort=True)
    texts = [labels.get(code) or as_text(code) for code in codes]
    counts = collections.Counter(texts)
    texts = [
        text if counts[text] == 1 else f"{text} ({as_text(code)})"
        for code, text in zip(codes, texts, strict=True)
    ]
    return pandas.Series(pandas.Categorical.from_codes(places, texts))


def as_category(column: "pd.Series") -> "pd.Series | None":
    """Return a factor, or codes that all have labels, as a categorical; else None."""
    if column.dtype.name == "category":
        return column
    if _labels(column) and set(column.dropna().unique()) <= set(_labels(column)):
        return _as_categorical(column)
    return None


def with_labels(table: FileTable, keys: Sequence[object]) -> FileTable:
    """Return the table with labels in place of codes in the columns that `keys` names."""
    wanted = {as_text(key).casefold() for key in keys}
    columns = [
        _as_categorical(column) if name.casefold() in wanted and _labels(column) else column
        for name, column in zip(table.names, table.columns, strict=True)
    ]
    return table._replace(columns=columns)


def warn_of_value_labels(table: FileTable, columns: Iterable[int]) -> None:
    """Warn if any of these columns, which are taken as numbers, has value labels."""
    if coded := [k for k in columns if _labels(table.columns[k])]:
        code, text = next(iter(_labels(table.columns[coded[0]]).items()))
        names = quote_some([table.names[k] for k in coded], 8)
        warn(
            f"Value labels, such as {text!r} for {as_text(code)}, are ignored and the numbers "
            f"kept in {names}. Drop a column that is no "
            "measurement, and name any code that means a missing value."
        )
