"""`read`: choose a reader for the source, and lay its values out."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tbfa_jax.data.arrays import host_array
from tbfa_jax.data.frames import is_frame
from tbfa_jax.data.inputs import check_choice, check_count
from tbfa_jax.data.keys import Keys, Origin
from tbfa_jax.data.labelled import LabelledArray, axis_labels, observation_keys
from tbfa_jax.data.messages import Noting, warn
from tbfa_jax.io import folding, layouts, tables
from tbfa_jax.io.arrays import stack
from tbfa_jax.io.french import french_table, is_french
from tbfa_jax.io.headers import Levels
from tbfa_jax.io.keys import check_order, reordered
from tbfa_jax.io.numbers import apply_codes
from tbfa_jax.io.packed import MAX_CELLS, check_size
from tbfa_jax.io.sources import Lines, members, open_source
from tbfa_jax.io.values import Spelling
from tbfa_jax.io.workbooks import EVERY_SHEET
from tbfa_jax.runtime.memory import TooLargeError
from tbfa_jax.runtime.progress import heartbeat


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


def _warn_of_observations_last(array: Any) -> None:
    """MATLAB and R store arrays column by column, and their users put the observations last."""
    if not isinstance(values := getattr(array, "values", array), np.ndarray):
        return
    shape, by_column = values.shape, values.flags.f_contiguous
    if by_column and len(shape) > 2 and shape[-1] > 2 * max(shape[:-1]):
        warn(
            f"The array has shape {shape}, and is read as {shape[0]} observations. If they are "
            "on its last axis, give obs_axis=-1 (--obs-axis -1). To confirm the first, count it "
            f"from the end: obs_axis={-len(shape)}."
        )


def _line_numbers(lines: Any) -> list[int] | None:
    if lines is not None and (isinstance(lines, str) or not np.iterable(lines)):
        raise ValueError(f"skip_lines lists lines by number, from 1, as in [2, 3], not {lines!r}.")
    return None if lines is None else [check_count(n, "Each entry of skip_lines") for n in lines]


class _Request(NamedTuple):
    """What `read` was told about the layout of a source, or of each of its members."""

    layout: layouts.Layout
    spelling: Spelling
    shape: tuple[int, ...] | None
    header: bool | None
    skip_lines: list[int] | None
    max_cells: int

    def folded(self, data: LabelledArray, levels: Levels | None = None) -> LabelledArray:
        if self.shape is None:
            return folding.by_header(data, levels) if levels else data
        return data if self.shape == data.shape[1:] else folding.reshaped(data, self.shape, levels)

    def laid_out(
        self, own: Any, order: dict[str, Any], axis: int | str, no_columns: list[Any]
    ) -> LabelledArray:
        """One opened source. `no_columns` name the axis along which it will be stacked."""
        layout = self.layout
        if isinstance(own, Lines):
            if not (layout.keys or layout.value or layout.drop) and is_french(own.records):
                return self.folded(french_table(*own))
            guess = self.skip_lines is None
            own = tables.from_records(own.records, layout.keys, self.header, own.separator, guess)
        elif self.skip_lines:
            raise ValueError("skip_lines is for text files and sheets.")
        if isinstance(own, tables.Table):
            if taken := [name for name in no_columns if name in own.names]:
                raise ValueError(
                    f"Each file or sheet is an observation, but {taken[0]!r} is a column. Name it "
                    "as row; or, for parts of one table, pass the frame from pandas.concat."
                )
            data = layouts.from_table(own, layout, self.spelling, order, self.max_cells)
            return self.folded(data, None if layout.across else own.levels)
        if layout.across is not None or len(layout.keys) > hasattr(own, "sel"):
            raise ValueError("obs, row and col name a table's columns. An array takes obs_axis.")
        axis = layout.keys[0] if layout.keys else axis
        return self.folded(_from_array(own, axis, self.max_cells))

    def stacked(
        self,
        parts: dict[str, Any],
        opened: Callable[[Any], Any] | None,
        order: dict[str, Any],
        obs: list[Any],
        origin: Origin,
    ) -> LabelledArray:
        """Each part is an observation. Sheets are open already, and files one at a time."""
        found, row_numbers = {}, {}
        with Noting([]):  # what holds for every member is said once
            for name, part in parts.items():
                try:
                    own = opened(part) if opened else part
                    found[name] = self.laid_out(own, dict(order), 0, obs)
                except TooLargeError:
                    raise
                except ValueError as error:
                    raise ValueError(f"In {name!r}: {error}") from error
                check_size((len(parts), *found[name].shape), self.max_cells)
                if is_frame(part) and observation_keys(found[name]).origin == "invented":
                    row_numbers[name] = Keys(observation_keys(part), "row numbers")
        data, axis = stack(found, self.max_cells, row_numbers), " ".join(map(str, obs))
        ids = Keys(found, origin, axis or None)
        dims = (axis or data.dims[0], *data.dims[1:])
        return LabelledArray(data.values, dims, (ids, *data.labels[1:]))


@heartbeat("reading")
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
    skip_lines: Sequence[int] | None = None,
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
            (CSV, TSV) or of an .xlsx, .parquet, .dta, .sav, .rds, .rda, .npy, .npz, .mat or .nc
            file, which may be inside a .gz or .zip file. Or one of these for each observation: a
            folder, a list of paths or a dict. Then `obs` only names their axis.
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
        obs_axis: An array's axis of observations, by position or name.
        variable: The object to take from an .npz, .mat, .nc or R file that holds several.
        sheet: The sheet to take from a workbook that has several; "*" if each is an observation.
        header: Whether a table has column names, where its first line does not show it.
        skip_lines: Lines of a text file or a sheet to ignore, by number from 1. Then no others
            are skipped as units or codes, so [] keeps them all.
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
    if shape is not None and row is not None:
        raise tables.LayoutError(
            "shape is for a wide table, and row for a long one. Give one of them."
        )
    if decimal is not None:
        check_choice(decimal, "decimal", (".", ","))
    if shape is not None:
        shape = tuple(check_count(d, "Each entry of shape") for d in _listed(shape))
    order, codes, skipped = check_order(order), _listed(missing), _line_numbers(skip_lines)
    parts, modes = members(source), _listed(row) + _listed(col)
    # Where each member is an observation, its own first axis is the first mode.
    several = parts is not None or sheet == EVERY_SHEET
    first, rows, last = (modes[:1], modes[1:], None) if several else (obs, row, col)
    layout = _layout(first, rows, last, value, drop, across)
    spelling = Spelling(decimal, list(map(str, codes)))
    request = _Request(layout, spelling, shape, header, skipped, max_cells)
    opened = functools.partial(
        open_source,
        variable=variable,
        sheet=sheet,
        encoding=encoding,
        max_cells=max_cells,
        keys=layout.keys,
        decimal=decimal,
        skip_lines=skipped,
    )
    is_path = isinstance(source, str | os.PathLike)
    whole = parts or opened(source)
    if parts or (is_path and isinstance(whole, dict)):
        # A folder has no order of its own, so nothing may be paired with it by position.
        origin: Origin = "sorted ids" if parts and is_path else "ids"
        data = request.stacked(whole, opened if parts else None, order, _listed(obs), origin)
        data = _from_array(data, obs_axis, max_cells) if obs_axis else data
    else:
        if is_path and obs_axis == 0 and not layout.keys:
            _warn_of_observations_last(whole)
        data = request.laid_out(whole, order, obs_axis, _listed(obs) if several else [])
    data = reordered(data, order) if order else data
    apply_codes(data.values, codes)
    return data
