"""The columns of a pandas, polars or Arrow table, known by their attributes and with no import."""

from typing import Any

import numpy as np

_CATEGORICAL = ("categor", "enum", "dictionary")  # how each library's name for the type begins


def is_frame(x: Any) -> bool:
    return hasattr(type(x), "columns") or "columns" in getattr(x, "__dict__", ())


def is_series(values: Any) -> bool:
    return hasattr(values, "index") and hasattr(values, "iloc") and np.ndim(values) == 1


def column_names(frame: Any) -> Any:
    """Arrow's `columns` are the values."""
    return frame.column_names if hasattr(type(frame), "column_names") else frame.columns


def row_names(frame: Any) -> Any:
    """Only pandas has any."""
    return frame.index if hasattr(type(frame), "iloc") else None


def columns_of(frame: Any) -> list[tuple[Any, Any]]:
    """Each column with its name."""
    if hasattr(type(frame), "collect"):
        raise ValueError("A lazy frame holds no values yet. Pass frame.collect().")
    if hasattr(type(frame), "items"):
        return list(frame.items())
    columns = frame.iter_columns() if hasattr(type(frame), "iter_columns") else frame.columns
    return list(zip(column_names(frame), columns, strict=True))


def is_categorical(column: Any) -> bool:
    kind = column.dtype if hasattr(column, "dtype") else getattr(column, "type", "")
    return str(kind).lower().startswith(_CATEGORICAL)


def stored_levels(column: Any) -> list[str] | None:
    """The levels of a categorical column in its own order, if it has one."""
    own = getattr(getattr(column, "dtype", None), "categories", None)
    if hasattr(own, "to_list"):
        return list(map(str, np.asarray(own)))
    if getattr(getattr(column, "type", None), "ordered", False):  # Arrow's
        whole = column.combine_chunks() if hasattr(column, "chunks") else column
        return list(map(str, whole.dictionary.to_pylist()))
    return None
