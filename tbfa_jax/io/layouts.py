"""Arrange a table as an array.

- In long form, a line holds one cell, and keys give its observation, row and column.
- In panel form, a line holds one row of an observation, and the other columns are the variables.
- In wide form, a line holds a whole observation.
"""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tbfa_jax.data.keys import Keys, spelled
from tbfa_jax.data.labelled import LabelledArray, labelled
from tbfa_jax.data.messages import quote_some, warn
from tbfa_jax.io.dates import is_date, without_code
from tbfa_jax.io.keys import (
    Order,
    arranged,
    axis_of,
    in_time,
    take_order,
    warn_of_typing_errors,
    with_one_spelling,
)
from tbfa_jax.io.numbers import is_boolean, is_missing, is_number
from tbfa_jax.io.packed import check_size
from tbfa_jax.io.tables import FileTable, LayoutError, as_text, split_keys
from tbfa_jax.io.values import (
    Spelling,
    is_text,
    leave_out,
    numbers,
    texts_of,
    warn_of_codes_as_variables,
)
from tbfa_jax.runtime.extras import require

_INDEX_NAMES = ("", "Unnamed: 0")  # of a frame's index, saved as a column


class TableLayout(NamedTuple):
    """The names of the columns in each role, as `read` was given them.

    Attributes:
        obs: The keys that together name the observation.
        modes: The key of each mode.
        value: The columns of values, or none for all that are left.
        drop: The columns to ignore.
        across: The name of the key whose labels head the columns. It may be in `obs` or `modes`.
    """

    obs: list[Any]
    modes: list[Any]
    value: list[Any]
    drop: list[Any]
    across: str | None = None

    def runs_across(self, name: object) -> bool:
        """Return whether this is the key whose labels head the columns."""
        return self.across is not None and as_text(name).casefold() == self.across.casefold()

    @property
    def keys(self) -> list[Any]:
        """The keys that are columns of the table, which is all but the one that runs across."""
        return [name for name in self.obs + self.modes if not self.runs_across(name)]


def _without_remarks(table: FileTable, columns: Sequence[int], spelling: Spelling) -> list[int]:
    """Return the columns without those that hold only text, and warn of these."""
    remarks = [c for c in columns if is_text(table.columns[c], spelling.missing)]
    if len(remarks) == len(columns):
        texts = f": {quote_some([table.names[c] for c in remarks])} hold text" if remarks else ""
        raise LayoutError(f"The table has no column of values besides its keys{texts}.")
    return leave_out(table, columns, remarks, "text, and no key")


def by_keys(
    table: FileTable,
    keys: Sequence[Sequence[int]],
    columns: Sequence[int],
    spelling: Spelling,
    max_cells: int,
    order: dict[str, Order],
    *,
    timed: bool = True,
    chosen: bool = True,
) -> LabelledArray:
    """Return an array with an axis for each group of keys, and a last one for the columns.

    A combination of keys that no line has gives missing cells.

    Args:
        table: The table.
        keys: For each axis, the positions of the columns that label it.
        columns: The positions of the columns of values.
        spelling: How their numbers are written.
        max_cells: The largest array allowed.
        order: The option of `read`. The entries that are applied are removed.
        timed: Whether the first axis is the observations', so that its dates go by time.
        chosen: Whether the user named the columns. If not, those of text are left out.
    """
    axes = [axis_of(table, group, order, timed and k == 0) for k, group in enumerate(keys)]
    axes = with_one_spelling(axes)
    shape = tuple(len(axis.labels) for axis in axes)
    key_columns = [column for group in keys for column in group]
    advice = f"The table has {len(table.lines):,} lines; check its keys."
    check_size((*shape, 1), max_cells, advice)
    places = np.asarray(np.ravel_multi_index([axis.places for axis in axes], shape))
    if (repeated := require("pandas", "io").Index(places).duplicated()).any():
        second = repeated.argmax()
        first = table.place((places == places[second]).argmax())
        raise LayoutError(
            f"Duplicate key on {table.place(second)}, first seen on {first}: "
            f"{table.key(second, key_columns)}."
        )
    for axis in axes:
        warn_of_typing_errors(table, axis)
    columns = columns if chosen else _without_remarks(table, columns, spelling)
    check_size((*shape, len(columns)), max_cells, advice)
    values = np.full((math.prod(shape), len(columns)), np.nan)
    parsed = numbers(table, columns, spelling, key_columns)
    values[places] = parsed
    if not chosen:
        warn_of_codes_as_variables(table, columns, parsed)
    dims = (*(axis.name or "observation" for axis in axes), "variable")
    first_labels = axes[0].keys() if timed else tuple(axes[0].labels)
    of_modes = (axis.of_mode(axes[0]) for axis in axes[1:])
    variables = tuple(table.names[column] for column in columns)
    return LabelledArray(values.reshape(*shape, -1), dims, (first_labels, *of_modes, variables))


def _line_labels(
    table: FileTable, columns: list[int], chosen: bool
) -> tuple[Keys | None, list[int]]:
    """Return the labels of a wide table's lines, if it has any, and the columns that remain.

    They are a frame's index, or else a first column that is unnamed or holds no number.
    """
    if chosen:  # a level of the index that was chosen as a value is no label
        index = [c for c in range(table.n_index) if c not in columns]
    else:  # nor is one that was dropped
        index = [c for c in range(table.n_index) if c in columns]
    if index:
        labels = map(" ".join, zip(*(spelled(table.columns[c]) for c in index), strict=True))
        name = " ".join(table.names[c] for c in index).strip()
        return Keys(labels, "ids", name or None), [c for c in columns if c not in index]
    if len(columns) > 1 and columns[0] == 0:
        texts = [as_text(cell) for cell in table.columns[0]]
        wordy = not any(map(is_number, texts)) and not all(map(is_missing, texts))
        if table.names[0] in _INDEX_NAMES or (wordy and not any(map(is_boolean, texts))):
            numbered = all(map(str.isdecimal, texts))
            keys = Keys(texts, "row numbers" if numbered else "ids", table.names[0] or None)
            return keys, columns[1:]
    return None, columns


def _refuse_unnamed_keys(table: FileTable, columns: list[int], spelling: Spelling) -> None:
    """Refuse a column with a word on every line. It may be a key, and so is not just left out."""
    for column in columns:
        if not is_text(table.columns[column], spelling.missing):
            continue
        texts = texts_of(table.columns[column])
        if not any(map(is_missing, texts)):
            raise LayoutError(
                f"{table.place(0).capitalize()}, column {table.names[column]!r}: {texts[0]!r} is "
                "not a number. Name the column as a key (obs, row or col), or drop it."
            )


def _by_lines(
    table: FileTable, columns: list[int], spelling: Spelling, chosen: bool
) -> LabelledArray:
    """Return a wide table as an array of shape (lines, columns), with a line per observation."""
    labels, columns = _line_labels(table, columns, chosen)
    distinct = labels is not None and len(set(labels)) == len(labels)
    if not chosen:
        if not distinct:
            _refuse_unnamed_keys(table, columns, spelling)
        columns = _without_remarks(table, columns, spelling)
    if labels is not None and distinct and is_date(labels[0]) and not is_number(labels[0]):
        timed = in_time(labels, table.names[0])
        if timed and list(labels) not in (timed, timed[::-1]):
            warn(f"The lines are not in order of time. To sort them, give obs={table.names[0]!r}.")
    values = numbers(table, columns, spelling, [0] if labels else [])
    if not chosen:
        warn_of_codes_as_variables(table, columns, values)
    return labelled(values, [labels, [table.names[c] for c in columns]])


def _columns_as_axis(data: LabelledArray, name: str, axis: int, how: Order | None) -> LabelledArray:
    """Move the last axis, whose headings are the labels of the key `name`, to position `axis`."""
    position = {without_code(label): k for k, label in enumerate(data.labels[-1])}
    if len(position) < data.shape[-1]:
        twice = next(t for k, t in enumerate(data.labels[-1]) if position[without_code(t)] != k)
        raise ValueError(f"Several columns are named {twice!r}.")
    headings = list(position)
    headings = (
        (in_time(headings, name) or headings) if how is None else arranged(headings, name, how)
    )
    values = np.moveaxis(data.values[..., [position[label] for label in headings]], -1, axis)
    dims, labels = list(data.dims[:-1]), list(data.labels[:-1])
    dims.insert(axis, name)
    moved = axis == 0 and headings != list(position)
    labels.insert(axis, Keys(headings, "sorted ids", name) if moved else tuple(headings))
    return LabelledArray(np.ascontiguousarray(values), tuple(dims), tuple(labels))


def _check_for_joined_keys(heading: str) -> None:
    """Refuse, or warn of, a first column such as "unit,geo" in a table that is read as wide."""
    if re.fullmatch(r"\w+(,\w+)+(\\\w+)?", heading):
        joined = f"The column {heading!r} joins several keys. Name them as obs and row."
        if "\\" in heading:
            raise LayoutError(f"{joined} The one that heads the columns takes across.")
        warn(f"{joined} For now, each line is an observation.")


def _likely_values(table: FileTable, columns: list[int], across: str | None) -> list[int]:
    """Return the columns without those that, in the tables of statistical offices, are no data."""
    if across is not None:
        others = [c for c in columns if not is_date(table.names[c])]
        if len(columns) - len(others) > 1:
            return leave_out(table, columns, others, "no date, and no key")
    elif any(table.names[c] == "OBS_VALUE" for c in columns):
        others = [c for c in columns if table.names[c] != "OBS_VALUE"]
        return leave_out(table, columns, others, "SDMX has its values in 'OBS_VALUE'")
    return columns


def from_table(
    table: FileTable,
    layout: TableLayout,
    spelling: Spelling,
    order: dict[str, Order],
    max_cells: int,
) -> LabelledArray:
    """Return the table as an array in this layout. The entries of `order` it uses are removed."""
    table = split_keys(table, layout.keys + layout.drop)
    keys = [table.find(name) for name in layout.keys]
    chosen = [table.find(name) for name in layout.value]
    if len({*keys, *chosen}) < len(keys) + len(chosen):
        raise LayoutError("One column is named twice among obs, row, col and value.")
    taken = {*keys, *map(table.find, layout.drop)}
    if keys:  # they label the lines, so an index is of no use
        taken.update(range(table.n_index))
        if table.names[0] in _INDEX_NAMES:
            taken.add(0)
    columns = chosen or [k for k in range(len(table.names)) if k not in taken]
    if not keys:
        if columns[:1] == [0]:
            _check_for_joined_keys(table.names[0])
        return _by_lines(table, columns, spelling, bool(chosen))
    if not chosen:
        columns = _likely_values(table, columns, layout.across)
    # The keys of the observations make one axis together, and every other key makes one alone.
    n_obs_keys = sum(not layout.runs_across(name) for name in layout.obs)
    timed = n_obs_keys > 0
    groups = [keys[:n_obs_keys]] if timed else []
    groups += [[key] for key in keys[n_obs_keys:]]
    data = by_keys(
        table, groups, columns, spelling, max_cells, order, timed=timed, chosen=bool(chosen)
    )
    if layout.across is not None:
        is_across = [layout.runs_across(name) for name in (layout.obs[0], *layout.modes)]
        axis = is_across.index(True) if any(is_across) else len(is_across)  # else it stays last
        return _columns_as_axis(data, layout.across, axis, take_order(order, layout.across))
    if len(groups) > 1 and data.shape[-1] == 1:  # long form: one column of values is no mode
        return LabelledArray(data.values[..., 0], data.dims[:-1], data.labels[:-1])
    return data
