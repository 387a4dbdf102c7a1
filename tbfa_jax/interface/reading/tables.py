"""Find the table among the lines of a text file or a sheet."""

import collections
import datetime
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tbfa_jax.interface.reading.numbers import is_missing, is_number

Record = tuple[int, list[str]]  # a line number and its fields
SNIFFED_LINES = 300


class Table(NamedTuple):
    names: list[str]
    columns: list[Any]  # arrays of text, or a frame's own columns
    lines: np.ndarray
    unit: str = "line"
    separator: str = ","

    def place(self, row: Any) -> str:
        return f"{self.unit} {self.lines[row]}"

    def find(self, name: Any) -> int:
        for fold in (str, str.casefold):
            matches = [i for i, own in enumerate(self.names) if fold(own) == fold(as_text(name))]
            if len(matches) == 1:
                return matches[0]
        problem = "Several columns are" if matches else "No column is"
        shown = ", ".join(map(repr, self.names[:12])) + ", …" * (len(self.names) > 12)
        raise ValueError(f"{problem} named {name!r}. The columns are {shown}.")


def as_text(value: Any) -> str:
    """A label or a cell as people would write it."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    elif isinstance(value, datetime.datetime):
        value = str(value).removesuffix(" 00:00:00")
    return unicodedata.normalize("NFC", str(value)).strip().strip("\ufeff\u200b")


def _filled(fields: Sequence[str]) -> int:
    return sum(bool(field.strip()) for field in fields)


def _header_index(records: list[Record], keys: Sequence[str]) -> int:
    """The first line that names the keys, or else the first that is too full to be a title."""
    top, wanted = records[:SNIFFED_LINES], {as_text(key).casefold() for key in keys}
    for index, (_, fields) in enumerate(top):
        if wanted and wanted <= {as_text(field).casefold() for field in fields}:
            return index
    least = min(2, max(_filled(fields) for _, fields in top))
    width = collections.Counter(len(fields) for _, fields in top).most_common(1)[0][0]
    for index, (_, fields) in enumerate(top):
        numeric = all(is_number(field) or is_missing(field) for field in fields)
        if (numeric and len(fields) > 1) or (_filled(fields) >= least and len(fields) >= width - 1):
            return index
    return 0


def _is_header(line: int, fields: list[str], below: list[str]) -> bool:
    def words(cells: list[str]) -> list[bool]:
        return [not (is_number(cell) or is_missing(cell)) for cell in cells]

    rest, wordy = [field.strip() for field in fields[1:]], words(fields)
    fractions = sum(is_number(field) and not field.isdecimal() for field in rest)
    if any(wordy[1:]):  # among many fractions, a word is a fault in the data
        return fractions <= len(rest) / 2
    if wordy[0] and not words(below)[0]:
        return True
    if all(re.fullmatch(r"[0-9]+(\.[0-9]+)?", field) for field in rest):
        rising = np.all(np.diff([float(field) for field in rest]) > 0)
        if rising and (not fractions or len(rest) > 9):
            raise ValueError(
                f"Line {line} holds rising numbers, which may be column names or data. "
                "Say whether the file has a header."
            )
    return False


def from_records(
    records: list[Record], keys: Sequence[str], header: bool | None, separator: str
) -> Table:
    records = [r for r in records if not (r[1][0].startswith("#") and _filled(r[1]) == 1)]
    if len(records) < 2:
        raise ValueError("The file holds no table: it has fewer than two lines.")
    records = records[_header_index(records, keys) :]
    line, first = records[0]
    if header is None:
        header = bool(keys) or _is_header(line, first, records[-1][1])
    names = [as_text(field) for field in first] if header else list(map(str, range(len(first))))
    if header:  # files that were joined repeat it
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
    columns = [np.array([f[k] for _, f in records], object) for k in range(len(names))]
    return Table(names, columns, np.array([number for number, _ in records]), "line", separator)
