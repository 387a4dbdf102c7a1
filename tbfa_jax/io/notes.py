"""Tell the notes under a table from its last lines of data."""

import itertools
import re
from collections.abc import Sequence

from tbfa_jax.data.messages import warn
from tbfa_jax.io.dates import is_date
from tbfa_jax.io.numbers import holds_number

Record = tuple[int, list[str]]  # a line number and its fields
_OPENING = re.compile(
    r"\W*((data )?sources?|(foot)?notes?|quellen?|fuente|fonte|(last )?updated?|data from database"
    r"|copyright|exported|generated|downloaded|extracted)\b.*\S|\s*([©*†]|\(\w\)) ?\S",
    re.IGNORECASE,
)
_PROSE = 4  # words
_QUOTED, _QUOTED_LENGTH = 3, 60  # lines, and the characters of each


def opens_note(text: str) -> bool:
    return _OPENING.match(text) is not None


def table_end(records: Sequence[Record], width: int) -> int:
    """How many of these lines, which follow the header, belong to the table.

    Notes have no number beside their first field, and nor has any line after them. They begin
    after a gap, with a word such as Source, or with a sentence. No note begins as data did.
    """
    end = len(records)
    while end and (fields := records[end - 1][1]):
        if any(map(holds_number, fields[1:])) and (
            len(fields) == width or not opens_note(fields[0])
        ):
            break
        end -= 1
    if end in (0, len(records)):
        return len(records)
    keys = {fields[0].strip() for _, fields in records[:end]}
    spaced = all(b[0] - a[0] > 1 for a, b in itertools.pairwise(records[:end]))
    named = len(keys) == end and not any(c.isdigit() for c in records[0][1][0])
    numeric, start = all(map(holds_number, keys)), len(records)
    for index in reversed(range(end, len(records))):
        line, fields = records[index]
        first = fields[0].strip()
        if (
            first in keys
            or holds_number(first)
            or is_date(first)
            or (width == 1 and not opens_note(first))
        ):
            break
        alone = len(fields) != width or not "".join(fields[1:]).strip()
        gap = line - records[index - 1][0] > 1 and not spaced
        words = re.findall(r"[^\W\d]{2,}", " ".join(fields))
        prose = (
            len(words) >= (2 if numeric else _PROSE)
            and " " in first
            and (len(fields) != width or not named)
        )
        if alone and words and (gap or opens_note(" ".join(fields)) or prose):
            start = index
    return start


def warn_of_skipped(records: Sequence[Record], what: str) -> None:
    if records:
        texts = [(n, " ".join(" ".join(fields).split())) for n, fields in records[:_QUOTED]]
        quotes = [
            f"line {n}, {text[:_QUOTED_LENGTH] + '…' * (len(text) > _QUOTED_LENGTH)!r}"
            for n, text in texts
        ]
        more = f"; and {len(records) - _QUOTED} more" * (len(records) > _QUOTED)
        warn(f"Skipped {what}: {'; '.join(quotes)}{more}.")
