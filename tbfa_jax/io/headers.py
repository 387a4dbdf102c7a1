"""The lines at the top of a table: which are its header, and which under that are no data.

Tell the notes under a table from its last lines of data.
"""

import collections
import itertools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tbfa_jax.data.messages import warn
from tbfa_jax.io.dates import is_date
from tbfa_jax.io.numbers import holds_number, is_boolean, is_missing, is_number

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


_MOST_LINES = 4  # of a header, and of descriptions under it
_SAMPLE = 50  # lines and columns that show what the data look like
_RARE = 1e-4  # the chance below which a line of whole numbers is no accident
_DESCRIPTION = re.compile(r"\W*(units?|einheit(en)?|unités?|t?codes?|transform\w*)\W*|.*:", re.I)
_TOTAL = re.compile(r"(grand )?totals?|sum(me)?|mean|average|(ins)?gesamt", re.I)
_FAULTY = re.compile(r"\W{1,3}[0-9.,]+|[0-9.,]+\W{1,3}|#\S+[!?]|=.+")  # <0.1, 12%, #DIV/0!


class Levels(NamedTuple):
    """A header of several lines: each line's name, and the labels of the columns it spans."""

    names: tuple[str, ...]
    labels: dict[str, tuple[str, ...]]  # by the column's name, in which "_" joins them


def is_word(cell: str) -> bool:
    return not (holds_number(cell) or is_missing(cell) or is_boolean(cell))


def _steps(cells: Sequence[str]) -> np.ndarray:
    """The differences of neighbours, or NaN unless all are plain numbers."""
    try:
        return np.diff([float(cell.replace(",", ".").replace("−", "-")) for cell in cells])
    except ValueError:
        return np.array([np.nan])


def is_header(fields: Sequence[str], last: Sequence[str]) -> bool | str:
    """Or, where the line cannot show it, what it holds. `last` is a line of data."""
    rest = [field.strip() for field in fields[1:]]
    fractions = sum(is_number(field) and not field.isdecimal() for field in rest)
    if any(map(is_word, rest)):  # among many fractions, a word is a fault in the data
        return fractions <= len(rest) / 2
    if is_word(fields[0]) and (not is_word(last[0]) or "\\TIME" in fields[0].upper()):
        return True
    steps, below = _steps(rest), _steps(last[1:])
    if len(rest) > 2 and np.all(steps == -1) and is_date(rest[0]):
        return "years"
    plain = all(re.fullmatch(r"[0-9]+(\.[0-9]+)?", field) for field in rest)
    for sign, word in ((1, "rising"), (-1, "falling")):
        if np.all(sign * steps > 0):
            # Ten numbers are in order by chance once in millions, but curves that decay all are.
            even = len(rest) > 3 and np.allclose(steps, steps[0], rtol=0.01, atol=0)
            whole = len(rest) > 2 and not any("." in field or "," in field for field in rest)
            unlike = (len(rest) > 9 and not np.all(sign * below > 0)) or (
                whole and np.any(below % 1 > 0)
            )
            if even or unlike or (sign > 0 and plain and (not fractions or len(rest) > 9)):
                return f"{word} numbers"
    return False


def _spanned(lines: Sequence[Sequence[str]]) -> list[tuple[str, ...]]:
    """Each column's labels. As in merged cells, a label runs on over the blanks to its right."""
    columns, counts = list(zip(*lines, strict=True)), collections.Counter(lines[-1])
    for k, own in enumerate(columns):
        if k and own[-1] and counts[own[-1]] > 1 and columns[k - 1][-1]:
            blanks = next(depth for depth, label in enumerate(own) if label)
            columns[k] = columns[k - 1][:blanks] + own[blanks:]
    return columns


def _whole(cell: str) -> bool:
    return cell.lstrip("-").isdecimal()


def _is_chance(inner: Sequence[tuple[str, ...]], later: Sequence[list[str]]) -> bool:
    """Whether these would-be labels may be data. Answers on a scale repeat as labels do."""
    lines = list(zip(*inner, strict=True))
    if list(itertools.product(*map(dict.fromkeys, lines))) == list(inner):
        return False
    numeric = [all(is_number(c) or not (is_word(c) or is_date(c)) for c in own) for own in lines]
    counts = all(_whole(cell) for own in later for cell in own if is_number(cell))
    return numeric[0] or (counts and any(numeric))


def stacked(top: Sequence[list[str]], keys: set[str]) -> tuple[int, list[str], Levels] | None:
    """A header of several lines: their number, the columns' names, and their labels.

    It is known by names that repeat, which the next lines tell apart by labels that repeat too.
    """
    for depth in range(2, min(_MOST_LINES, len(top) - 1) + 1):
        if len(top[depth - 1]) != len(top[0]):
            break
        columns = _spanned(top[:depth])
        counts = [collections.Counter(level) for level in zip(*columns, strict=True)]
        shared = [[n[t] > 1 for n, t in zip(counts, own, strict=True)] for own in columns]
        inner = [own for own, s in zip(columns, shared, strict=True) if all(own) and any(s)]
        crossed = sum(all(own) and all(s) for own, s in zip(columns, shared, strict=True))
        if crossed < max(4, len(inner) / 2) or len(set(inner)) < len(inner):
            continue
        if _is_chance(inner, top[depth:]):
            continue
        labels = {"_".join(own): own for own in inner}
        # pandas gives the names of the index a line of their own.
        below = top[depth] if len(top[depth]) == len(columns) else ["?"] * len(columns)
        named = not any(
            cell for cell, own in zip(below, columns, strict=True) if "_".join(own) in labels
        ) and any(
            is_word(cell) and cell != later for cell, later in zip(below, top[-1], strict=False)
        )
        corner = columns[max(columns.index(inner[0]) - 1, 0)]
        names = []
        for own, under in zip(columns, below, strict=True):
            found = [*filter(None, [under] * named + list(own)), ""]
            wanted = [name for name in found if name.casefold() in keys]
            names.append("_".join(own) if "_".join(own) in labels else (wanted or found)[0])
        axes = corner if corner not in inner else ("",) * depth
        axes = tuple("" if name in names else name for name in axes)
        return depth + named, names, Levels(axes, labels)
    return None


def _is_value(cell: str) -> bool:
    return holds_number(cell) or is_boolean(cell) or is_date(cell)


def _warn_of_line(line: int, doubt: str) -> None:
    warn(
        f"Line {line} is read as data, but it {doubt}. If it is none, give skip_lines=[{line}] "
        f"(--skip-lines {line}); if it is, skip_lines=[] (--skip-lines none)."
    )


def _describes(line: int, fields: list[str], later: list[list[str]]) -> bool:
    """Whether this line tells of the columns, by units, questions or codes. If in doubt, warn."""
    label, others = fields[0], [own[0] for own in later]
    if label and label in others and is_word(label):  # a key of a panel
        return False
    columns = [[c for c in own if not is_missing(c)] for own in zip(*later, strict=False)]
    pairs = list(zip(fields, columns, strict=False))
    # Over a few lines, further descriptions may outnumber the data.
    last = slice(-1 if len(later) < _MOST_LINES else None, None)
    cells = [cell for cell, own in pairs if sum(map(_is_value, own[last])) > len(own[last]) / 2]
    if not label and all(others) and set(fields[1:]) - {""} in ({"-"}, {"–"}, {"—"}):  # no unit
        return True
    if _DESCRIPTION.fullmatch(label) and not all(map(_DESCRIPTION.fullmatch, others[-2:])):
        return True
    words = [cell for cell in cells if is_word(cell)]
    if words and not any(_is_value(cell) or _FAULTY.fullmatch(cell) for cell in cells):
        # One word throughout a labelled line may be a way to write "missing".
        return len(set(words)) > 1 or (len(words) == sum(map(bool, fields)) and len(fields) > 1)

    shares = [(sum(map(_whole, own)) + 1) / (len(own) + 1) for c, own in pairs[1:] if _whole(c)]
    codes = all(_whole(c) or not holds_number(c) for c in fields[1:]) and math.prod(shares) < _RARE
    dated = len(others) > 3 and all(map(_is_value, others[_MOST_LINES - 1 :]))
    stray = dated and is_word(label) and not is_date(label)
    unlabelled = not label and all(map(is_word, others[-2:]) if not dated else others[-2:])
    varied = len(set(fields[1:])) > 1  # a base period has 0 or 100 throughout
    if codes and varied and (stray or unlabelled):
        return True
    if stray or (codes and (unlabelled or (varied and not is_date(label)))):
        unlike = f"the label {label!r}" if stray else "only whole numbers"
        _warn_of_line(line, f"has {unlike}, unlike the next lines")
    return False


def warn_of_doubtful_data(names: Sequence[str], records: Sequence[Record]) -> None:
    """A first line that may tell repeated names apart, and a last one that may sum the others."""
    (line, first), (end, last) = records[0], records[-1]
    pairs = [(name, cell.strip()) for name, cell in zip(names, first, strict=False) if name]
    repeated = len(dict(pairs)) < len(pairs) - 1
    if repeated and len(set(pairs)) == len(pairs) and all(_whole(c) for _, c in pairs[1:]):
        _warn_of_line(line, "tells apart the columns that share a name")
    if _TOTAL.fullmatch(last[0].strip()) and all(own[0] != last[0] for _, own in records[:-1]):
        _warn_of_line(end, f"has the label {last[0]!r}")


def descriptions(records: Sequence[Record]) -> list[Record]:
    """Of the lines under a header, the first few that describe the columns."""
    top = [[cell.strip() for cell in own[:_SAMPLE]] for _, own in records[:_SAMPLE]]
    found = itertools.takewhile(
        lambda k: _describes(records[k][0], top[k], top[k + 1 :]),
        range(min(_MOST_LINES, len(top) - 1)),
    )
    return [records[k] for k in found]
