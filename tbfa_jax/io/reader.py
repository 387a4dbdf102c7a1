"""`read`: choose a reader for the source, and lay its values out."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tbfa_jax.data.arrays import host_array
from tbfa_jax.data.inputs import check_choice, check_count
from tbfa_jax.data.labelled import LabelledArray, axis_labels
from tbfa_jax.io import layouts, tables
from tbfa_jax.io.french import french_table, is_french
from tbfa_jax.io.keys import check_order, reordered
from tbfa_jax.io.numbers import apply_codes
from tbfa_jax.io.packed import MAX_CELLS, check_size
from tbfa_jax.io.sources import Lines, open_source
from tbfa_jax.io.values import Spelling


def _listed(value: Any) -> list[Any]:
    return [] if value is None else [value] if np.ndim(value) == 0 else list(value)


def _from_array(source: Any, obs_axis: Any, max_cells: int) -> LabelledArray:
    check_size(np.shape(source), max_cells)
    values = host_array(source, "The array")
    if values.dtype.kind not in "biuf" or values.ndim < 2:
        raise ValueError(
            f"The array must hold real numbers on two or more axes, but has type {values.dtype} "
            f"and shape {values.shape}."
        )
    named = isinstance(source, LabelledArray) or hasattr(source, "coords")
    dims, labels = axis_labels(values.shape, source if named else None)
    axis = dims.index(obs_axis) if named and obs_axis in dims else obs_axis
    if axis not in range(-values.ndim, values.ndim):
        raise ValueError(f"{obs_axis!r} is no axis of an array of shape {values.shape}, {dims}.")
    order = [axis % values.ndim, *(k for k in range(values.ndim) if k != axis % values.ndim)]
    values = np.array(values.transpose(order), float, order="C")
    if not named:
        return LabelledArray(values, *axis_labels(values.shape))
    return LabelledArray(values, tuple(dims[k] for k in order), tuple(labels[k] for k in order))


def _layout(obs: Any, row: Any, col: Any, value: Any, drop: Any, across: Any) -> layouts.Layout:
    across = None if across is None else tables.as_text(across)
    modes = _listed(row) + _listed(col)
    layout = layouts.Layout(
        _listed(obs) or _listed(across), modes, _listed(value), _listed(drop), across
    )
    if (modes and not layout.obs) or (col is not None and row is None):
        raise tables.LayoutError("Name a column as obs; row needs obs, and col needs both.")
    uses = len(layout.obs + modes) - len(layout.keys)
    joined = len(layout.obs) > 1 and any(map(layout.runs_across, layout.obs))
    if across is not None and (not layout.keys or uses > 1 or joined):
        raise tables.LayoutError(
            f"across={across!r} makes one axis of the columns, by default the observations. Name "
            "the columns that label the lines as the other axes."
        )
    return layout


def read(
    source: Any,
    *,
    obs: Any = None,
    row: Any = None,
    col: Any = None,
    value: Any = None,
    across: str | None = None,
    order: Mapping[str, Any] | None = None,
    shape: Sequence[int] | None = None,
    drop: Any = None,
    missing: Any = None,
    obs_axis: int | str = 0,
    variable: str | None = None,
    sheet: str | int | None = None,
    header: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    max_cells: int = MAX_CELLS,
) -> LabelledArray:
    """Read data of shape (N, d_1, …, d_M), with labels, and with NaN for missing cells.

    A table is in long form with `obs`, `row`, `col` and `value`; in panel form with `obs` and
    `row`, where the other columns are the variables; and otherwise wide, with one line per
    observation. Keys are sorted, so the order of the lines does not matter, and observations
    keyed by dates come in order of time. A warning names any notes, flags or columns left out.

    Args:
        source: A pandas, polars or Arrow table, an array, an xarray, or the path of a text table
            (CSV, TSV) or of an .xlsx, .parquet, .dta, .sav, .rds, .rda, .npy, .npz or .mat file,
            which may be inside a .gz or .zip file.
        obs: The column that names the observation, or several that do so together.
        row: The column that names the row. A list gives one mode each.
        col: The column that names the matrix's column.
        value: The column or columns of values. The default is all that are no keys.
        across: A name, such as "year", for the key whose labels head the columns. It is the
            observations, unless `obs` names another; then it may serve as `row` or `col`.
        order: For a key or an axis, by name: a list of its labels, "file", "sorted" or "time";
            or "day first", "month first" or "year first" for dates that do not show it.
        shape: Fold each line of a wide table to this shape, in row-major order.
        drop: Columns to ignore.
        missing: Numbers or words that mean a missing value, besides the usual spellings of NA.
        obs_axis: An array's axis of observations; a name for an xarray.
        variable: The object to take from an .npz, .mat or R file that holds several.
        sheet: The sheet to take from a workbook that has several.
        header: Whether a table has column names, where its first line does not show it.
        decimal: "." or ",", where the numbers do not show it.
        encoding: That of a text file in a legacy code page other than Windows-1252.
        max_cells: Refuse data that would be larger. The default takes 2 GB.

    Example:
        >>> from tbfa_jax.io import read
        >>> with open("panel.csv", "w") as file:
        ...     print("year;month;rain;sun", "2001;1;3,5;NA", "2001;2;4;80", sep="\\n", file=file)
        >>> read("panel.csv", obs="year", row="month")
        LabelledArray(year: 1, month: 2, variable: 2; 1 missing)
    """
    layout, order = _layout(obs, row, col, value, drop, across), check_order(order)
    keys, codes = layout.keys, _listed(missing)
    if shape is not None and row is not None:
        raise tables.LayoutError(
            "shape is for a wide table, and row for a long one. Give one of them."
        )
    if decimal is not None:
        check_choice(decimal, "decimal", (".", ","))
    opened = open_source(
        source,
        variable=variable,
        sheet=sheet,
        encoding=encoding,
        max_cells=max_cells,
        keys=keys,
        decimal=decimal,
    )
    whole = not keys and value is None and drop is None
    if isinstance(opened, Lines) and whole and is_french(opened.records):
        data = french_table(*opened)
    elif isinstance(opened, Lines | tables.Table):
        if isinstance(opened, Lines):
            opened = tables.from_records(opened.records, keys, header, opened.separator)
        spelling = Spelling(decimal, list(map(str, codes)))
        data = layouts.from_table(opened, layout, spelling, order, max_cells)
    elif across is not None or len(keys) > hasattr(opened, "coords"):
        raise ValueError("obs, row and col name a table's columns. An array takes obs_axis.")
    else:
        data = _from_array(opened, keys[0] if keys else obs_axis, max_cells)
    if shape is not None:
        shape = tuple(check_count(d, "Each entry of shape") for d in _listed(shape))
        data = data if shape == data.shape[1:] else layouts.reshaped(data, shape)
    data = reordered(data, order) if order else data
    apply_codes(data.values, codes)
    return data
