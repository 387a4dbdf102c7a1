"""Arrange a table in long, panel or wide form as an array."""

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
    arranged,
    axis_of,
    in_time,
    take_order,
    warn_of_typing_errors,
    with_one_spelling,
)
from tbfa_jax.io.numbers import is_boolean, is_missing, is_number
from tbfa_jax.io.packed import check_size
from tbfa_jax.io.tables import LayoutError, Table, as_text, split_keys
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


class Layout(NamedTuple):
    """The names of the columns in each role."""

    obs: list[Any]
    modes: list[Any]
    value: list[Any]
    drop: list[Any]
    across: str | None = None

    def runs_across(self, name: Any) -> bool:
        return self.across is not None and as_text(name).casefold() == self.across.casefold()

    @property
    def keys(self) -> list[Any]:
        """Those that are columns."""
        return [name for name in self.obs + self.modes if not self.runs_across(name)]


def _without_remarks(table: Table, columns: Sequence[int], spelling: Spelling) -> list[int]:
    remarks = [c for c in columns if is_text(table.columns[c], spelling.missing)]
    if len(remarks) == len(columns):
        texts = f": {quote_some([table.names[c] for c in remarks])} hold text" if remarks else ""
        raise LayoutError(f"The table has no column of values besides its keys{texts}.")
    return leave_out(table, columns, remarks, "text, and no key")


def by_keys(
    table: Table,
    keys: Sequence[Sequence[int]],
    columns: Sequence[int],
    spelling: Spelling,
    max_cells: int,
    order: dict[str, Any],
    *,
    timed: bool = True,
    chosen: bool = True,
) -> LabelledArray:
    """An axis per group of keys, and a last one for the columns. What is absent is missing.

    If `timed`, the first axis is the observations'. Unless `chosen`, columns may be no values.
    """
    axes = [axis_of(table, own, order, timed and not k) for k, own in enumerate(keys)]
    axes = with_one_spelling(axes)
    shape, flat = tuple(len(axis.labels) for axis in axes), [k for own in keys for k in own]
    advice = f"The table has {len(table.lines):,} lines; check its keys."
    check_size((*shape, 1), max_cells, advice)
    places = np.asarray(np.ravel_multi_index([axis.places for axis in axes], shape))
    if (repeated := require("pandas", "io").Index(places).duplicated()).any():
        second = repeated.argmax()
        first = table.place((places == places[second]).argmax())
        raise LayoutError(
            f"Duplicate key on {table.place(second)}, first seen on {first}: "
            f"{table.key(second, flat)}."
        )
    for axis in axes:
        warn_of_typing_errors(table, axis)
    columns = columns if chosen else _without_remarks(table, columns, spelling)
    check_size((*shape, len(columns)), max_cells, advice)
    values = np.full((math.prod(shape), len(columns)), np.nan)
    values[places] = found = numbers(table, columns, spelling, flat)
    if not chosen:
        warn_of_codes_as_variables(table, columns, found)
    dims = (*(axis.name or "observation" for axis in axes), "variable")
    first_labels = axes[0].keys() if timed else tuple(axes[0].labels)
    of_modes = (axis.of_mode(axes[0]) for axis in axes[1:])
    variables = tuple(table.names[column] for column in columns)
    return LabelledArray(values.reshape(*shape, -1), dims, (first_labels, *of_modes, variables))


def _by_lines(table: Table, columns: list[int], spelling: Spelling, chosen: bool) -> LabelledArray:
    """A line per observation. A first column that is unnamed or has no number labels them."""
    lines: Any = None
    if index := [c for c in range(table.n_index) if (c in columns) != chosen]:
        lines = map(" ".join, zip(*(spelled(table.columns[c]) for c in index), strict=True))
        lines = Keys(lines, "ids", " ".join(table.names[c] for c in index).strip() or None)
        columns = [c for c in columns if c not in index]
    elif len(columns) > 1 and columns[0] == 0:
        texts = [as_text(cell) for cell in table.columns[0]]
        wordy = not any(map(is_number, texts)) and not all(map(is_missing, texts))
        if table.names[0] in _INDEX_NAMES or (wordy and not any(map(is_boolean, texts))):
            numbered = all(map(str.isdecimal, texts))
            lines = Keys(texts, "row numbers" if numbered else "ids", table.names[0] or None)
            columns = columns[1:]
    distinct = lines is not None and len(set(lines)) == len(lines)
    if not chosen:
        for c in (
            c for c in columns if not distinct and is_text(table.columns[c], spelling.missing)
        ):
            if not any(map(is_missing, texts := texts_of(table.columns[c]))):  # it may be a key
                raise LayoutError(
                    f"{table.place(0).capitalize()}, column {table.names[c]!r}: {texts[0]!r} is "
                    "not a number. Name the column as a key (obs, row or col), or drop it."
                )
        columns = _without_remarks(table, columns, spelling)
    if distinct and is_date(lines[0]) and not is_number(lines[0]):
        timed = in_time(lines, table.names[0])
        if timed and list(lines) not in (timed, timed[::-1]):
            warn(f"The lines are not in order of time. To sort them, give obs={table.names[0]!r}.")
    values = numbers(table, columns, spelling, [0] if lines else [])
    if not chosen:
        warn_of_codes_as_variables(table, columns, values)
    return labelled(values, [lines, [table.names[c] for c in columns]])


def _turned(data: LabelledArray, name: str, axis: int, how: Any) -> LabelledArray:
    """The columns are the labels of one more key, which becomes this axis."""
    position = {without_code(label): k for k, label in enumerate(data.labels[-1])}
    if len(position) < data.shape[-1]:
        twice = next(t for k, t in enumerate(data.labels[-1]) if position[without_code(t)] != k)
        raise ValueError(f"Several columns are named {twice!r}.")
    own = list(position)
    own = (in_time(own, name) or own) if how is None else arranged(own, name, how)
    values = np.moveaxis(data.values[..., [position[label] for label in own]], -1, axis)
    dims, labels = list(data.dims[:-1]), list(data.labels[:-1])
    dims.insert(axis, name)
    moved = axis == 0 and own != list(position)
    labels.insert(axis, Keys(own, "sorted ids", name) if moved else tuple(own))
    return LabelledArray(np.ascontiguousarray(values), tuple(dims), tuple(labels))


def from_table(
    table: Table, layout: Layout, spelling: Spelling, order: dict[str, Any], max_cells: int
) -> LabelledArray:
    """The entries of `order` that it applies are removed."""
    table = split_keys(table, layout.keys + layout.drop)
    keys, chosen = ([table.find(name) for name in own] for own in (layout.keys, layout.value))
    if len({*keys, *chosen}) < len(keys) + len(chosen):
        raise LayoutError("One column is named twice among obs, row, col and value.")
    taken = {*keys, *map(table.find, layout.drop)}
    taken |= {0} if keys and table.names[0] in _INDEX_NAMES else set()
    taken |= set(range(table.n_index)) if keys else set()
    columns = chosen or [k for k in range(len(table.names)) if k not in taken]
    if not keys:
        if columns[:1] == [0] and re.fullmatch(r"\w+(,\w+)+(\\\w+)?", table.names[0]):
            joined = f"The column {table.names[0]!r} joins several keys. Name them as obs and row."
            if "\\" in table.names[0]:
                raise LayoutError(f"{joined} The one that heads the columns takes across.")
            warn(f"{joined} For now, each line is an observation.")
        return _by_lines(table, columns, spelling, bool(chosen))
    if not chosen and layout.across is not None:
        others = [c for c in columns if not is_date(table.names[c])]
        if len(columns) - len(others) > 1:
            columns = leave_out(table, columns, others, "no date, and no key")
    elif not chosen and any(table.names[c] == "OBS_VALUE" for c in columns):
        others = [c for c in columns if table.names[c] != "OBS_VALUE"]
        columns = leave_out(table, columns, others, "SDMX has its values in 'OBS_VALUE'")
    count = sum(not layout.runs_across(name) for name in layout.obs)
    groups = [own for own in (keys[:count], *([k] for k in keys[count:])) if own]
    data = by_keys(
        table, groups, columns, spelling, max_cells, order, timed=count > 0, chosen=bool(chosen)
    )
    if layout.across is not None:
        roles = [layout.runs_across(name) for name in (layout.obs[0], *layout.modes)]
        axis = [*roles, True].index(True)
        return _turned(data, layout.across, axis, take_order(order, layout.across))
    if len(groups) > 1 and data.shape[-1] == 1:
        return LabelledArray(data.values[..., 0], data.dims[:-1], data.labels[:-1])
    return data
