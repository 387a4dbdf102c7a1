"""Find the modes that a table holds, from the names and the contents of its columns.

`reshaped` and `by_header` fold the columns of a wide table into modes, such that calm_pre,
calm_post, tense_pre and tense_post become a 2 × 2 matrix. `propose` guesses which columns are keys,
so that the command can suggest a call when the options given do not fit.
"""

import itertools
import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from tbfa_jax.data.labelled import LabelledArray, labelled
from tbfa_jax.data.messages import warn
from tbfa_jax.io.dates import is_date
from tbfa_jax.io.headers import Levels
from tbfa_jax.io.keys import DAY, time_unit
from tbfa_jax.io.numbers import is_missing
from tbfa_jax.io.tables import FileTable, LayoutError, as_text
from tbfa_jax.io.values import is_text, texts_of
from tbfa_jax.runtime.extras import require

Parts = Sequence[Sequence[str]]  # for each column, its label in each mode
_SPARSEST = 20  # with more combinations of keys per line, the would-be keys are measurements
# The ways in which a column's name may join its labels, the most usual first.
_SPLITS = (
    r"[^_ .:/]+",  # ME1_BM2
    r"^.+(?=[_ .:/])|[^_ .:/]+$",  # blood_pressure_pre
    r"^[^_ .:/]+|(?<=[_ .:/]).+",  # pre_blood_pressure
    r"[^\W\d_]*\d+",  # y1t1, x[1,2]
    r"[^\W\d]+|\d+",  # calm1
    r"^.*\d(?=[1-9]$)|[1-9]$",  # x11
)


def _levels(parts: Parts) -> list[list[str]]:
    """Return each mode's labels, if there are several modes and each combination occurs once."""
    if len(set(map(len, parts))) != 1:
        return []
    levels = [list(dict.fromkeys(level)) for level in zip(*parts, strict=True)]
    crossed = math.prod(map(len, levels)) == len(set(map(tuple, parts))) == len(parts)
    return levels if crossed and len(levels) > 1 else []


def _readings(names: Sequence[str], levels: Levels | None) -> Iterator[Parts]:
    """Yield each way to split the columns' names into labels, starting with the header's."""
    if levels and all(name in levels.labels for name in names):
        yield [levels.labels[name] for name in names]
    for pattern in _SPLITS:
        parts = [re.findall(pattern, name) for name in names]
        if pattern == _SPLITS[0]:
            yield parts
        if len(set(map(len, parts))) == 1:  # a prefix that all share is no mode
            varying = [level for level in zip(*parts, strict=True) if len(set(level)) > 1]
            yield list(zip(*varying, strict=True))


def _slowest_first(parts: Parts) -> list[int]:
    """Return the modes in order of how seldom their label changes from column to column."""
    changes = [
        sum(a != b for a, b in itertools.pairwise(labels)) for labels in zip(*parts, strict=True)
    ]
    return sorted(range(len(changes)), key=changes.__getitem__)


def named_shape(names: Sequence[str]) -> tuple[int, ...]:
    """Return the shape that these names of columns show, or () if they show none."""
    for parts in _readings(names, None):
        if (levels := _levels(parts)) and min(map(len, levels)) > 1:
            return tuple(len(levels[k]) for k in _slowest_first(parts))
    return ()


def _by_label(data: LabelledArray, parts: Parts, header: Levels | None) -> LabelledArray:
    """Fold the last axis into a mode for each part. A column's labels decide where it goes."""
    axes, levels = _slowest_first(parts), _levels(parts)
    place = {
        tuple(combination[k] for k in axes): column for column, combination in enumerate(parts)
    }
    labels = [levels[k] for k in axes]
    columns = np.reshape(
        [place[combination] for combination in itertools.product(*labels)], [*map(len, labels)]
    )
    folded = labelled(data.values.take(columns, -1), [*data.labels[:-1], *labels])
    dims = [*data.dims[:-1], *folded.dims[len(data.dims) - 1 :]]
    if header and len(header.names) == len(axes):
        for k, axis in enumerate(axes, len(data.dims) - 1):
            dims[k] = header.names[axis] or dims[k]
    return LabelledArray(folded.values, tuple(dims), folded.labels)


def by_header(data: LabelledArray, header: Levels) -> LabelledArray:
    """Fold the columns into a mode for each line of the header, if their labels form a grid."""
    parts = [header.labels.get(name, ()) for name in data.labels[-1]]
    if levels := _levels(parts):
        return _by_label(data, parts, header) if min(map(len, levels)) > 1 else data
    if any(parts):
        warn(
            f"The header has {len(header.names)} lines, but the columns are not just every "
            f"combination of their labels, so they stay one mode: {data.labels[-1][0]!r}, … "
            "Name any column of labels as obs, and drop any others."
        )
    return data


def _check_against_names(shape: tuple[int, ...], names: Sequence[str]) -> None:
    """Refuse, or warn of, a shape that differs from the one that the columns' names show.

    A shape may split or join the modes that the names show, but not cut across them.
    """
    shown = named_shape(names)
    shown_cuts, cuts = np.cumprod(shown, dtype=int)[:, None], np.cumprod(shape)
    cuts_across = ((shown_cuts % cuts > 0) & (cuts % shown_cuts > 0)).any()
    if cuts_across or len(shown) == len(shape):
        said = f"The column names, {names[0]!r}, {names[1]!r}, …, show another layout than {shape}"
        if cuts_across or sorted(shown) == sorted(shape):
            flag = ",".join(map(str, shown))
            raise LayoutError(f"{said}. Give shape={shown} (--shape {flag}).")
        warn(f"{said}: {shown}.")


def reshaped(data: LabelledArray, shape: tuple[int, ...], header: Levels | None) -> LabelledArray:
    """Fold each observation's values in row-major order, unless their names contradict that."""
    names = data.labels[-1]
    if (count := math.prod(data.shape[1:])) != math.prod(shape):
        raise LayoutError(
            f"The shape {shape} needs {math.prod(shape)} values per observation, but there are "
            f"{count}, starting with {', '.join(map(repr, names[:3]))}. Name a column "
            "of labels as obs, and drop any others."
        )
    if len(data.shape) == 2:
        for parts in _readings(names, header):
            levels = _levels(parts)
            if levels and tuple(len(levels[k]) for k in _slowest_first(parts)) == shape:
                folded = _by_label(data, parts, header)
                if not np.array_equal(folded.values.ravel(), data.values.ravel(), equal_nan=True):
                    warn("The columns are not in row-major order, so their names place them.")
                return LabelledArray(
                    folded.values, ("observation", *folded.dims[1:]), folded.labels
                )
        _check_against_names(shape, names)
    return labelled(data.values.reshape(len(data), *shape), [data.labels[0], *[None] * len(shape)])


def _possible_keys(
    table: FileTable, dated: set[int], words: set[int]
) -> tuple[dict[int, np.ndarray], list[int]]:
    """Return the codes, (lines,), of each column that may be a key, and those that are times.

    A key holds words or whole numbers, and none is missing. Whole numbers count only in the first
    columns, or under a name such as "year". `dated` and `words` are as in `propose`.
    """
    pandas = require("pandas", "io")
    candidates, timed, leading = {}, [], True
    for k, name in enumerate(table.names):
        if not name or k in dated:
            continue
        if not (leading or k in words or time_unit(name) is not None or "TIME" in name):
            continue
        codes, distinct = pandas.factorize(table.columns[k])
        labels = [as_text(label) for label in distinct]
        is_discrete = k in words or all(label.isdecimal() for label in labels)
        leading = leading and is_discrete
        if is_discrete and codes.min() >= 0 and not any(map(is_missing, labels)):
            candidates[k] = codes
            if time_unit(name) is not None or all(map(is_date, labels[:20])):
                timed.append(k)
    return candidates, timed


def _identifying_keys(
    candidates: dict[int, np.ndarray], words: set[int], timed: list[int], n_lines: int
) -> list[int]:
    """Return candidates that together tell all lines apart, or none if there are no such."""
    pandas = require("pandas", "io")
    keys: list[int] = []
    places = np.zeros(n_lines, np.int64)
    # A name is a better key than its code, and whole numbers may be values.
    for k in sorted(candidates, key=lambda k: k not in words and k not in timed):
        combined = pandas.factorize(places * n_lines + candidates[k])[0]
        if combined.max() > places.max():
            keys, places = sorted([*keys, k]), combined
    cells = math.prod(int(candidates[k].max()) + 1 for k in keys if k not in timed)
    if not keys or places.max() + 1 < n_lines or cells > _SPARSEST * n_lines:
        return []
    return keys


def _is_constant(table: FileTable, column: int, is_dated: bool) -> bool:
    """Return whether a column is empty or constant. A date's may be constant by chance."""
    n_distinct = sum(not is_missing(text) for text in set(texts_of(table.columns[column])))
    return n_distinct == 0 if is_dated else n_distinct <= 1


def propose(table: FileTable) -> dict[str, list[str]]:
    """Return options of `read` under which no two lines have the same keys, or {} if none do."""
    names, n_lines = table.names, len(table.lines)
    dated = {k for k, name in enumerate(names) if is_date(name)}  # columns headed by a date
    dated = dated if len(dated) > 1 else set()
    words = {k for k in range(len(names)) if k not in dated and is_text(table.columns[k])}
    candidates, timed = _possible_keys(table, dated, words)
    keys = _identifying_keys(candidates, words, timed, n_lines)
    if not keys:
        return {}
    not_values = words | {k for k in candidates if k < keys[-1] or k in timed}
    if n_lines > 2:  # no model fits a constant column
        others = set(range(len(names))) - not_values
        not_values |= {k for k in others if _is_constant(table, k, k in dated)}
    if "OBS_VALUE" in names:
        values = [names.index("OBS_VALUE")]
        options = {"value": values}
    else:
        taken = not_values.union(keys)
        values = [k for k, name in enumerate(names) if name and k not in taken]
        options = {"drop": [k for k in sorted(not_values) if k not in keys and names[k]]}
    timed = [k for k in timed if k in keys]
    if dated:  # the observations run across the columns
        obs = []
    elif any(time_unit(names[k]) == DAY for k in timed):  # a year, a month and a day make a date
        obs = timed
    else:
        obs = timed[:1] or keys[:1]
    rows = [k for k in keys if k not in obs]
    col = [rows.pop()] if len(rows) > 1 and (dated or len(values) == 1) else []
    chosen = {"obs": obs, "row": rows, "col": col, **options}
    named = {option: [names[k] for k in columns] for option, columns in chosen.items() if columns}
    if not rows and not dated and (shape := named_shape([names[k] for k in values])):
        named["shape"] = [",".join(map(str, shape))]
    return {"across": ["time"], **named} if dated else named
