"""Tell a table's data from the lines around them.

At the top come titles, a header of one or several lines, and lines that describe the columns, as
units do. Under the table come notes. Files do not mark these, so the rules here judge by how a line
differs from its neighbours. The caller warns of every line that it skips.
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
_PROSE = 4  # this many words make a sentence
_QUOTED, _QUOTED_LENGTH = 3, 60  # how many lines a warning quotes, and how much of each
_MOST_LINES = 4  # the most lines in a header, and in the descriptions under it
_SAMPLE = 50  # this many lines and columns show what the data look like
_RARE = 1e-4  # the chance below which a line of whole numbers is no accident
_DESCRIPTION = re.compile(r"\W*(units?|einheit(en)?|unités?|t?codes?|transform\w*)\W*|.*:", re.I)
_TOTAL = re.compile(r"(grand )?totals?|sum(me)?|mean|average|(ins)?gesamt", re.I)
_FAULTY = re.compile(r"\W{1,3}[0-9.,]+|[0-9.,]+\W{1,3}|#\S+[!?]|=.+")  # <0.1, 12%, #DIV/0!


def opens_note(text: str) -> bool:
    """Return whether the text begins as a note does, with a word such as "Source" or a * or ©."""
    return _OPENING.match(text) is not None


def _end_of_numbers(records: Sequence[Record], width: int) -> int:
    """Return how many lines there are up to the last with a number beside its first field."""
    end = len(records)
    while end and (fields := records[end - 1][1]):
        is_note = len(fields) != width and opens_note(fields[0])  # "Source: survey, 2021"
        if any(map(holds_number, fields[1:])) and not is_note:
            break
        end -= 1
    return end


def table_end(records: Sequence[Record], width: int) -> int:
    """Return how many of the lines after a header of `width` fields belong to the table.

    Lines without numbers at the end are either notes, or data whose values are all missing. Notes
    begin after a gap, with a word such as "Source", or with a sentence, and never as data did.
    """
    end = _end_of_numbers(records, width)
    if end in (0, len(records)):
        return len(records)
    keys = {fields[0].strip() for _, fields in records[:end]}
    double_spaced = all(b[0] - a[0] > 1 for a, b in itertools.pairwise(records[:end]))
    keys_are_names = len(keys) == end and not any(c.isdigit() for c in records[0][1][0])
    least_words = 2 if all(map(holds_number, keys)) else _PROSE
    first_note = len(records)
    for index in reversed(range(end, len(records))):
        line, fields = records[index]
        label, text = fields[0].strip(), " ".join(fields)
        if label in keys or holds_number(label) or is_date(label):
            break
        if width == 1 and not opens_note(label):
            break
        stands_alone = len(fields) != width or not "".join(fields[1:]).strip()
        after_gap = line - records[index - 1][0] > 1 and not double_spaced
        words = re.findall(r"[^\W\d]{2,}", text)
        may_be_name = len(fields) == width and keys_are_names
        is_sentence = len(words) >= least_words and " " in label and not may_be_name
        if stands_alone and words and (after_gap or opens_note(text) or is_sentence):
            first_note = index
    return first_note


def warn_of_skipped(records: Sequence[Record], what: str) -> None:
    """Warn that these lines, if any, were skipped. `what` says where or why, as "as comments"."""
    if not records:
        return
    quotes = []
    for line, fields in records[:_QUOTED]:
        text = " ".join(" ".join(fields).split())
        if len(text) > _QUOTED_LENGTH:
            text = text[:_QUOTED_LENGTH] + "…"
        quotes.append(f"line {line}, {text!r}")
    if len(records) > _QUOTED:
        quotes.append(f"and {len(records) - _QUOTED} more")
    warn(f"Skipped {what}: {'; '.join(quotes)}.")


class Levels(NamedTuple):
    """A header of several lines: each line's name, and the labels of the columns it spans."""

    names: tuple[str, ...]
    labels: dict[str, tuple[str, ...]]  # by the column's name, in which "_" joins them


def is_word(cell: str) -> bool:
    """Return whether a cell is text: no number, missing value or truth value."""
    return not (holds_number(cell) or is_missing(cell) or is_boolean(cell))


def _steps(cells: Sequence[str]) -> np.ndarray:
    """Return the differences of neighbouring cells, or one NaN unless all are plain numbers."""
    try:
        return np.diff([float(cell.replace(",", ".").replace("−", "-")) for cell in cells])
    except ValueError:
        return np.array([np.nan])


def is_header(fields: Sequence[str], data_line: Sequence[str]) -> bool | str:
    """Return whether a table's first line is a header, by comparing it with a line of data.

    Numbers in order may be labels, such as years or wavelengths, or they may be data. For those
    it returns words for what the line holds, such as "rising numbers", so that the user is asked.
    """
    rest = [field.strip() for field in fields[1:]]
    n_fractions = sum(is_number(field) and not field.isdecimal() for field in rest)
    if any(map(is_word, rest)):  # among many fractions, a word is a fault in the data
        return n_fractions <= len(rest) / 2
    if is_word(fields[0]) and (not is_word(data_line[0]) or "\\TIME" in fields[0].upper()):
        return True
    steps, data_steps = _steps(rest), _steps(data_line[1:])
    if len(rest) > 2 and np.all(steps == -1) and is_date(rest[0]):
        return "years"
    rising = bool(np.all(steps > 0))
    if not rising and not np.all(steps < 0):
        return False
    evenly_spaced = len(rest) > 3 and np.allclose(steps, steps[0], rtol=0.01, atol=0)
    # Ten numbers are in order by chance once in millions, but every curve that decays is in order.
    many = len(rest) > 9
    data_in_same_order = np.all(data_steps > 0 if rising else data_steps < 0)
    whole = len(rest) > 2 and not any("." in field or "," in field for field in rest)
    unlike_data = (many and not data_in_same_order) or (whole and np.any(data_steps % 1 > 0))
    unsigned = all(re.fullmatch(r"[0-9]+(\.[0-9]+)?", field) for field in rest)
    like_a_scale = rising and unsigned and (many or not n_fractions)
    if evenly_spaced or unlike_data or like_a_scale:
        return "rising numbers" if rising else "falling numbers"
    return False


def _spanned(lines: Sequence[Sequence[str]]) -> list[tuple[str, ...]]:
    """Return each column's labels, one from each line of a header.

    As with merged cells, a label runs on over the blanks to its right.
    """
    columns, counts = list(zip(*lines, strict=True)), collections.Counter(lines[-1])
    for k, labels in enumerate(columns):
        if k and labels[-1] and counts[labels[-1]] > 1 and columns[k - 1][-1]:
            blanks = next(depth for depth, label in enumerate(labels) if label)
            columns[k] = columns[k - 1][:blanks] + labels[blanks:]
    return columns


def _is_whole(cell: str) -> bool:
    return cell.lstrip("-").isdecimal()


def _may_be_data(labels: Sequence[tuple[str, ...]], later: Sequence[list[str]]) -> bool:
    """Return whether would-be labels of columns may be data, as answers on a scale repeat too.

    They are not, if they run through every combination in order. `later` are the next lines.
    """
    lines = list(zip(*labels, strict=True))
    if list(itertools.product(*map(dict.fromkeys, lines))) == list(labels):
        return False
    numeric = [all(is_number(c) or not (is_word(c) or is_date(c)) for c in line) for line in lines]
    data_are_whole = all(_is_whole(cell) for line in later for cell in line if is_number(cell))
    return numeric[0] or (data_are_whole and any(numeric))


def _crossed_columns(columns: list[tuple[str, ...]]) -> list[tuple[str, ...]]:
    """Return the labels of the columns of values, or none unless they form a grid.

    In a grid, such as (pre, post) × (calm, tense), each label repeats but no combination does.
    """
    counts = [collections.Counter(level) for level in zip(*columns, strict=True)]
    of_values, n_crossed = [], 0
    for labels in filter(all, columns):
        repeats = [count[label] > 1 for count, label in zip(counts, labels, strict=True)]
        if any(repeats):
            of_values.append(labels)
        n_crossed += all(repeats)
    if n_crossed < max(4, len(of_values) / 2) or len(set(of_values)) < len(of_values):
        return []
    return of_values


def stacked_header(
    top: Sequence[list[str]], keys: set[str]
) -> tuple[int, list[str], Levels] | None:
    """Return the depth, the columns' names and the labels of a header of several lines, or None.

    It is known by names that repeat, which the next lines tell apart by labels that repeat too.
    `top` holds the table's first lines, and `keys` the case-folded names of its columns of keys.
    """
    for depth in range(2, min(_MOST_LINES, len(top) - 1) + 1):
        if len(top[depth - 1]) != len(top[0]):
            break
        columns = _spanned(top[:depth])
        of_values = _crossed_columns(columns)
        if not of_values or _may_be_data(of_values, top[depth:]):
            continue
        labels = {"_".join(column): column for column in of_values}
        # pandas writes the names of the index on one more line, which is blank above the values.
        below = top[depth] if len(top[depth]) == len(columns) else ["?"] * len(columns)
        pairs = list(zip(columns, below, strict=True))
        blank_above_values = not any(cell for column, cell in pairs if "_".join(column) in labels)
        has_index_line = blank_above_values and any(
            is_word(cell) and cell != later for cell, later in zip(below, top[-1], strict=False)
        )
        names = []
        for column, cell in pairs:
            if "_".join(column) in labels:
                names.append("_".join(column))
                continue
            candidates = [*filter(None, (cell, *column) if has_index_line else column), ""]
            wanted = [name for name in candidates if name.casefold() in keys]
            names.append((wanted or candidates)[0])
        # The cells to the left of the values name the header's lines.
        corner = columns[max(columns.index(of_values[0]) - 1, 0)]
        axes = corner if corner not in of_values else ("",) * depth
        axes = tuple("" if name in names else name for name in axes)
        return depth + has_index_line, names, Levels(axes, labels)
    return None


def _is_value(cell: str) -> bool:
    return holds_number(cell) or is_boolean(cell) or is_date(cell)


def _warn_of_line(line: int, doubt: str) -> None:
    warn(
        f"Line {line} is read as data, but it {doubt}. If it is none, give skip_lines=[{line}] "
        f"(--skip-lines {line}); if it is, skip_lines=[] (--skip-lines none)."
    )


def _describes(line: int, fields: list[str], later: list[list[str]]) -> bool:
    """Return whether a line under the header holds units, questions or codes, and no data.

    It is compared with the `later` lines. A doubtful line is kept as data, with a warning.
    """
    label, later_labels = fields[0], [row[0] for row in later]
    if label and label in later_labels and is_word(label):  # a key of a panel
        return False
    if not label and all(later_labels) and set(fields[1:]) - {""} in ({"-"}, {"–"}, {"—"}):
        return True  # dashes for "no unit"
    if _DESCRIPTION.fullmatch(label) and not all(map(_DESCRIPTION.fullmatch, later_labels[-2:])):
        return True
    columns = [[c for c in column if not is_missing(c)] for column in zip(*later, strict=False)]
    above_values = []
    for cell, column in zip(fields, columns, strict=False):
        # Over a few lines, further descriptions may outnumber the data, so only the last counts.
        sample = column[-1:] if len(later) < _MOST_LINES else column
        if sum(map(_is_value, sample)) > len(sample) / 2:
            above_values.append(cell)
    words = [cell for cell in above_values if is_word(cell)]
    if words and not any(_is_value(cell) or _FAULTY.fullmatch(cell) for cell in above_values):
        # One word throughout a labelled line may be a way to write "missing".
        return len(set(words)) > 1 or (len(words) == sum(map(bool, fields)) and len(fields) > 1)
    return _holds_codes(line, fields, later_labels, columns)


def _holds_codes(
    line: int, fields: list[str], later_labels: list[str], columns: list[list[str]]
) -> bool:
    """Return whether a line of numbers holds codes: whole numbers, under an odd label or none.

    `columns` holds the cells below it that are not missing. One sign alone gives a warning.
    """
    label = fields[0]
    chance_of_whole = math.prod(
        (sum(map(_is_whole, column)) + 1) / (len(column) + 1)
        for cell, column in zip(fields[1:], columns[1:], strict=False)
        if _is_whole(cell)
    )
    all_whole = all(_is_whole(cell) or not holds_number(cell) for cell in fields[1:])
    oddly_whole = all_whole and chance_of_whole < _RARE
    dated = len(later_labels) > 3 and all(map(_is_value, later_labels[_MOST_LINES - 1 :]))
    odd_label = dated and is_word(label) and not is_date(label)
    others_labelled = all(later_labels[-2:]) if dated else all(map(is_word, later_labels[-2:]))
    lacks_label = not label and others_labelled
    varied = len(set(fields[1:])) > 1  # a base period has 0 or 100 throughout
    if oddly_whole and varied and (odd_label or lacks_label):
        return True
    if odd_label or (oddly_whole and (lacks_label or (varied and not is_date(label)))):
        unlike = f"the label {label!r}" if odd_label else "only whole numbers"
        _warn_of_line(line, f"has {unlike}, unlike the next lines")
    return False


def warn_of_doubtful_data(names: Sequence[str], records: Sequence[Record]) -> None:
    """Warn of a first line that may belong to the header, and a last one that may be a total."""
    first_line, first_fields = records[0]
    pairs = [(name, cell.strip()) for name, cell in zip(names, first_fields, strict=False) if name]
    names_repeat = len(dict(pairs)) < len(pairs) - 1
    if names_repeat and len(set(pairs)) == len(pairs) and all(_is_whole(c) for _, c in pairs[1:]):
        _warn_of_line(first_line, "tells apart the columns that share a name")
    last_line, (label, *_) = records[-1]
    if _TOTAL.fullmatch(label.strip()) and all(fields[0] != label for _, fields in records[:-1]):
        _warn_of_line(last_line, f"has the label {label!r}")


def descriptions(records: Sequence[Record]) -> list[Record]:
    """Return the first few of the lines under a header, as far as they describe the columns."""
    top = [[cell.strip() for cell in fields[:_SAMPLE]] for _, fields in records[:_SAMPLE]]
    described = []
    for k in range(min(_MOST_LINES, len(top) - 1)):
        if not _describes(records[k][0], top[k], top[k + 1 :]):
            break
        described.append(records[k])
    return described
