"""Recognise a pandas, polars or Arrow table by its attributes, and take out its columns.

narwhals does this job in `io/frames.py`, but cannot do it here. Every fit passes its data through
these functions, so they must work with only the core installed, and narwhals is in the `io` extra.
For the same reason the libraries' types cannot be named, and a frame is annotated as `Any`.
"""

from typing import Any

import numpy as np

_CATEGORICAL = ("categor", "enum", "dictionary")  # how each library's name for the type begins


def is_frame(x: object) -> bool:
    """Return whether x is a data frame of any library, without evaluating a lazy one."""
    return hasattr(type(x), "columns") or "columns" in getattr(x, "__dict__", ())


def is_series(values: Any) -> bool:
    """Return whether this is a pandas series: one column with an index."""
    return hasattr(values, "index") and hasattr(values, "iloc") and np.ndim(values) == 1


def column_names(frame: Any) -> Any:
    """Return the names of a frame's columns. In Arrow, `columns` holds the values instead."""
    return frame.column_names if hasattr(type(frame), "column_names") else frame.columns


def row_names(frame: Any) -> Any:
    """Return the index of a data frame, or None: only pandas frames have one."""
    return frame.index if hasattr(type(frame), "iloc") else None


def columns_of(frame: Any) -> list[tuple[Any, Any]]:
    """Return a pair (name, column) for each column of a frame."""
    if hasattr(type(frame), "collect"):
        raise ValueError("A lazy frame holds no values yet. Pass frame.collect().")
    if hasattr(type(frame), "items"):
        return list(frame.items())
    columns = frame.iter_columns() if hasattr(type(frame), "iter_columns") else frame.columns
    return list(zip(column_names(frame), columns, strict=True))


def is_categorical(column: object) -> bool:
    """Return whether a column has its library's type for categories."""
    kind = column.dtype if hasattr(column, "dtype") else getattr(column, "type", "")
    return str(kind).lower().startswith(_CATEGORICAL)


def stored_levels(column: Any) -> list[str] | None:
    """Return the levels of a categorical column in their stored order, or None if it has none."""
    categories: Any = getattr(getattr(column, "dtype", None), "categories", None)
    if hasattr(categories, "to_list"):  # pandas' categorical, or polars' Enum
        return list(map(str, np.asarray(categories)))
    if getattr(getattr(column, "type", None), "ordered", False):  # Arrow's ordered dictionary
        whole = column.combine_chunks() if hasattr(column, "chunks") else column
        return list(map(str, whole.dictionary.to_pylist()))
    return None
