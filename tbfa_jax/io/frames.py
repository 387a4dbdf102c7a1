"""Data frames as tables: pandas', Arrow's, and through narwhals those of polars and others."""

from typing import Any

import numpy as np

from tbfa_jax.io.headers import Levels
from tbfa_jax.io.packed import Allowance
from tbfa_jax.io.tables import Table, as_text
from tbfa_jax.runtime.extras import require


def from_pandas(frame: Any) -> Table:
    """Levels of the index come first. An unnamed index that only counts the rows is left out."""
    levels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
    levels = [level for level in levels if level.name is not None or level.dtype.kind not in "iu"]
    names = ["" if level.name is None else as_text(level.name) for level in levels]
    labels = [tuple(map(as_text, c if isinstance(c, tuple) else [c])) for c in frame]
    names += ["_".join(own if any(own[1:]) else own[:1]) for own in labels]
    columns = [level.to_series() for level in levels] + [column for _, column in frame.items()]
    table = Table(names, columns, np.arange(len(frame)), "row", n_index=len(levels))
    if frame.columns.nlevels == 1:
        return table
    axes = tuple("" if name is None else as_text(name) for name in frame.columns.names)
    return table._replace(levels=Levels(axes, {"_".join(own): own for own in labels if all(own)}))


def from_arrow(table: Any, plain: Any = ()) -> Table:
    """A dictionary keeps its order, unless the column is named as `plain` text.

    Arrow's own conversion is the one that restores an index saved by pandas.
    """
    arrow, _ = require("pyarrow", "formats"), require("pandas", "io")
    # The dictionary of a polars Categorical is only in order of appearance.
    marked = [f.name for f in table.schema if b"_PL_CATEGORICAL" in b"".join(f.metadata or ())]
    unordered = {"" if n.startswith("__index_level_") else as_text(n) for n in (*plain, *marked)}
    for k, field in enumerate(table.schema):  # older versions convert no unsigned positions
        if arrow.types.is_dictionary(field.type):
            field = field.with_type(arrow.dictionary(arrow.int32(), field.type.value_type))
            table = table.set_column(k, field, table.column(k).cast(field.type))
    own = from_pandas(table.to_pandas())
    pairs = zip(own.names, own.columns, strict=True)
    return own._replace(columns=[c.astype(object) if n in unordered else c for n, c in pairs])


def _pandas_column(column: Any, narwhals: Any) -> Any:
    """Without pyarrow, which `to_pandas` would need."""
    pandas, kind = require("pandas", "io"), column.dtype
    if kind == narwhals.Enum:
        return pandas.Series(pandas.Categorical(column.to_list(), list(kind.categories)))
    if kind.is_float() or (kind.is_integer() and not column.null_count()):
        return pandas.Series(column.to_numpy())
    if kind == narwhals.Boolean:
        return pandas.Series(column.to_list(), dtype="boolean")
    return pandas.Series(column.to_list(), dtype=None if kind == narwhals.Datetime else object)


def from_frame(frame: Any, max_cells: int) -> Table:
    if hasattr(frame, "iloc"):
        return from_pandas(frame)
    if type(frame).__module__.startswith("pyarrow"):
        return from_arrow(frame)
    narwhals = require("narwhals", "io")
    try:
        frame = narwhals.from_native(frame)
    except TypeError as error:
        raise ValueError(f"A {type(frame).__name__} is not read. Pass a pandas frame.") from error
    if isinstance(frame, narwhals.LazyFrame):
        allowance = Allowance("The lazy frame", max_cells)
        line = 8 * max(len(frame.collect_schema()), 1)
        frame = frame.head(allowance.left // line + 1).collect()
        allowance.spend(line * len(frame))
    columns = [_pandas_column(frame.get_column(name), narwhals) for name in frame.columns]
    return Table(list(map(as_text, frame.columns)), columns, np.arange(len(frame)), "row")
