"""Parse numbers and missing values as people write them.

A number may have a decimal point or comma, marks between its thousands, and a "flag": letters after
it by which a statistical office qualifies it, as in "5.1 p" for provisional.
"""

import collections
import re
from collections.abc import Callable, Sequence

import numpy as np

from tbfa_jax.data.codes import equals_code, warn_of_codes
from tbfa_jax.data.messages import warn

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "\\n", "missing"}
_MISSING |= {".", "..", "...", "…", ":", "-", "--", "–", "—", "?"}
_BOOLEANS = {"true": "1", "false": "0"}
_SPACES = " \u00a0\u202f\u2009'’"
# Eurostat's letters, such as p for provisional. Its m stands only by a missing value, since 5 m
# may be five million.
_FLAGGED = re.compile(r"(.*[0-9]) (\(?[bcdefinprsuz]{1,3}\)?)|(:) ?(@?[a-zA-Z]{1,3})")


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal `mark`, and `group` between thousands."""
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}{_SPACES}][0-9]{{3}})+)"
    return re.compile(rf"[-+−]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+−]?[0-9]+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，＋－", "0123456789.,+-")
_TO_PLAIN = {
    ".": str.maketrans("−", "-", "," + _SPACES),
    ",": str.maketrans("−,", "-.", "." + _SPACES),
}


def _narrow(text: str) -> str:
    """Return the text stripped, with the full-width digits of East Asian keyboards as ASCII."""
    return text.strip().translate(_FULL_WIDTH)


def is_missing(text: str) -> bool:
    """Return whether a cell is one of the usual spellings of a missing value."""
    return text.strip().lower() in _MISSING or bool(re.fullmatch(r": @?\w{1,3}", text.strip()))


def is_number(text: str) -> bool:
    """Return whether a cell is a number without a flag, under either decimal mark."""
    return any(pattern.fullmatch(_narrow(text)) for pattern in _PATTERNS.values())


def is_boolean(text: str) -> bool:
    return text.strip().lower() in _BOOLEANS


def with_spaced_flag(text: str) -> str:
    """Put a space before a flag. Use it on Eurostat's tables only: elsewhere 5d is no number."""
    return re.sub(r"(?<=[0-9:])(?=[a-z]{1,3}\s*$)", " ", text)


def holds_number(text: str) -> bool:
    """Return whether a cell is a number, with or without a flag."""
    flagged = _FLAGGED.fullmatch(text.strip())
    return is_number(flagged[1] or "" if flagged else text)


def _strip_flags(cells: list[str]) -> dict[int, str]:
    """Remove the flags from the cells, in place, and return them by position."""
    flags = {}
    for index, cell in enumerate(cells):
        flagged = cell[-1:] not in "0123456789" and _FLAGGED.fullmatch(cell)
        if flagged and (flagged[3] or is_number(flagged[1])):
            cells[index], flags[index] = flagged[1] or flagged[3], flagged[2] or flagged[4]
    return flags


def _warn_of_flags(flags: dict[int, str], place: Callable[[int], str]) -> None:
    counts = collections.Counter(flags.values()).most_common()
    listed = ", ".join(f"{count:,} × {flag!r}" for flag, count in counts[:8])
    if len(counts) > 8:
        listed += ", …"
    warn(
        f"Ignored the flags after {len(flags):,} of the values: {listed}. "
        f"The first: {place(min(flags))}."
    )


def parse_numbers(
    cells: Sequence[str],
    place: Callable[[int], str],
    decimal: str | None,
    separator: str,
    missing: Sequence[str],
    owner: Callable[[int], str] = lambda _: "",
) -> np.ndarray:
    """Return the cells as floats, (len(cells),), with NaN for the missing ones.

    One decimal mark must serve all cells. If both would, and they give different numbers, the user
    is asked.

    Args:
        cells: The text of each cell.
        place: Says where the cell at a position is, for messages.
        decimal: The decimal mark, or None to tell it from the cells.
        separator: The one between the file's fields. A semicolon allows for decimal commas.
        missing: Further spellings of a missing value.
        owner: Says which observation the cell at a position belongs to, for messages.
    """
    spellings = _MISSING | {code.strip().lower() for code in missing}
    cells = [cell.strip() if cell.isascii() else _narrow(cell) for cell in cells]
    flags = _strip_flags(cells)
    present = [i for i, cell in enumerate(cells) if cell.lower() not in spellings]
    cells = [_BOOLEANS.get(cell.lower(), cell) for cell in cells]
    doubtful = separator == ";" or any("," in cell for cell in cells)
    marks = decimal or (".," if doubtful else ".")
    faults = {m: [i for i in present if not _PATTERNS[m].fullmatch(cells[i])] for m in marks}
    mark = min(marks, key=lambda m: len(faults[m]))
    if faults[mark]:
        index = faults[mark][0]
        advice = "Correct it, name it as a missing value, skip the line or drop the column."
        if re.fullmatch(r"\([0-9.,]+\)|[0-9.,]+-", cells[index]):
            advice = "If it is negative, write the minus sign first."
        elif is_number(cells[index]):
            advice = f"The decimal mark here is {mark!r}."
        raise ValueError(
            f"{place(index)}: {cells[index]!r} is not a number.{owner(index)} {advice}"
        )
    if len(marks) == 2 and not any(faults.values()):
        for index in present:
            if "," in cells[index] or "." in cells[index]:
                raise ValueError(
                    f"{place(index)}: {cells[index]!r} may have a decimal mark or a thousands "
                    "mark. Give the decimal mark."
                )
    if flags:
        _warn_of_flags(flags, place)
    values = np.full(len(cells), np.nan)
    values[present] = [float(cells[i].translate(_TO_PLAIN[mark])) for i in present]
    return values


def apply_codes(values: np.ndarray, missing: Sequence[object]) -> np.ndarray:
    """Turn the codes in `missing` into NaN, in place, and warn of other values like codes."""
    for text in (_narrow(str(code)).strip() for code in missing):
        fitting = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]
        # "9,999" could be either of two numbers, so it is matched only as it is spelled.
        if fitting and not ("," in text and len(fitting) > 1):
            values[equals_code(values, float(text.translate(_TO_PLAIN[fitting[0]])))] = np.nan
    warn_of_codes(values)
    return values
