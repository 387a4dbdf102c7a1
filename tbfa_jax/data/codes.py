"""Warn of numbers that are no measurements: codes for a missing value, and columns of ids."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from tbfa_jax.data.messages import warn

_NINES = (9, 99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999)
# The ends of the integer types, which are the fill values of many instruments and image formats.
_LIMITS = (-32768, -32767, 32767, 65535, -2147483648, -2147483647, 2147483647)
_CODES = (*(sign * size for size in _NINES for sign in (-1, 1)), *_LIMITS)
_FILL = 1e19  # fill values such as 1e20 and netCDF's 9.97e36 lie beyond this, and take any form
_FILL_GAP = 1e6  # times the size of the other values
_MOST_NEIGHBOURS = 0.2  # real values near a code, as a share of its count
_NO_LEVEL = re.compile(r"\s*(|NA|N/A|n/a|nan|NaN|<NA>|\.|\?|(-9+|9{3,})(\.0)?)\s*")
_KEY_NAME = re.compile(r"(?:^|[\W_]|(?<=[a-z])(?=[A-Z]))(?i:id|code|key|fips|iso\d?|zip)$")


def equals_code(values: np.ndarray, code: float) -> np.ndarray:
    """Return the mask of the values that equal a code, which may have been stored in float32."""
    with np.errstate(over="ignore"):
        exact, rounded = values.dtype.type(code), values.dtype.type(np.float32(code))
    return values == exact if exact == rounded else (values == exact) | (values == rounded)


def _stands_apart(code: float, count: int, others: np.ndarray) -> bool:
    """Return whether a value that occurs `count` times lies far from the `others`.

    It does if hardly any other value lies beyond it, or within their interquartile range of it.
    """
    if not others.size:
        return abs(code) > 1
    low, middle, high = np.quantile(others, [0.25, 0.5, 0.75])
    if abs(code) > _FILL:
        return bool(abs(code) > _FILL_GAP * max(abs(low), abs(high)))
    neighbours = np.sign(code - middle) * (code - others) <= max(high - low, 1)
    return count > 1 and neighbours.sum() < _MOST_NEIGHBOURS * count


def _candidates(values: np.ndarray) -> Iterator[float]:
    """Yield the usual codes within the range of the values, and any extreme of enormous size."""
    low = float(np.fmin.reduce(values, None, initial=np.nan))
    high = float(np.fmax.reduce(values, None, initial=np.nan))
    yield from (code for code in _CODES if low - 1e-3 <= code <= high + 1e-3)
    yield from (end for end in sorted({low, high}) if _FILL < abs(end) < np.inf)


def warn_of_codes(values: np.ndarray, covariate: str | None = None) -> None:
    """Warn of values in a float array, (N, ...), that look like codes for a missing value.

    A code is compared only with the other values of the cells in which it occurs, since cells may
    differ in scale. If the values are those of a covariate, `covariate` is its name.
    """
    for code in _candidates(values):
        hits = equals_code(values, code)
        count = int(np.count_nonzero(hits))
        if not count:
            continue
        others = values[~hits & hits.any(0) & ~np.isnan(values)]
        if not _stands_apart(code, count, others):
            continue
        shown = f"{code:.10g}" if abs(code) < _FILL else str(np.float32(code))
        if not equals_code(values, float(shown)).any():  # it must work if pasted as `missing`
            shown = repr(code)
        place = "" if covariate is None else f" in the covariate {covariate}"
        remedy = ", or read the data with missing=" + shown if covariate is None else ""
        warn(
            f"The value {shown} occurs {'once' if count == 1 else f'{count} times'}{place}, "
            "far from all others. If it is a missing-value code, write NaN in its place"
            f"{remedy} (--missing={shown})."
        )


def lookalikes(labels: Iterable[str]) -> tuple[str, str] | None:
    """Return the first two labels that differ only in case, spaces or a trailing .0, or None."""
    seen: dict[str, str] = {}
    for label in labels:
        plain = unicodedata.normalize("NFKC", label).casefold().removesuffix(".0").rstrip(".")
        if (other := seen.setdefault(" ".join(plain.split()), label)) != label:
            return other, label
    return None


def warn_of_levels(name: str, levels: Sequence[str]) -> None:
    """Warn of a category's levels that may be typing errors, or stand for a missing value."""
    if alike := lookalikes(levels):
        warn(f"The levels {alike[0]!r} and {alike[1]!r} of {name!r} are taken to differ.")
    for level in filter(_NO_LEVEL.fullmatch, levels):
        warn(
            f"{level!r} is taken as a level of {name!r}. If it means a missing value, write None "
            f"in its place (--missing={level!r})."
        )


def looks_like_key(name: object, values: np.ndarray) -> bool:
    """Return whether a column holds whole numbers under a name such as `id` or `country_code`."""
    return bool(_KEY_NAME.search(str(name))) and not (np.abs(values % 1) > 0).any()


def warn_of_keys(columns: Iterable[tuple[object, np.ndarray, bool]]) -> None:
    """Warn of columns that are taken as variables, but look like ids or categories.

    Each column comes as its name, its numbers, and whether its type is categorical.
    """
    for name, values, categorical in columns:
        if categorical or looks_like_key(name, values):
            warn(
                f"The column {str(name)!r} is taken as a variable, but "
                f"{'is categorical' if categorical else 'looks like a code'}. If it is no "
                "measurement, drop it or make it a key."
            )
