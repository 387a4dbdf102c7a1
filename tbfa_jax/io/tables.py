"""Find the table among the lines of a text file or a sheet."""

import collections
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, SupportsIndex, TypeAlias

import numpy as np

from tbfa_jax.data.keys import as_text as as_text
from tbfa_jax.data.messages import quote_some, warn
from tbfa_jax.io.headers import (
    Levels,
    Record,
    descriptions,
    is_header,
    is_word,
    stacked_header,
    table_end,
    warn_of_doubtful_data,
    warn_of_skipped,
)
from tbfa_jax.io.numbers import holds_number, is_missing, is_number, with_spaced_flag

if TYPE_CHECKING:
    import pandas as pd

Column: TypeAlias = "np.ndarray | pd.Series"  # text from a file, or a frame's column

SNIFFED_LINES = 300  # how many lines are looked at to find the separator and the header
_FEW_COLUMNS = 12  # with more columns, a line of data hardly ever looks like labels by chance
_TOP = 8  # this many lines hold any header and some data


class LayoutError(ValueError):
    """The options that name a table's columns do not fit it."""


class FileTable(NamedTuple):
    """Named columns of one length, with what messages need to point at a row.

    Attributes:
        names: The name of each column.
        columns: The cells of each: a NumPy array of text, or a pandas series.
        lines: The number that each row has in its source.
        unit: What the source calls a row: "line" or "row".
        separator: The one between a text file's fields. A semicolon hints at decimal commas.
        n_index: How many of the first columns were a frame's index.
        levels: The labels in a header of several lines, if it has one.
    """

    names: list[str]
    columns: list[Any]
    lines: np.ndarray
    unit: str = "line"
    separator: str = ","
    n_index: int = 0
    levels: Levels | None = None

    def place(self, row: SupportsIndex) -> str:
        """Return where a row is in the source, such as "line 7"."""
        return f"{self.unit} {self.lines[int(row)]}"

    def key(self, row: int, columns: Sequence[int]) -> str:
        """Return a row's cells in these columns, such as "year='2001', site='Bonn'"."""
        cells = (np.asarray(self.columns[k], object)[row] for k in columns)
        pairs = zip(columns, cells, strict=True)
        return ", ".join(f"{self.names[k]}={as_text(cell)!r}" for k, cell in pairs)

    def find(self, name: object) -> int:
        """Return the position of a column: by its exact name, or else ignoring case."""
        # In a frame with two levels of columns, id_ also names ("id", "").
        for fold in (str, str.casefold, lambda text: text.rstrip("_") or text):
            wanted = fold(as_text(name))
            matches = [k for k, heading in enumerate(self.names) if fold(heading) == wanted]
            if len(matches) == 1:
                return matches[0]
        problem = "Several columns are" if matches else "No column is"
        raise LayoutError(f"{problem} named {name!r}. The columns are {quote_some(self.names)}.")


def _joined_names(name: str) -> list[str]:
    """Split a heading such as Eurostat's freq,unit,geo\\TIME_PERIOD into the names of its keys.

    What follows the backslash names the key that runs across the columns, and is left out.
    """
    return [part.strip() for part in name.partition("\\")[0].split(",")]


def split_keys(table: FileTable, wanted: Sequence[object] | None) -> FileTable:
    """Split a first column of keys joined by commas, if one of them is wanted. None wants any."""
    if not table.names or (parts := _joined_names(table.names[0])) == table.names[:1]:
        return table
    if wanted is not None:
        lacking = {as_text(n).casefold() for n in wanted} - {n.casefold() for n in table.names}
        if lacking.isdisjoint(part.casefold() for part in parts):
            return table
    cells = [str(cell).split(",") for cell in table.columns[0]]
    for row, row_keys in enumerate(cells):
        if len(row_keys) == len(parts):
            continue
        if wanted is None:
            return table
        raise ValueError(
            f"{table.place(row).capitalize()} has the keys {','.join(row_keys)!r}, but "
            f"{table.names[0]!r} names {len(parts)}."
        )
    columns = list(np.array(cells, object).reshape(-1, len(parts)).T)
    return table._replace(names=parts + table.names[1:], columns=columns + table.columns[1:])


def _count_filled(fields: Sequence[str]) -> int:
    return sum(bool(field.strip()) for field in fields)


def _header_index(records: list[Record], keys: Sequence[str]) -> int:
    """Return the index of the first line that names the keys, or is too full to be a title."""
    top, wanted = records[:SNIFFED_LINES], {as_text(key).casefold() for key in keys}
    for index, (_, fields) in enumerate(top):
        names = [*fields, *_joined_names(fields[0])]
        if wanted and wanted <= {as_text(name).casefold() for name in names}:
            return index
    least = min(2, max(_count_filled(fields) for _, fields in top))
    numbered = [record for record in top if any(map(holds_number, record[1][1:]))] or top
    width = collections.Counter(len(fields) for _, fields in numbered).most_common(1)[0][0]
    for index, (_, fields) in enumerate(top):
        numeric = all(is_number(field) or is_missing(field) for field in fields)
        if (numeric and len(fields) > 1) or (
            _count_filled(fields) >= least and len(fields) >= width - 1
        ):
            return index
    return 0


def _without_comments(records: list[Record], separator: str) -> tuple[list[Record], list[Record]]:
    """Return the lines that are no comments, and then the comments, which begin with #.

    NumPy writes its header as the last comment before the numbers, so that one is kept.
    """
    width = len(records[len(records) // 2][1]) if records else 0
    kept, comments = [], []
    for k, (line, fields) in enumerate(records):
        if not fields[0].startswith(("#", "```")) or is_missing(fields[0]):  # such as #N/A
            kept.append((line, fields))
        elif separator == " " and fields[0] == "#" and (kept or len(fields) != width):
            may_be_header = not kept and len(fields) == width + 1 and k + 1 < len(records)
            if may_be_header and not any(map(is_word, records[k + 1][1])):
                kept.append((line, fields[1:]))
            else:
                comments.append((line, fields))
        elif _count_filled(fields) == 1:
            comments.append((line, fields))
        else:  # a line of the table whose first cell happens to begin with #
            kept.append((line, fields))
    return kept, comments


def _has_row_names(header: list[str], body: list[Record], separator: str) -> bool:
    """Return whether each line begins with a label that has no heading, as R's write.table does."""
    if not body or any(len(fields) != len(header) + 1 for _, fields in body):
        return False
    labels, last_cells = ([fields[k].strip() for _, fields in body] for k in (0, -1))
    may_be_decimals = separator == "," and all(map(str.isdecimal, last_cells))
    named = all(label.isdecimal() or is_word(label) for label in labels)
    return named and any(last_cells) and not may_be_decimals and len(set(labels)) == len(labels) > 1


class _Header(NamedTuple):
    start: int  # the index of its first line among the records
    depth: int  # its number of lines, which is 0 if the table has no header
    names: list[str]
    levels: Levels | None


def _header_of_several_lines(
    records: list[Record], start: int, keys: Sequence[str], header: bool | None
) -> _Header | None:
    """Return a header of several lines that includes the line at `start`, if there is one."""
    wanted = {as_text(key).casefold() for key in keys}
    # The keys may be named on a later line of the header than its first.
    for top in dict.fromkeys((min(_header_index(records, ()), start), start)):
        lines = [list(map(as_text, fields)) for _, fields in records[top : top + _TOP]]
        if (candidate := stacked_header(lines, wanted)) is None:
            continue
        depth, names, levels = candidate
        if top + depth <= start:
            continue
        if not (header or keys or any(is_word(cell) for line in lines[:depth] for cell in line)):
            raise LayoutError(
                f"Line {records[top][0]} and the next hold numbers that may label the columns. "
                "Say whether the file has a header."
            )
        ends_in_numbers = all(is_number(labels[-1]) for labels in levels.labels.values())
        if header is None and ends_in_numbers and len(levels.labels) <= _FEW_COLUMNS:
            warn(
                f"The numbers on line {records[top + depth - 1][0]} are read as labels "
                "of the columns. Confirm it with header=True (--header). If they are "
                "data, give each column a name of its own."
            )
        return _Header(top, depth, names, levels)
    return None


def _find_header(records: list[Record], keys: Sequence[str], header: bool | None) -> _Header:
    """Return the table's header. Without one, the columns are numbered from 0."""
    start = _header_index(records, keys)
    if header is not False and (deep := _header_of_several_lines(records, start, keys, header)):
        return deep
    line, first_fields = records[start]
    last_fields = records[start + table_end(records[start + 1 :], len(first_fields))][1]
    verdict = (bool(keys) or is_header(first_fields, last_fields)) if header is None else header
    if isinstance(verdict, str):
        raise LayoutError(
            f"Line {line} holds {verdict}, which may be column names or data. Say whether the "
            "file has a header."
        )
    if verdict:
        return _Header(start, 1, list(map(as_text, first_fields)), None)
    return _Header(start, 0, list(map(str, range(len(first_fields)))), None)


def _with_eurostat_flags_spaced(records: list[Record]) -> list[Record]:
    """In a table of Eurostat's, known by a heading such as geo\\TIME, write 5.1p as 5.1 p."""
    if not any(re.search(r"\w\\[A-Za-z_]+\s*$", fields[0]) for _, fields in records[:_TOP]):
        return records
    body = [(line, [fields[0], *map(with_spaced_flag, fields[1:])]) for line, fields in records[1:]]
    return records[:1] + body


def _without_empty_last_columns(names: list[str], records: list[Record]) -> list[str]:
    """Drop the names of last columns that exist only because each line ends in a separator."""
    while len(names) > 1 and not names[-1]:
        if any(_count_filled(fields[len(names) - 1 :]) for _, fields in records):
            break
        names = names[:-1]
    return names


def _check_widths(records: list[Record], width: int, header_line: int) -> None:
    """Refuse a line that is too short, or that holds something beyond the last column."""
    for line, fields in records:
        if len(fields) < width or (len(fields) > width and _count_filled(fields[width:])):
            raise ValueError(
                f"Line {line} has {len(fields)} fields, but line {header_line} has {width}."
            )


def from_records(
    records: list[Record],
    keys: Sequence[str],
    header: bool | None,
    separator: str,
    guess: bool = True,
) -> FileTable:
    """Return the table among these lines. A warning names every line that is skipped.

    Args:
        records: The lines of a text file or a sheet.
        keys: Names of columns that the header is known to have.
        header: Whether there is a header, or None to tell from the first line.
        separator: The one by which the lines were split.
        guess: Whether to skip lines under the header that describe the columns, as units do.
    """
    records, comments = _without_comments(records, separator)
    if len(records) < 2:
        raise ValueError("The file holds no table: it has fewer than two lines.")
    records = _with_eurostat_flags_spaced(records)
    start, depth, names, levels = _find_header(records, keys, header)
    line, first_fields = records[start]
    heading = [fields for _, fields in records[start : start + depth]]
    body = start + max(depth, 1)
    end = body + table_end(records[body:], len(first_fields))
    titles, records, notes = records[:start], records[start + depth : end], records[end:]
    if depth and _has_row_names(first_fields, records, separator):
        names = ["", *names]
        if separator not in " \t":
            warn(f"Line {line} has a field fewer than the others, so their first is a label.")
    repeats = []
    if depth and not all(map(is_number, first_fields)):  # files that were joined repeat it
        repeats = [record for record in records if record[1] in heading]
        records = [record for record in records if record[1] not in heading]
    described = descriptions(records) if depth and guess else []
    records = records[len(described) :]
    names = _without_empty_last_columns(names, records)
    if not records:
        raise ValueError(f"The table has a header on line {line}, but no data.")
    _check_widths(records, len(names), line)
    if guess:
        warn_of_doubtful_data(names, records)
    warn_of_skipped(titles, "above the table")
    warn_of_skipped(described, "under the header, as units, codes or descriptions")
    warn_of_skipped(comments, "as comments")
    warn_of_skipped(repeats, "as repeats of the header")
    warn_of_skipped(notes, "as notes under the table")
    columns = [np.array([f[k] for _, f in records], object) for k in range(len(names))]
    lines = np.array([number for number, _ in records])
    return FileTable(names, columns, lines, "line", separator, levels=levels)
