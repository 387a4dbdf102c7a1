"""Arrange a table in long, panel or wide form as an array."""

import decimal
import itertools
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tbfa_jax.interface.extras import require
from tbfa_jax.interface.labelled import LabelledArray, labelled
from tbfa_jax.interface.reading.numbers import is_missing, is_number, parse_numbers
from tbfa_jax.interface.reading.tables import Table, as_text
from tbfa_jax.interface.reading.value_labels import warn_of_value_labels
from tbfa_jax.model.messages import warn
from tbfa_jax.runtime.memory import TooLargeError


class Spelling(NamedTuple):
    decimal: str | None
    missing: Sequence[str]


def check_size(shape: Sequence[int], max_cells: int, advice: str = "") -> None:
    if (cells := math.prod(shape)) > max_cells:
        raise TooLargeError(
            f"The data would have shape {tuple(shape)}: {cells:,} cells, or {8 * cells / 1e9:.1f} "
            f"GB, more than max_cells={max_cells:,}. {advice}".strip()
        )


def numbers(table: Table, columns: Sequence[int], spelling: Spelling) -> np.ndarray:
    """These columns as floats, (lines, columns)."""
    if not columns:
        raise ValueError("The table has no column of values besides its keys.")
    warn_of_value_labels(table, columns)
    pandas, count = require("pandas", "io"), len(table.lines)
    values, textual = np.empty((count, len(columns))), []
    cells: list[str] = []
    for k, column in enumerate(table.columns[c] for c in columns):
        if column.dtype.kind in "biuf":
            values[:, k] = column.to_numpy(float, na_value=np.nan)
        else:
            textual.append(k)
            cells += map(str, np.where(pandas.isna(column), "", np.asarray(column, object)))

    def place(row: int, k: int) -> str:
        return f"{table.place(row).capitalize()}, column {table.names[columns[k]]!r}"

    parsed = parse_numbers(
        cells,
        lambda i: place(i % count, textual[i // count]),
        spelling.decimal,
        table.separator,
        spelling.missing,
    )
    values[:, textual] = parsed.reshape(len(textual), count).T
    for row, k in np.argwhere(np.isinf(values))[:1]:
        raise ValueError(f"{place(row, k)}: the value is infinite.")
    return values


def _natural(label: str) -> Any:
    parts = re.split(r"([0-9]+)", label.casefold())
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], label


def _levels(table: Table, column: int) -> tuple[np.ndarray, list[str]]:
    """Each line's position along an axis, and the labels, sorted so that line order is moot."""
    pandas, name, cells = require("pandas", "io"), table.names[column], table.columns[column]
    ordered = isinstance(cells.dtype, pandas.CategoricalDtype)
    codes, distinct = pandas.factorize(cells, sort=ordered)
    texts = [as_text(value) for value in distinct]
    if (empty := np.array([not text for text in texts] + [True])[codes]).any():
        raise ValueError(f"{table.place(empty.argmax()).capitalize()} has no key in {name!r}.")
    labels = list(dict.fromkeys(texts))
    if not ordered:
        try:
            labels.sort(key=lambda label: (decimal.Decimal(label.replace(",", ".")), label))
        except decimal.InvalidOperation:
            labels.sort(key=_natural)
    position = {label: k for k, label in enumerate(labels)}
    places = np.array([position[text] for text in texts], np.int64)[codes]
    _warn_of_typing_errors(table, name, labels, places)
    return places, labels


def _warn_of_typing_errors(table: Table, name: str, labels: list[str], places: np.ndarray) -> None:
    """A mistyped key makes a row of its own, which would pass as one with missing cells."""
    counts = np.bincount(places)
    if counts.min(initial=2) == 1 and np.median(counts) > 3:
        lone = counts.argmin()
        warn(
            f"The key {labels[lone]!r} in {name!r} occurs only on "
            f"{table.place((places == lone).argmax())}. Is it mistyped?"
        )
        return
    seen: dict[str, str] = {}
    for label in labels:
        plain = unicodedata.normalize("NFKC", label).casefold().removesuffix(".0").rstrip(".")
        if (other := seen.setdefault(" ".join(plain.split()), label)) != label:
            warn(f"The keys {other!r} and {label!r} in {name!r} are taken to differ.")
            return


def by_keys(
    table: Table, keys: Sequence[int], columns: Sequence[int], spelling: Spelling, max_cells: int
) -> LabelledArray:
    """One axis per key, and a last one for the columns. Absent combinations are missing."""
    codes, labels = zip(*(_levels(table, key) for key in keys), strict=True)
    shape = (*map(len, labels), len(columns))
    check_size(shape, max_cells, f"The table has {len(table.lines):,} lines; check its keys.")
    places = np.asarray(np.ravel_multi_index(codes, shape[:-1]))
    if (repeated := require("pandas", "io").Index(places).duplicated()).any():
        second = repeated.argmax()
        triples = zip(keys, labels, codes, strict=True)
        key = ", ".join(f"{table.names[k]}={own[code[second]]!r}" for k, own, code in triples)
        first = table.place((places == places[second]).argmax())
        raise ValueError(f"Duplicate key on {table.place(second)}, first seen on {first}: {key}.")
    values = np.full((math.prod(shape[:-1]), len(columns)), np.nan)
    values[places] = numbers(table, columns, spelling)
    dims = (*(table.names[key] or "observation" for key in keys), "variable")
    names = [table.names[column] for column in columns]
    return LabelledArray(values.reshape(shape), dims, tuple(map(tuple, (*labels, names))))


def by_lines(table: Table, columns: list[int], spelling: Spelling) -> LabelledArray:
    """A line per observation. A first column that is unnamed or has no number labels them."""
    lines: Any = None
    if len(columns) > 1 and columns[0] == 0:
        texts = [as_text(cell) for cell in table.columns[0]]
        wordy = not any(map(is_number, texts)) and not all(map(is_missing, texts))
        if table.names[0] in ("", "Unnamed: 0") or (wordy and table.columns[0].dtype != bool):
            lines, columns = texts, columns[1:]
    return labelled(numbers(table, columns, spelling), [lines, [table.names[c] for c in columns]])


def _split_names(names: Sequence[str], shape: tuple[int, ...]) -> list[Any]:
    """The axes' labels, from names such as ME1_BM2 that run through them in row-major order."""
    parts = [tuple(re.split(r"[_ .:/]+", name)) for name in names]
    if all(len(part) == len(shape) for part in parts):
        levels = [list(dict.fromkeys(level)) for level in zip(*parts, strict=True)]
        if math.prod(map(len, levels)) == len(set(parts)) == len(parts):
            for step in (1, -1):
                in_order = list(itertools.product(*levels[::step])) == [p[::step] for p in parts]
                if in_order and tuple(map(len, levels[::step])) == shape:
                    return levels[::step]
            warn(f"The column names suggest another layout than shape {shape} in row-major order.")
    return [None] * len(shape)


def reshaped(data: LabelledArray, shape: tuple[int, ...]) -> LabelledArray:
    """Fold each observation's values, in row-major order."""
    if (count := math.prod(data.shape[1:])) != math.prod(shape):
        raise ValueError(
            f"The shape {shape} needs {math.prod(shape)} values per observation, but there are "
            f"{count}, starting with {', '.join(map(repr, data.labels[-1][:3]))}. Name a column "
            "of labels as obs, and drop any others."
        )
    labels = [data.labels[0], *_split_names(data.labels[-1], shape)]
    return labelled(data.values.reshape(len(data), *shape), labels)
