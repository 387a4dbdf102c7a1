"""Turn a data frame of any library into a `FileTable`.

narwhals tells the libraries apart, and reads polars and any other that it knows. pandas and Arrow
are read directly, since narwhals hides what the manual promises of them: an index, columns on
several levels, and the order of an Arrow dictionary.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from tbfa_jax.io.headers import Levels
from tbfa_jax.io.packed import Allowance
from tbfa_jax.io.tables import FileTable, as_text
from tbfa_jax.runtime.extras import require

if TYPE_CHECKING:
    import narwhals as nw
    import pandas as pd
    import pyarrow as pa


def from_pandas(frame: "pd.DataFrame") -> FileTable:
    """Return a pandas frame as a table, with the levels of its index as the first columns.

    An unnamed index that only counts the rows is left out.
    """
    levels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
    levels = [level for level in levels if level.name is not None or level.dtype.kind not in "iu"]
    names = ["" if level.name is None else as_text(level.name) for level in levels]
    labels = [tuple(map(as_text, c if isinstance(c, tuple) else [c])) for c in frame]
    names += ["_".join(parts if any(parts[1:]) else parts[:1]) for parts in labels]
    columns = [level.to_series() for level in levels] + [column for _, column in frame.items()]
    table = FileTable(names, columns, np.arange(len(frame)), "row", n_index=len(levels))
    if frame.columns.nlevels == 1:
        return table
    axes = tuple("" if name is None else as_text(name) for name in frame.columns.names)
    return table._replace(
        levels=Levels(axes, {"_".join(parts): parts for parts in labels if all(parts)})
    )


def from_arrow(table: "pa.Table", plain: Iterable[str] = ()) -> FileTable:
    """Convert an Arrow table. A dictionary keeps its order, unless `plain` names it.

    It goes through Arrow's conversion to pandas, which restores an index that pandas saved.
    """
    arrow = require("pyarrow", "formats")
    require("pandas", "io")
    # The dictionary of a polars Categorical is only in order of appearance.
    marked = [f.name for f in table.schema if b"_PL_CATEGORICAL" in b"".join(f.metadata or ())]
    unordered = {"" if n.startswith("__index_level_") else as_text(n) for n in (*plain, *marked)}
    for k, field in enumerate(table.schema):  # older versions convert no unsigned positions
        if arrow.types.is_dictionary(field.type):
            field = field.with_type(arrow.dictionary(arrow.int32(), field.type.value_type))
            table = table.set_column(k, field, table.column(k).cast(field.type))
    converted = from_pandas(table.to_pandas())
    pairs = zip(converted.names, converted.columns, strict=True)
    return converted._replace(columns=[c.astype(object) if n in unordered else c for n, c in pairs])


def _pandas_column(column: "nw.Series") -> "pd.Series":
    """Return a column as a pandas series, without pyarrow, which `to_pandas` would need."""
    pandas, narwhals = require("pandas", "io"), require("narwhals", "io")
    kind = column.dtype
    if isinstance(kind, narwhals.Enum):
        return pandas.Series(pandas.Categorical(column.to_list(), list(kind.categories)))
    if kind.is_float() or (kind.is_integer() and not column.null_count()):
        return pandas.Series(column.to_numpy())
    if kind == narwhals.Boolean:
        return pandas.Series(column.to_list(), dtype="boolean")
    return pandas.Series(column.to_list(), dtype=None if kind == narwhals.Datetime else object)


def from_frame(frame: object, max_cells: int) -> FileTable:
    """Return any data frame as a table. A lazy one is collected, unless it is too large."""
    narwhals = require("narwhals", "io")
    if narwhals.dependencies.is_pandas_like_dataframe(frame):
        return from_pandas(frame)
    arrow = narwhals.dependencies.get_pyarrow()  # None unless the user has imported it
    if arrow is not None and isinstance(frame, arrow.Table | arrow.RecordBatch):
        return from_arrow(frame)
    try:
        wrapped = narwhals.from_native(frame)
    except TypeError as error:
        raise ValueError(f"A {type(frame).__name__} is not read. Pass a pandas frame.") from error
    if isinstance(wrapped, narwhals.LazyFrame):
        allowance = Allowance("The lazy frame", max_cells)
        row_bytes = 8 * max(len(wrapped.collect_schema()), 1)
        wrapped = wrapped.head(allowance.left // row_bytes + 1).collect()  # one more than fits
        allowance.spend(row_bytes * len(wrapped))
    columns = [_pandas_column(wrapped.get_column(name)) for name in wrapped.columns]
    return FileTable(list(map(as_text, wrapped.columns)), columns, np.arange(len(wrapped)), "row")
