"""Numbers and missing values as people write them."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tbfa_jax.model.codes import equals_code, warn_of_codes

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "\\n", "missing"}
_MISSING |= {".", "..", "-", "--", "–", "—", "?"}
_SPACES = " \u00a0\u202f'’"


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}{_SPACES}][0-9]{{3}})+)"
    return re.compile(rf"[-+−]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+−]?[0-9]+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PLAIN = {
    ".": str.maketrans("−", "-", "," + _SPACES),
    ",": str.maketrans("−,", "-.", "." + _SPACES),
}


def is_missing(text: str) -> bool:
    return text.strip().lower() in _MISSING


def is_number(text: str) -> bool:
    return any(pattern.fullmatch(text.strip()) for pattern in _PATTERNS.values())


def parse_numbers(
    cells: Sequence[str],
    place: Callable[[int], str],
    decimal: str | None,
    separator: str,
    missing: Sequence[str],
) -> np.ndarray:
    """One decimal mark must serve all cells. `place` says where a cell is, for errors."""
    spellings = _MISSING | {code.strip().lower() for code in missing}
    cells = [cell.strip() for cell in cells]
    present = [i for i, cell in enumerate(cells) if cell.lower() not in spellings]
    doubtful = separator == ";" or any("," in cell for cell in cells)
    marks = decimal or (".," if doubtful else ".")
    faults = {m: [i for i in present if not _PATTERNS[m].fullmatch(cells[i])] for m in marks}
    mark = min(marks, key=lambda m: len(faults[m]))
    if faults[mark]:
        index = faults[mark][0]
        advice = "Correct it, name it as a missing value, or drop the column."
        if is_number(cells[index]):
            advice = f"The decimal mark here is {mark!r}."
        raise ValueError(f"{place(index)}: {cells[index]!r} is not a number. {advice}")
    if len(marks) == 2 and not any(faults.values()):
        for index in (i for i in present if "," in cells[i] or "." in cells[i]):
            raise ValueError(
                f"{place(index)}: {cells[index]!r} may have a decimal mark or a thousands mark. "
                "Give the decimal mark."
            )
    values = np.full(len(cells), np.nan)
    values[present] = [float(cells[i].translate(_TO_PLAIN[mark])) for i in present]
    return values


def apply_codes(values: np.ndarray, missing: Sequence[Any]) -> np.ndarray:
    """Turn these codes into NaN, and warn of others that look like codes. Works in place."""
    for text in map(str, missing):
        if is_number(text):
            values[equals_code(values, float(text.replace(",", ".").replace("−", "-")))] = np.nan
    warn_of_codes(values)
    return values
