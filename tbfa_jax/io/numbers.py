"""Numbers and missing values as people write them."""

import collections
import re
from collections.abc import Callable, Sequence
from typing import Any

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
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}{_SPACES}][0-9]{{3}})+)"
    return re.compile(rf"[-+−]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+−]?[0-9]+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，＋－", "0123456789.,+-")
_TO_PLAIN = {
    ".": str.maketrans("−", "-", "," + _SPACES),
    ",": str.maketrans("−,", "-.", "." + _SPACES),
}


def _narrow(text: str) -> str:
    return text.strip().translate(_FULL_WIDTH)


def is_missing(text: str) -> bool:
    return text.strip().lower() in _MISSING or bool(re.fullmatch(r": @?\w{1,3}", text.strip()))


def is_number(text: str) -> bool:
    return any(pattern.fullmatch(_narrow(text)) for pattern in _PATTERNS.values())


def is_boolean(text: str) -> bool:
    return text.strip().lower() in _BOOLEANS


def with_spaced_flag(text: str) -> str:
    """Only for Eurostat's own tables, since elsewhere 5d or 2b is no number with a flag."""
    return re.sub(r"(?<=[0-9:])(?=[a-z]{1,3}\s*$)", " ", text)


def holds_number(text: str) -> bool:
    """With or without a flag."""
    flagged = _FLAGGED.fullmatch(text.strip())
    return is_number(flagged[1] or "" if flagged else text)


def _strip_flags(cells: list[str]) -> dict[int, str]:
    """Works in place, and gives the flags by position."""
    flags = {}
    for index, cell in enumerate(cells):
        flagged = cell[-1:] not in "0123456789" and _FLAGGED.fullmatch(cell)
        if flagged and (flagged[3] or is_number(flagged[1])):
            cells[index], flags[index] = flagged[1] or flagged[3], flagged[2] or flagged[4]
    return flags


def parse_numbers(
    cells: Sequence[str],
    place: Callable[[int], str],
    decimal: str | None,
    separator: str,
    missing: Sequence[str],
    owner: Callable[[int], str] = lambda _: "",
) -> np.ndarray:
    """One decimal mark must serve all cells. For errors, `place` and `owner` locate a cell."""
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
        for index in (i for i in present if "," in cells[i] or "." in cells[i]):
            raise ValueError(
                f"{place(index)}: {cells[index]!r} may have a decimal mark or a thousands mark. "
                "Give the decimal mark."
            )
    if flags:
        counts = collections.Counter(flags.values()).most_common()
        warn(
            f"Ignored the flags after {len(flags):,} of the values: "
            f"{', '.join(f'{count:,} × {flag!r}' for flag, count in counts[:8])}"
            f"{', …' * (len(counts) > 8)}. The first: {place(min(flags))}."
        )
    values = np.full(len(cells), np.nan)
    values[present] = [float(cells[i].translate(_TO_PLAIN[mark])) for i in present]
    return values


def apply_codes(values: np.ndarray, missing: Sequence[Any]) -> np.ndarray:
    """Turn these codes into NaN, and warn of others that look like codes. Works in place."""
    for text in (_narrow(str(code)).strip() for code in missing):
        fitting = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]
        # "9,999" could be either of two numbers, so it is matched only as it is spelled.
        if fitting and not ("," in text and len(fitting) > 1):
            values[equals_code(values, float(text.translate(_TO_PLAIN[fitting[0]])))] = np.nan
    warn_of_codes(values)
    return values
