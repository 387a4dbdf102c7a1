"""Find the table among the lines of a text file or a sheet."""

import collections
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tbfa_jax.data.keys import as_text as as_text
from tbfa_jax.data.messages import quote_some, warn
from tbfa_jax.io.headers import (
    Levels,
    Record,
    descriptions,
    is_header,
    is_word,
    stacked,
    table_end,
    warn_of_doubtful_data,
    warn_of_skipped,
)
from tbfa_jax.io.numbers import holds_number, is_missing, is_number, with_spaced_flag

SNIFFED_LINES = 300
_FEW_COLUMNS = 12  # under more, a line of data is hardly ever in the order of labels
_TOP = 8  # lines, which hold any header and some data


class LayoutError(ValueError):
    """The options that name a table's columns do not fit it."""


class Table(NamedTuple):
    names: list[str]
    columns: list[Any]  # arrays of text, or a frame's own columns
    lines: np.ndarray
    unit: str = "line"
    separator: str = ","
    n_index: int = 0  # how many of the first columns were a frame's index
    levels: Levels | None = None

    def place(self, row: Any) -> str:
        return f"{self.unit} {self.lines[row]}"

    def key(self, row: int, columns: Sequence[int]) -> str:
        cells = (np.asarray(self.columns[k], object)[row] for k in columns)
        pairs = zip(columns, cells, strict=True)
        return ", ".join(f"{self.names[k]}={as_text(cell)!r}" for k, cell in pairs)

    def find(self, name: Any) -> int:
        # In a frame with two levels of columns, id_ also names ("id", "").
        for fold in (str, str.casefold, lambda text: text.rstrip("_") or text):
            matches = [i for i, own in enumerate(self.names) if fold(own) == fold(as_text(name))]
            if len(matches) == 1:
                return matches[0]
        problem = "Several columns are" if matches else "No column is"
        raise LayoutError(f"{problem} named {name!r}. The columns are {quote_some(self.names)}.")


def _joined_names(name: str) -> list[str]:
    """Eurostat heads its keys freq,unit,geo\\TIME_PERIOD, where the last is what runs across."""
    return [part.strip() for part in name.partition("\\")[0].split(",")]


def split_keys(table: Table, wanted: Sequence[Any] | None) -> Table:
    """Split a first column of keys joined by commas, if one of them is wanted. None wants any."""
    if not table.names or (parts := _joined_names(table.names[0])) == table.names[:1]:
        return table
    if wanted is not None:
        lacking = {as_text(n).casefold() for n in wanted} - {n.casefold() for n in table.names}
        if lacking.isdisjoint(part.casefold() for part in parts):
            return table
    cells = [str(cell).split(",") for cell in table.columns[0]]
    for row in (row for row, own in enumerate(cells) if len(own) != len(parts)):
        if wanted is None:
            return table
        raise ValueError(
            f"{table.place(row).capitalize()} has the keys {','.join(cells[row])!r}, but "
            f"{table.names[0]!r} names {len(parts)}."
        )
    columns = list(np.array(cells, object).reshape(-1, len(parts)).T)
    return table._replace(names=parts + table.names[1:], columns=columns + table.columns[1:])


def _filled(fields: Sequence[str]) -> int:
    return sum(bool(field.strip()) for field in fields)


def _header_index(records: list[Record], keys: Sequence[str]) -> int:
    """The first line that names the keys, or else the first that is too full to be a title."""
    top, wanted = records[:SNIFFED_LINES], {as_text(key).casefold() for key in keys}
    for index, (_, fields) in enumerate(top):
        names = [*fields, *_joined_names(fields[0])]
        if wanted and wanted <= {as_text(name).casefold() for name in names}:
            return index
    least = min(2, max(_filled(fields) for _, fields in top))
    numbered = [record for record in top if any(map(holds_number, record[1][1:]))] or top
    width = collections.Counter(len(fields) for _, fields in numbered).most_common(1)[0][0]
    for index, (_, fields) in enumerate(top):
        numeric = all(is_number(field) or is_missing(field) for field in fields)
        if (numeric and len(fields) > 1) or (_filled(fields) >= least and len(fields) >= width - 1):
            return index
    return 0


def _without_comments(records: list[Record], separator: str) -> tuple[list[Record], list[Record]]:
    """And the comments. NumPy writes its header as the last of them."""
    width = len(records[len(records) // 2][1]) if records else 0
    kept, comments = [], []
    for k, (line, fields) in enumerate(records):
        if not fields[0].startswith(("#", "```")) or is_missing(fields[0]):
            kept.append((line, fields))
        elif separator == " " and fields[0] == "#" and (kept or len(fields) != width):
            heads = not kept and len(fields) == width + 1 and k + 1 < len(records)
            if heads and not any(map(is_word, records[k + 1][1])):
                kept.append((line, fields[1:]))
            else:
                comments.append((line, fields))
        else:
            (comments if _filled(fields) == 1 else kept).append((line, fields))
    return kept, comments


def _has_row_names(first: list[str], body: list[Record], separator: str) -> bool:
    """R's write.table gives the column of row names no field in the header."""
    if not body or any(len(fields) != len(first) + 1 for _, fields in body):
        return False
    labels, last = ([fields[k].strip() for _, fields in body] for k in (0, -1))
    split = separator == "," and all(map(str.isdecimal, last))  # perhaps at a decimal comma
    named = all(label.isdecimal() or is_word(label) for label in labels)
    return named and any(last) and not split and len(set(labels)) == len(labels) > 1


def _header(
    records: list[Record], keys: Sequence[str], header: bool | None
) -> tuple[int, int, list[str], Levels | None]:
    """Where it starts, how many lines it has, the columns' names, and their levels."""
    start = _header_index(records, keys)
    for top in dict.fromkeys((min(_header_index(records, ()), start), start)):
        lines = [list(map(as_text, own)) for _, own in records[top : top + _TOP]]
        found = None if header is False else stacked(lines, {as_text(k).casefold() for k in keys})
        if found and top + found[0] > start:
            if header or keys or any(is_word(c) for own in lines[: found[0]] for c in own):
                labels = found[2].labels.values()
                numeric = all(is_number(own[-1]) for own in labels)
                if header is None and numeric and len(labels) <= _FEW_COLUMNS:
                    warn(
                        f"The numbers on line {records[top + found[0] - 1][0]} are read as labels "
                        "of the columns. Confirm it with header=True (--header). If they are "
                        "data, give each column a name of its own."
                    )
                return top, *found
            raise LayoutError(
                f"Line {records[top][0]} and the next hold numbers that may label the columns. "
                "Say whether the file has a header."
            )
    line, first = records[start]
    last = records[start + table_end(records[start + 1 :], len(first))][1]
    answer = (bool(keys) or is_header(first, last)) if header is None else header
    if isinstance(answer, str):
        raise LayoutError(
            f"Line {line} holds {answer}, which may be column names or data. Say whether the "
            "file has a header."
        )
    return start, int(answer), list(map(as_text, first if answer else range(len(first)))), None


def from_records(
    records: list[Record],
    keys: Sequence[str],
    header: bool | None,
    separator: str,
    guess: bool = True,
) -> Table:
    """Unless told not to `guess`, it skips the lines under the header that describe the columns."""
    records, comments = _without_comments(records, separator)
    if len(records) < 2:
        raise ValueError("The file holds no table: it has fewer than two lines.")
    if any(re.search(r"\w\\[A-Za-z_]+\s*$", fields[0]) for _, fields in records[:_TOP]):
        records[1:] = [(n, [own[0], *map(with_spaced_flag, own[1:])]) for n, own in records[1:]]
    start, depth, names, levels = _header(records, keys, header)
    line, first = records[start]
    heading = [fields for _, fields in records[start : start + depth]]
    body = start + max(depth, 1)
    end = body + table_end(records[body:], len(first))
    titles, records, notes = records[:start], records[start + depth : end], records[end:]
    if depth and _has_row_names(first, records, separator):
        names = ["", *names]
        if separator not in " \t":
            warn(f"Line {line} has a field fewer than the others, so their first is a label.")
    repeats = []
    if depth and not all(map(is_number, first)):  # files that were joined repeat it
        repeats = [record for record in records if record[1] in heading]
        records = [record for record in records if record[1] not in heading]
    described = descriptions(records) if depth and guess else []
    records = records[len(described) :]
    while (
        len(names) > 1
        and not names[-1]
        and not any(_filled(f[len(names) - 1 :]) for _, f in records)
    ):
        names.pop()
    if not records:
        raise ValueError(f"The table has a header on line {line}, but no data.")
    for number, fields in records:
        if len(fields) != len(names) and (
            len(fields) < len(names) or _filled(fields[len(names) :])
        ):
            raise ValueError(
                f"Line {number} has {len(fields)} fields, but line {line} has {len(names)}."
            )
    if guess:
        warn_of_doubtful_data(names, records)
    warn_of_skipped(titles, "above the table")
    warn_of_skipped(described, "under the header, as units, codes or descriptions")
    warn_of_skipped(comments, "as comments")
    warn_of_skipped(repeats, "as repeats of the header")
    warn_of_skipped(notes, "as notes under the table")
    columns = [np.array([f[k] for _, f in records], object) for k in range(len(names))]
    lines = np.array([number for number, _ in records])
    return Table(names, columns, lines, "line", separator, levels=levels)
