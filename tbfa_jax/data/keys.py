"""Keys as text: their one spelling, where they came from, and finding them among others."""

import collections
import datetime
import decimal
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np

from tbfa_jax.data.messages import quote_some
from tbfa_jax.pickling import stored

Labels = tuple[str, ...]
# "invented": we counted them. "row numbers": a table did. "ids": the user gave them.
# "sorted ids": so too, but the reader has put them in another order than the source's.
Origin = Literal["invented", "row numbers", "ids", "sorted ids"]

_HARD_SPACES = str.maketrans("\u00a0\u2007\u202f", "   ")
_NUMBER = re.compile(r"[-+]?[0-9]+(\.[0-9]*)?([eE][-+]?[0-9]{1,3})?")
_DAY = re.compile(r"([0-9]{4})[-/ ]([0-9]{1,2})(?:[-/ ]([0-9]{1,2}))?")
_QUARTER = re.compile(r"([0-9]{4})[- ]?Q([1-4])")


@stored
class Keys(tuple[str, ...]):
    """The labels of the observations: a tuple that remembers its origin, and its key's name."""

    origin: Origin
    name: str | None

    def __new__(cls, labels: Iterable[str], origin: Origin = "ids", name: str | None = None) -> Any:
        keys = super().__new__(cls, labels)
        keys.origin, keys.name = origin, name
        return keys

    @property
    def are_ids(self) -> bool:
        return self.origin in ("ids", "sorted ids")

    def take(self, positions: Iterable[int]) -> "Keys":
        return Keys((self[k] for k in positions), self.origin, self.name)


@stored
class SortedWords(tuple[str, ...]):
    """The labels of a mode that the reader sorted by the alphabet, which says nothing of time."""

    in_file: Labels | None  # their order within every observation of the file, if there is one

    def __new__(cls, labels: Iterable[str], in_file: Iterable[str] | None = None) -> "SortedWords":
        words = super().__new__(cls, labels)
        words.in_file = None if in_file is None else tuple(in_file)
        return words


def counted(n: int, first: int = 0) -> Keys:
    return Keys(map(str, range(first, first + n)), "invented")


def only_counts(labels: Sequence[str]) -> bool:
    """Whether these are the labels that an axis gets when nobody gave it any."""
    return all(label == str(k) for k, label in enumerate(labels))


def as_text(value: Any) -> str:
    """A label or a cell as people would write it. Several keys are joined by spaces."""
    if isinstance(value, tuple):
        return " ".join(map(as_text, value))
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, float | np.floating) and value.is_integer() and abs(float(value)) < 1e15:
        value = int(value)
    elif isinstance(value, datetime.datetime):
        value = str(value).removesuffix(" 00:00:00")
    if (text := str(value)).isascii():
        return text.strip()
    text = unicodedata.normalize("NFC", text).translate(_HARD_SPACES)
    return text.strip().strip("\ufeff\u200b")


def is_blank(label: Any) -> bool:
    """Whether a label is missing: None, NaN, one of pandas' marks for that, or only spaces."""
    return not as_text(label) or (
        not isinstance(label, str) and as_text(label) in ("None", "nan", "<NA>", "NaT")
    )


def spelled(items: Any) -> Labels:
    if isinstance(items, SortedWords):
        return items
    if getattr(items, "dtype", None) == np.float32:  # iterating an index would widen 0.1
        items = np.asarray(items)
    return tuple(item if type(item) is str else as_text(item) for item in items)


def keys_of(items: Any, name: str | None = None) -> Keys:
    """Of an index or a list. A pandas index of integers that has no name holds row numbers."""
    if isinstance(items, Keys):
        return items
    if not hasattr(items, "nlevels"):
        return Keys(spelled(items), "ids", name)
    names = [str(own) for own in items.names if own not in (None, "", "index", "dim_0")]
    levels = (items.get_level_values(k) for k in range(items.nlevels))
    numbered = not names and all(level.dtype.kind in "iu" for level in levels)
    return Keys(spelled(items), "row numbers" if numbered else "ids", " ".join(names) or name)


def time_of(label: str) -> datetime.datetime | None:
    """Of a date that begins with its year, as every library prints one. Zones become UTC."""
    try:
        if day := _DAY.fullmatch(label):
            return datetime.datetime(int(day[1]), int(day[2]), int(day[3] or 1))
        if quarter := _QUARTER.fullmatch(label):
            return datetime.datetime(int(quarter[1]), 3 * int(quarter[2]) - 2, 1)
        if label[4:5] != "-":
            return None
        time = datetime.datetime.fromisoformat(label)
        return time.replace(tzinfo=None) - (time.utcoffset() or datetime.timedelta())
    except (ValueError, OverflowError):
        return None


def _meaning(label: str) -> Any:
    """What 7, 007 and 7.0 have in common, or two spellings of a date."""
    if _NUMBER.fullmatch(label := as_text(label)):
        return decimal.Decimal(label)
    if time := time_of(label):
        return time
    if label.startswith("(") and label.endswith(")"):  # as 0.2.0 saved several keys
        label = " ".join(part.strip("'") for part in label[1:-1].split(", "))
    return tuple(map(_meaning, label.split())) if " " in label else label


def comparable(wanted: Sequence[str], given: Sequence[str]) -> tuple[list[Any], list[Any]]:
    """Both as they are spelled, or by their meaning if that is needed and merges no two keys."""
    if not set(wanted) <= set(given):
        ours, theirs = list(map(_meaning, wanted)), list(map(_meaning, given))
        if len(set(ours)) == len(set(wanted)) and len(set(theirs)) == len(set(given)):
            return ours, theirs
    return list(wanted), list(given)


def in_natural_order(labels: Iterable[str]) -> list[str]:
    """Numbers by their value, also inside words: 5, 10, 20."""

    def parts(label: str) -> Any:
        pieces = re.split(r"([0-9]+)", label)
        return [decimal.Decimal(p) if k % 2 else p for k, p in enumerate(pieces)], label

    labels = sorted(labels, key=parts)
    return sorted(labels, key=decimal.Decimal) if all(map(_NUMBER.fullmatch, labels)) else labels


def places(wanted: Labels, given: Labels, what: str) -> np.ndarray:
    """Where each wanted label of a mode is among those given.

    If the two differ, and one merely counts from 0, they are matched by position.
    """
    if wanted == given:
        return np.arange(len(given))
    ours, theirs = comparable(wanted, given)
    where, known = {key: k for k, key in enumerate(theirs)}, set(ours)
    missing = [label for label, key in zip(wanted, ours, strict=True) if key not in where]
    unknown = [label for label, key in zip(given, theirs, strict=True) if key not in known]
    if missing and len(wanted) == len(given) and (only_counts(wanted) or only_counts(given)):
        return np.arange(len(given))
    if missing or unknown:
        faults = (("lacks", missing), ("has the unknown", unknown))
        found = ", and ".join(f"{fault} {quote_some(own, 5)}" for fault, own in faults if own)
        raise ValueError(f"{what} {found}. Labels must match; a plain array goes by position.")
    for labels in (given, wanted):
        if repeated := [label for label, n in collections.Counter(labels).items() if n > 1]:
            raise ValueError(
                f"{what} cannot be matched by label, as {quote_some(repeated)} repeats."
            )
    return np.array([where[key] for key in ours])
