"""`read`: choose a reader for the source, and lay its values out."""

import functools
import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tbfa_jax.data.arrays import host_array
from tbfa_jax.data.frames import is_frame
from tbfa_jax.data.inputs import check_choice, check_count
from tbfa_jax.data.keys import Keys, Origin
from tbfa_jax.data.labelled import LabelledArray, axis_labels, observation_keys
from tbfa_jax.data.messages import CollectedWarnings, warn
from tbfa_jax.io import folding, layouts, tables
from tbfa_jax.io.arrays import stack
from tbfa_jax.io.french import first_table_lines, is_french, table_as_array
from tbfa_jax.io.headers import Levels
from tbfa_jax.io.keys import Order, check_order, reordered
from tbfa_jax.io.numbers import apply_codes
from tbfa_jax.io.packed import MAX_CELLS, check_size
from tbfa_jax.io.sources import Lines, members, open_source
from tbfa_jax.io.values import Spelling
from tbfa_jax.io.workbooks import EVERY_SHEET
from tbfa_jax.runtime.memory import TooLargeError
from tbfa_jax.runtime.progress import heartbeat

Columns = Hashable | Sequence[Hashable]  # the name of a column, a list of names, or None


def _listed(value: Any) -> list[Any]:
    """Return an option that may be None, one value or several as a list."""
    if value is None:
        return []
    return [value] if np.ndim(value) == 0 else list(value)


def _from_array(source: Any, obs_axis: Any, max_cells: int) -> LabelledArray:
    """Return a float64 copy of an array, with its labels and with `obs_axis` moved to the front."""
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


def _layout(
    obs: Columns, row: Columns, col: Columns, value: Columns, drop: Columns, across: str | None
) -> layouts.TableLayout:
    """Check that the options of `read` that name columns fit together, and collect them."""
    across = None if across is None else tables.as_text(across)
    modes = _listed(row) + _listed(col)
    layout = layouts.TableLayout(
        _listed(obs) or _listed(across), modes, _listed(value), _listed(drop), across
    )
    if (modes and not layout.obs) or (col is not None and row is None):
        raise tables.LayoutError("Name a column as obs; row needs obs, and col needs both.")
    uses_of_across = len(layout.obs + modes) - len(layout.keys)
    is_part_of_obs = len(layout.obs) > 1 and any(map(layout.runs_across, layout.obs))
    if across is not None and (not layout.keys or uses_of_across > 1 or is_part_of_obs):
        raise tables.LayoutError(
            f"across={across!r} makes one axis of the columns, by default the observations. Name "
            "the columns that label the lines as the other axes."
        )
    return layout


def _warn_of_observations_last(array: object) -> None:
    """Warn if a stored array seems to have its observations on the last axis.

    MATLAB and R store arrays column by column, and their users put the observations last.
    """
    if not isinstance(values := getattr(array, "values", array), np.ndarray):
        return
    shape, by_column = values.shape, values.flags.f_contiguous
    if by_column and len(shape) > 2 and shape[-1] > 2 * max(shape[:-1]):
        warn(
            f"The array has shape {shape}, and is read as {shape[0]} observations. If they are "
            "on its last axis, give obs_axis=-1 (--obs-axis -1). To confirm the first, count it "
            f"from the end: obs_axis={-len(shape)}."
        )


def _line_numbers(lines: Sequence[int] | None) -> list[int] | None:
    """Check the option `skip_lines`, and return it as a list."""
    if lines is not None and (isinstance(lines, str) or not np.iterable(lines)):
        raise ValueError(f"skip_lines lists lines by number, from 1, as in [2, 3], not {lines!r}.")
    return None if lines is None else [check_count(n, "Each entry of skip_lines") for n in lines]


class _Request(NamedTuple):
    """What `read` was told about the layout of a source, or of each of its members."""

    layout: layouts.TableLayout
    spelling: Spelling
    shape: tuple[int, ...] | None
    header: bool | None
    skip_lines: list[int] | None
    max_cells: int

    def folded(self, data: LabelledArray, levels: Levels | None = None) -> LabelledArray:
        """Fold a wide table's columns into modes, by `shape` or by a header of several lines."""
        if self.shape is None:
            return folding.by_header(data, levels) if levels else data
        return data if self.shape == data.shape[1:] else folding.reshaped(data, self.shape, levels)

    def laid_out(
        self,
        opened: object,
        order: dict[str, Order],
        axis: int | str,
        stacking_names: list[Hashable],
    ) -> LabelledArray:
        """Return what `open_source` gave for one source as a labelled array.

        Args:
            opened: Lines, a table or an array.
            order: The option of `read`. The entries that are applied here are removed from it.
            axis: An array's axis of observations.
            stacking_names: If the source is one observation of many, the name that their axis will
                get. No column may have it.
        """
        layout = self.layout
        if isinstance(opened, Lines):
            if not (layout.keys or layout.value or layout.drop) and is_french(opened.records):
                lines = first_table_lines(opened.records)
                return self.folded(table_as_array(lines, opened.separator))
            guess = self.skip_lines is None
            opened = tables.from_records(
                opened.records, layout.keys, self.header, opened.separator, guess
            )
        elif self.skip_lines:
            raise ValueError("skip_lines is for text files and sheets.")
        if isinstance(opened, tables.FileTable):
            if taken := [name for name in stacking_names if name in opened.names]:
                raise ValueError(
                    f"Each file or sheet is an observation, but {taken[0]!r} is a column. Name it "
                    "as row; or, for parts of one table, pass the frame from pandas.concat."
                )
            data = layouts.from_table(opened, layout, self.spelling, order, self.max_cells)
            return self.folded(data, None if layout.across else opened.levels)
        most_keys = 1 if hasattr(opened, "sel") else 0  # obs may name an axis of a labelled array
        if layout.across is not None or len(layout.keys) > most_keys:
            raise ValueError("obs, row and col name a table's columns. An array takes obs_axis.")
        axis = layout.keys[0] if layout.keys else axis
        return self.folded(_from_array(opened, axis, self.max_cells))

    def stacked(
        self,
        parts: dict[str, Any],
        open_part: Callable[[object], object] | None,
        order: dict[str, Order],
        obs: list[Hashable],
        origin: Origin,
    ) -> LabelledArray:
        """Lay out each part as one observation, and stack them along an axis named `obs`.

        `open_part` opens files one at a time, to save memory. It is None for sheets, which are
        open.
        """
        observations, row_numbers = {}, {}
        with CollectedWarnings([]):  # what holds for every member is said once
            for name, part in parts.items():
                try:
                    opened = open_part(part) if open_part else part
                    observations[name] = self.laid_out(opened, dict(order), 0, obs)
                except TooLargeError:
                    raise
                except ValueError as error:
                    raise ValueError(f"In {name!r}: {error}") from error
                check_size((len(parts), *observations[name].shape), self.max_cells)
                if is_frame(part) and observation_keys(observations[name]).origin == "invented":
                    row_numbers[name] = Keys(observation_keys(part), "row numbers")
        data, axis = stack(observations, self.max_cells, row_numbers), " ".join(map(str, obs))
        ids = Keys(observations, origin, axis or None)
        dims = (axis or data.dims[0], *data.dims[1:])
        return LabelledArray(data.values, dims, (ids, *data.labels[1:]))


@heartbeat("reading")
def read(
    source: object,
    *,
    obs: Columns = None,
    row: Columns = None,
    col: Columns = None,
    value: Columns = None,
    across: str | None = None,
    order: Mapping[str, Order] | None = None,
    shape: Sequence[int] | None = None,
    drop: Columns = None,
    missing: float | str | Sequence[float | str] | None = None,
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
        encoding: The code page of a text file that is neither Unicode nor Windows-1252.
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
    several = parts is not None or sheet == EVERY_SHEET
    if several:  # each member is one observation, so its first axis is the first mode
        layout = _layout(modes[:1], modes[1:], None, value, drop, across)
    else:
        layout = _layout(obs, row, col, value, drop, across)
    spelling = Spelling(decimal, list(map(str, codes)))
    request = _Request(layout, spelling, shape, header, skipped, max_cells)
    open_one = functools.partial(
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
    content = parts or open_one(source)
    if parts or (is_path and isinstance(content, dict)):
        # A folder has no order of its own, so nothing may be paired with it by position.
        origin: Origin = "sorted ids" if parts and is_path else "ids"
        data = request.stacked(content, open_one if parts else None, order, _listed(obs), origin)
        data = _from_array(data, obs_axis, max_cells) if obs_axis else data
    else:
        if is_path and obs_axis == 0 and not layout.keys:
            _warn_of_observations_last(content)
        data = request.laid_out(content, order, obs_axis, _listed(obs) if several else [])
    data = reordered(data, order) if order else data
    apply_codes(data.values, codes)
    return data
