"""Find the table among the lines of a text file or a sheet."""

import collections
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tbfa_jax.data.keys import as_text as as_text
from tbfa_jax.data.messages import quote_some
from tbfa_jax.io.dates import is_date
from tbfa_jax.io.notes import Record, table_end, warn_of_skipped
from tbfa_jax.io.numbers import holds_number, is_missing, is_number

SNIFFED_LINES = 300


class LayoutError(ValueError):
    """The options that name a table's columns do not fit it."""


class Table(NamedTuple):
    names: list[str]
    columns: list[Any]  # arrays of text, or a frame's own columns
    lines: np.ndarray
    unit: str = "line"
    separator: str = ","
    n_index: int = 0  # how many of the first columns were a frame's index

    def place(self, row: Any) -> str:
        return f"{self.unit} {self.lines[row]}"

    def key(self, row: int, columns: Sequence[int]) -> str:
        cells = (np.asarray(self.columns[k], object)[row] for k in columns)
        pairs = zip(columns, cells, strict=True)
        return ", ".join(f"{self.names[k]}={as_text(cell)!r}" for k, cell in pairs)

    def find(self, name: Any) -> int:
        for fold in (str, str.casefold):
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


def _is_header(line: int, fields: list[str], below: list[str]) -> bool:
    def words(cells: list[str]) -> list[bool]:
        return [not (holds_number(cell) or is_missing(cell)) for cell in cells]

    rest, wordy = [field.strip() for field in fields[1:]], words(fields)
    fractions = sum(is_number(field) and not field.isdecimal() for field in rest)
    if any(wordy[1:]):  # among many fractions, a word is a fault in the data
        return fractions <= len(rest) / 2
    if wordy[0] and (not words(below)[0] or "\\TIME" in fields[0].upper()):
        return True
    if all(re.fullmatch(r"[0-9]+(\.[0-9]+)?", field) for field in rest):
        steps = np.diff([float(field) for field in rest])
        years = len(rest) > 2 and np.all(steps == -1) and is_date(rest[0])
        if years or (np.all(steps > 0) and (not fractions or len(rest) > 9)):
            raise LayoutError(
                f"Line {line} holds {'years' if years else 'rising numbers'}, which may be column "
                "names or data. Say whether the file has a header."
            )
    return False


def from_records(
    records: list[Record], keys: Sequence[str], header: bool | None, separator: str
) -> Table:
    def is_comment(fields: list[str]) -> bool:
        return (
            fields[0].startswith(("#", "```"))
            and _filled(fields) == 1
            and not is_missing(fields[0])
        )

    comments = [record for record in records if is_comment(record[1])]
    records = [record for record in records if not is_comment(record[1])] if comments else records
    if len(records) < 2:
        raise ValueError("The file holds no table: it has fewer than two lines.")
    start = _header_index(records, keys)
    line, first = records[start]
    end = start + 1 + table_end(records[start + 1 :], len(first))
    titles, records, notes = records[:start], records[start:end], records[end:]
    if header is None:
        header = bool(keys) or _is_header(line, first, records[-1][1])
    names = [as_text(field) for field in first] if header else list(map(str, range(len(first))))
    repeats = []
    if header:
        records = records[1:]
        if not all(map(is_number, first)):  # files that were joined repeat it
            repeats = [record for record in records if record[1] == first]
            records = [record for record in records if record[1] != first]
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
    warn_of_skipped(titles, "above the table")
    warn_of_skipped(comments, "as comments")
    warn_of_skipped(repeats, "as repeats of the header")
    warn_of_skipped(notes, "as notes under the table")
    columns = [np.array([f[k] for _, f in records], object) for k in range(len(names))]
    return Table(names, columns, np.array([number for number, _ in records]), "line", separator)
