"""From columns of keys to an axis: its labels, their order, and each line's place on it."""

import collections
import decimal
import graphlib
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tbfa_jax.data.codes import lookalikes
from tbfa_jax.data.keys import Keys, Labels, SortedWords, spelled, time_of
from tbfa_jax.data.labelled import LabelledArray, observation_keys
from tbfa_jax.data.messages import quote_some, warn
from tbfa_jax.io.dates import calendar_positions, times_of
from tbfa_jax.io.tables import FileTable, as_text
from tbfa_jax.runtime.extras import require

Order = str | Iterable[object]  # one of ORDERS, or the labels of an axis in the order wanted

_READINGS = ("day first", "month first", "year first")
ORDERS = ("sorted", "file", "time", *_READINGS)
_UNITS = (
    "year yr yyyy jahr année annee año ano anno",
    "quarter qtr quartal trimestre",
    "month mon mo mm monat mois mes mese",
    "week woche semaine semana",
    "day dd tag jour día dia giorno date",
    "hour hr stunde heure hora time",
    "minute",
)
_UNIT = {name: rank for rank, names in enumerate(_UNITS) for name in names.split()}
YEAR, MONTH, DAY = _UNIT["year"], _UNIT["month"], _UNIT["day"]


class Axis(NamedTuple):
    """An axis of the array, made from one column of keys or from several together.

    Attributes:
        name: The name of the axis.
        labels: Its distinct labels, in their final order.
        places: For each line of the table, the position of its label, (lines,).
        by_alphabet: Whether nothing but the alphabet gave the labels their order.
    """

    name: str
    labels: list[str]
    places: np.ndarray
    by_alphabet: bool = False

    def keys(self) -> Keys:
        """Return the labels as ids, marked as sorted if the lines had them in another order."""
        first_lines = np.unique(self.places, return_index=True)[1]
        moved = (np.diff(first_lines) < 0).any()
        return Keys(self.labels, "sorted ids" if moved else "ids", self.name or None)

    def of_mode(self, observations: "Axis") -> Labels:
        """Return the labels, which remember the file's order if the alphabet replaced it.

        Labels such as "pre", "during", "post" have an order that only the file shows. It is known
        if exactly one order agrees with the lines of every observation.
        """
        if not self.by_alphabet:
            return tuple(self.labels)
        follows = self._neighbours_within(observations)
        sorter = graphlib.TopologicalSorter(dict[str, Labels].fromkeys(self.labels, ()))
        for earlier, later in follows:
            sorter.add(later, earlier)
        try:
            order = tuple(sorter.static_order())
        except graphlib.CycleError:
            return SortedWords(self.labels)
        is_the_only_one = follows.issuperset(itertools.pairwise(order))
        return SortedWords(self.labels, order if is_the_only_one else None)

    def _neighbours_within(self, observations: "Axis") -> set[tuple[str, str]]:
        """Return each pair of labels that first appear one after the other in some observation."""
        count = len(self.labels)
        # A pair of positions (a, b) is packed as a·count + b, so that NumPy can find distinct ones.
        pairs, first_lines = np.unique(observations.places * count + self.places, return_index=True)
        owners, places = np.divmod(pairs[np.lexsort((first_lines, pairs // count))], count)
        steps = np.unique((places[:-1] * count + places[1:])[owners[:-1] == owners[1:]])
        return {(self.labels[step // count], self.labels[step % count]) for step in steps}


def time_unit(name: str) -> int | None:
    """Return the rank of a column named like a unit of time, from 0 for the year, or None."""
    return _UNIT.get(name.casefold())


def take_order(order: dict[str, Order], name: str) -> Order | None:
    """Remove and return the entry for this axis, so that those left over can be reported."""
    matches = [key for key in order if key.casefold() == name.casefold()]
    if not matches:
        return None
    return order.pop(name if name in matches else matches[0])


def check_order(order: Mapping[str, Order] | None) -> dict[str, Order]:
    """Check the option `order` of `read`, and return a copy that may be emptied."""
    if order is not None and not isinstance(order, Mapping):
        raise ValueError("order maps the name of a key to its order, as in {'month': 'time'}.")
    for name, how in (order or {}).items():
        is_valid = how in ORDERS if isinstance(how, str) else np.iterable(how)
        if not is_valid:
            raise ValueError(
                f"The order of {name!r} must be a list of its labels or one of "
                f"{quote_some(ORDERS)}, not {how!r}."
            )
    return {as_text(name): how for name, how in (order or {}).items()}


def _natural(label: str) -> tuple[list[decimal.Decimal | str], str]:
    """Return a key that sorts without regard to case, and with r2 before r10."""
    parts = re.split(r"([0-9]+)", label.casefold())
    return [decimal.Decimal(part) if k % 2 else part for k, part in enumerate(parts)], label


def _sorted(labels: Sequence[str]) -> list[str]:
    """Sort labels by value if all are numbers, and else in natural order."""
    try:
        return sorted(labels, key=lambda label: (decimal.Decimal(label.replace(",", ".")), label))
    except decimal.InvalidOperation:
        return sorted(labels, key=_natural)


def _are_numbered(labels: Sequence[str]) -> bool:
    """Return whether the labels differ only in one number or letter, or are year-first dates."""
    forms = {re.sub(r"-?[0-9]+([.,][0-9]+)?|^[A-Za-z]$", "", label, count=1) for label in labels}
    return len(forms) <= 1 or all(map(time_of, labels))


def in_time(labels: Sequence[str], name: str, reading: str | None = None) -> list[str] | None:
    """Return the labels in order of time, or None unless they are dates or plain numbers.

    `name` is that of their key, for warnings. A `reading`, such as "day first", settles 01/02/2024.
    """
    # 3.2021 is left to the dates, as a month and a year.
    if all(re.fullmatch(r"(?![0-9]{1,2}\.[12][0-9]{3}$)-?[0-9]+(\.[0-9]*)?", t) for t in labels):
        return _sorted(labels)
    if (times := times_of(labels, name, reading)) is None:
        return None
    seen: dict[float, str] = {}
    for time, label in zip(times, labels, strict=True):
        if (other := seen.setdefault(time, label)) != label:
            warn(f"The keys {other!r} and {label!r} in {name!r} are one date, but are kept apart.")
            break
    return [label for _, label in sorted(zip(times, labels, strict=True))]


def arranged(labels: Sequence[str], name: str, how: Order) -> list[str]:
    """Return distinct labels, which come in the file's order, in the order that `how` asks for."""
    if not isinstance(how, str):
        listed = [as_text(label) for label in how]
        known, counts = set(labels), collections.Counter(listed)
        for fault, odd in (
            ("lacks", [label for label in labels if label not in counts]),
            ("repeats", [label for label, count in counts.items() if count > 1]),
            ("has the unknown", [label for label in counts if label not in known]),
        ):
            if odd:
                raise ValueError(f"The order of {name!r} {fault} {quote_some(odd)}.")
        return listed
    if how in ("file", "sorted"):
        return list(labels) if how == "file" else _sorted(labels)
    if (timed := in_time(labels, name, None if how == "time" else how)) is None:
        raise ValueError(f"The labels of {name!r} are not all dates ({how}): {quote_some(labels)}.")
    return timed


def reordered(data: LabelledArray, order: dict[str, Order]) -> LabelledArray:
    """Apply the entries of `order` that no column of keys has taken."""
    values, labels = data.values, list(data.labels)
    for axis, name in enumerate(data.dims):
        if (how := take_order(order, name)) is not None:
            position = {as_text(label): k for k, label in enumerate(labels[axis])}
            if len(position) < len(labels[axis]):
                raise ValueError(f"The axis {name!r} repeats labels, so it cannot be ordered.")
            index = [position[label] for label in arranged(list(position), name, how)]
            values, labels[axis] = values.take(index, axis), tuple(labels[axis][k] for k in index)
            if axis == 0:
                keys = observation_keys(data).take(index)
                moved = keys.are_ids and index != sorted(index)
                labels[0] = Keys(keys, "sorted ids", keys.name) if moved else keys
    if order:
        unknown = next(iter(order))
        raise ValueError(f"order names {unknown!r}, but the axes are {quote_some(data.dims)}.")
    return LabelledArray(values, data.dims, tuple(labels))


def _distinct_keys(table: FileTable, column: int, sort: bool) -> tuple[np.ndarray, list[str]]:
    """Return a code for each line, (lines,), and the text of each code. No key may be empty."""
    name = table.names[column]
    codes, distinct = require("pandas", "io").factorize(table.columns[column], sort=sort)
    if distinct.dtype.kind == "f":  # float32's 0.1 may have been widened, as Stata's floats are
        with np.errstate(over="ignore"):
            narrow = np.asarray(distinct, np.float32)
        if (narrow == distinct).all() and max(map(len, map(str, distinct)), default=0) > 13:
            distinct = [float(str(value)) if value % 1 else float(value) for value in narrow]
    texts = list(map(as_text, spelled(distinct)))
    empty = np.array([not text for text in texts] + [True])[codes]  # a missing key has code -1
    if empty.any():
        row = int(empty.argmax())
        rest = table.key(row, [k for k in range(len(table.names)) if k != column][:3])
        raise ValueError(f"{table.place(row).capitalize()} has no key in {name!r}. It has {rest}.")
    return codes, texts


def _one_column(table: FileTable, column: int, how: Order | None, timed: bool) -> Axis:
    """Return the axis of one column of keys.

    Its order is the user's `how`; or else that of a categorical's levels; or else, if `timed` and
    the keys are dates, that of time; or else sorted.
    """
    pandas, name = require("pandas", "io"), table.names[column]
    dtype = table.columns[column].dtype
    categorical = how is None and isinstance(dtype, pandas.CategoricalDtype)
    codes, texts = _distinct_keys(table, column, sort=categorical)
    labels = list(dict.fromkeys(texts))
    if how is not None:
        labels = arranged(labels, name, how)
    elif categorical:  # pandas sorts the categories of dates as text, unless it is told an order
        if timed and not dtype.ordered and labels == sorted(labels):
            labels = in_time(labels, name) or labels
    elif timed:
        labels = in_time(labels, name) or _sorted(labels)
    else:
        labels = _sorted(labels)
        if (positions := calendar_positions(labels)) and positions != sorted(positions):
            warn(
                f"The keys in {name!r} are sorted by the alphabet: {quote_some(labels, 3)}. For "
                f"the calendar's order give order={{{name!r}: 'time'}} (--order '{name}=time')."
            )
    position = {label: k for k, label in enumerate(labels)}
    places = np.array([position[text] for text in texts], np.int64)[codes]
    is_declared = categorical and (dtype.ordered or labels != sorted(labels))
    by_alphabet = how is None and not is_declared and not _are_numbered(labels)
    return Axis(name, labels, places, by_alphabet)


def _joined(axes: list[Axis]) -> Axis:
    """Return one axis of the combinations of these keys that occur.

    Units of time are taken from the longest down, and a year, a month and a day make a date.
    """
    if all(time_unit(axis.name) is not None for axis in axes):
        axes = sorted(axes, key=lambda axis: time_unit(axis.name) or 0)
    units = [time_unit(axis.name) for axis in axes]
    places = np.zeros_like(axes[0].places)
    for axis in axes:
        combined = places * len(axis.labels) + axis.places
        _, first_lines, places = np.unique(combined, return_index=True, return_inverse=True)
    combinations = [[axis.labels[axis.places[line]] for axis in axes] for line in first_lines]
    digits = all(label.isdecimal() for axis in axes for label in axis.labels)
    if digits and units in ([YEAR, MONTH], [YEAR, MONTH, DAY]):
        name = "date"
        labels = ["-".join(part.zfill(2) for part in parts) for parts in combinations]
    else:
        name = " ".join(axis.name for axis in axes)
        labels = [" ".join(parts) for parts in combinations]
    for label, count in collections.Counter(labels).items():
        if count > 1:
            raise ValueError(f"Keys that are written differently give one label, {label!r}.")
    return Axis(name, labels, places)


def axis_of(table: FileTable, columns: Sequence[int], order: dict[str, Any], timed: bool) -> Axis:
    """Return the axis that these columns of keys make together.

    Its labels are sorted, so that the order of the lines does not matter; with `timed`, dates are
    sorted by time. The entries of `order` for these columns override that, and are removed from it.
    """
    axes = [_one_column(table, c, take_order(order, table.names[c]), timed) for c in columns]
    return axes[0] if len(axes) == 1 else _joined(axes)


def _merged(axis: Axis, others: np.ndarray, is_mode: bool) -> Axis:
    """Join keys that differ only in case. `others` numbers the other keys of each line."""
    counts, targets = np.bincount(axis.places), np.arange(len(axis.labels))
    usual: dict[str, int] = {}
    for place in np.argsort(-counts, kind="stable"):
        if (target := usual.setdefault(axis.labels[place].casefold(), place)) == place:
            continue
        names = f"The keys {axis.labels[place]!r} and {axis.labels[target]!r} in {axis.name!r}"
        if not np.isin(others[axis.places == place], others[targets[axis.places] == target]).any():
            warn(f"{names} are read as one, since they never occur together.")
            targets[place] = target
        elif is_mode and counts[place] < counts[target] / 2:
            raise ValueError(f"{names} look alike, but an observation has both. Correct them.")
    kept, places = np.unique(targets, return_inverse=True)
    return axis._replace(labels=[axis.labels[k] for k in kept], places=places[axis.places])


def with_one_spelling(axes: list[Axis]) -> list[Axis]:
    """Return the axes, with "north" read as "North" wherever no cell then has two values."""
    axes = axes.copy()
    for number, axis in enumerate(axes if len(axes) > 1 else ()):
        if len({label.casefold() for label in axis.labels}) < len(axis.labels):
            rest = np.stack([other.places for k, other in enumerate(axes) if k != number], 1)
            others = np.unique(rest, axis=0, return_inverse=True)[1].ravel()
            axes[number] = _merged(axis, others, is_mode=number > 0)
    return axes


def warn_of_typing_errors(table: FileTable, axis: Axis) -> None:
    """Warn of a key that looks mistyped, since it would pass as a row with missing cells."""
    counts = np.bincount(axis.places)
    if counts.min(initial=2) == 1 and np.median(counts) > 3:
        lone = counts.argmin()
        warn(
            f"The key {axis.labels[lone]!r} in {axis.name!r} occurs only on "
            f"{table.place((axis.places == lone).argmax())}. Is it mistyped?"
        )
        return
    if alike := lookalikes(axis.labels):
        warn(f"The keys {alike[0]!r} and {alike[1]!r} in {axis.name!r} are taken to differ.")
