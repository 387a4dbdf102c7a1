"""Labels as text: how they are spelled, where they came from, and how two lists are matched.

Every label is kept as a string. The labels of the observations are called keys.
"""

import collections
import datetime
import decimal
import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Literal

import numpy as np

from tbfa_jax.data.messages import quote_some
from tbfa_jax.pickling import stored

Labels = tuple[str, ...]
# Where keys came from, which decides whether they can say whose a weight or a covariate is:
# - "invented": the data had none, so we numbered the observations.
# - "row numbers": a table numbered its rows, as pandas does by default.
# - "ids": the user gave them.
# - "sorted ids": the user gave them, and the reader has put them in another order.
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

    def __new__(
        cls, labels: Iterable[str], origin: Origin = "ids", name: str | None = None
    ) -> "Keys":
        keys = super().__new__(cls, labels)
        keys.origin, keys.name = origin, name
        return keys

    @property
    def are_ids(self) -> bool:
        """Whether the user gave these keys, so that they identify the observations."""
        return self.origin in ("ids", "sorted ids")

    def take(self, positions: Iterable[int]) -> "Keys":
        """Return the keys at these positions, with the same origin and name."""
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
    """Return invented keys for n observations: their numbers, from `first`."""
    return Keys(map(str, range(first, first + n)), "invented")


def only_counts(labels: Sequence[str]) -> bool:
    """Return whether these are "0", "1", …, the labels of an axis that nobody labelled."""
    return all(label == str(k) for k, label in enumerate(labels))


def as_text(value: object) -> str:
    """Return a label or a cell as people would write it. A tuple's parts are joined by spaces.

    So 7.0 becomes "7", a date loses its time of midnight, and a no-break space becomes a space.
    """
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


def is_blank(label: object) -> bool:
    """Return whether a label is missing: None, NaN, pandas' NA or NaT, or only spaces."""
    return not as_text(label) or (
        not isinstance(label, str) and as_text(label) in ("None", "nan", "<NA>", "NaT")
    )


def spelled(items: Iterable[object]) -> Labels:
    """Return the entries of an index, a column or a list as labels, by `as_text`."""
    if isinstance(items, SortedWords):
        return items
    if getattr(items, "dtype", None) == np.float32:  # iterating an index would widen 0.1
        items = np.asarray(items)
    return tuple(item if type(item) is str else as_text(item) for item in items)


def keys_of(items: Any, name: str | None = None) -> Keys:
    """Return the keys in a list or a pandas index. An unnamed index of integers is row numbers."""
    if isinstance(items, Keys):
        return items
    if not hasattr(items, "nlevels"):
        return Keys(spelled(items), "ids", name)
    names = [
        str(level_name)
        for level_name in items.names
        if level_name not in (None, "", "index", "dim_0")
    ]
    levels = (items.get_level_values(k) for k in range(items.nlevels))
    numbered = not names and all(level.dtype.kind in "iu" for level in levels)
    return Keys(spelled(items), "row numbers" if numbered else "ids", " ".join(names) or name)


def time_of(label: str) -> datetime.datetime | None:
    """Return the time of a label that is a date with the year first, or None for any other.

    That is how every library prints a date. A time with a zone is converted to UTC.
    """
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


def _meaning(label: str) -> Hashable:
    """Return a value that is equal for 7, 007 and 7.0, or for two spellings of one date."""
    if _NUMBER.fullmatch(label := as_text(label)):
        return decimal.Decimal(label)
    if time := time_of(label):
        return time
    if label.startswith("(") and label.endswith(")"):  # a tuple of keys, in files saved by 0.2.0
        label = " ".join(part.strip("'") for part in label[1:-1].split(", "))
    return tuple(map(_meaning, label.split())) if " " in label else label


def comparable(
    wanted: Sequence[str], available: Sequence[str]
) -> tuple[list[Hashable], list[Hashable]]:
    """Return both lists of labels in a form in which matching labels are equal.

    That is their spelling, if every wanted label is available as it is spelled. Otherwise it is
    their meaning as numbers or dates, unless that would merge two labels of one list.
    """
    if not set(wanted) <= set(available):
        wanted_meanings = list(map(_meaning, wanted))
        available_meanings = list(map(_meaning, available))
        merges_wanted = len(set(wanted_meanings)) < len(set(wanted))
        merges_available = len(set(available_meanings)) < len(set(available))
        if not merges_wanted and not merges_available:
            return wanted_meanings, available_meanings
    return list(wanted), list(available)


def in_natural_order(labels: Iterable[str]) -> list[str]:
    """Sort labels with their numbers by value, also inside words: dose5, dose10, dose20."""

    def parts(label: str) -> tuple[list[decimal.Decimal | str], str]:
        pieces = re.split(r"([0-9]+)", label)
        return [decimal.Decimal(p) if k % 2 else p for k, p in enumerate(pieces)], label

    labels = sorted(labels, key=parts)
    return sorted(labels, key=decimal.Decimal) if all(map(_NUMBER.fullmatch, labels)) else labels


def places(wanted: Labels, available: Labels, what: str) -> np.ndarray:
    """Return the position among the `available` labels of each wanted one, (len(wanted),).

    If the two differ, and one list merely counts from 0, they are matched by position. Any other
    mismatch raises a ValueError that begins with `what`, the name of the axis.
    """
    if wanted == available:
        return np.arange(len(available))
    wanted_keys, available_keys = comparable(wanted, available)
    position, needed = {key: k for k, key in enumerate(available_keys)}, set(wanted_keys)
    missing = [label for label, key in zip(wanted, wanted_keys, strict=True) if key not in position]
    unknown = [
        label for label, key in zip(available, available_keys, strict=True) if key not in needed
    ]
    if missing and len(wanted) == len(available) and any(map(only_counts, (wanted, available))):
        return np.arange(len(available))
    faults = []
    if missing:
        faults.append(f"lacks {quote_some(missing, 5)}")
    if unknown:
        faults.append(f"has the unknown {quote_some(unknown, 5)}")
    if faults:
        raise ValueError(
            f"{what} {', and '.join(faults)}. Labels must match; a plain array goes by position."
        )
    for labels in (available, wanted):
        if repeated := [label for label, n in collections.Counter(labels).items() if n > 1]:
            raise ValueError(
                f"{what} cannot be matched by label, as {quote_some(repeated)} repeats."
            )
    return np.array([position[key] for key in wanted_keys])
