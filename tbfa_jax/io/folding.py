"""Fold the columns of a wide table into modes, by a shape, by their names or by their header.

Guess a table's layout, to propose it when the options given do not fit.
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
from tbfa_jax.io.tables import LayoutError, Table, as_text
from tbfa_jax.io.values import is_text, texts_of
from tbfa_jax.runtime.extras import require

Parts = Sequence[Sequence[str]]  # for each column, its label in each mode
_SPLITS = (
    r"[^_ .:/]+",  # ME1_BM2
    r"^.+(?=[_ .:/])|[^_ .:/]+$",  # blood_pressure_pre
    r"^[^_ .:/]+|(?<=[_ .:/]).+",  # pre_blood_pressure
    r"[^\W\d_]*\d+",  # y1t1, x[1,2]
    r"[^\W\d]+|\d+",  # calm1
    r"^.*\d(?=[1-9]$)|[1-9]$",  # x11
)


def _levels(parts: Parts) -> list[list[str]]:
    """Each mode's labels, if there are several modes and every combination occurs once."""
    if len(set(map(len, parts))) != 1:
        return []
    levels = [list(dict.fromkeys(level)) for level in zip(*parts, strict=True)]
    crossed = math.prod(map(len, levels)) == len(set(map(tuple, parts))) == len(parts)
    return levels if crossed and len(levels) > 1 else []


def _readings(names: Sequence[str], levels: Levels | None) -> Iterator[Parts]:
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
    changes = [sum(a != b for a, b in itertools.pairwise(own)) for own in zip(*parts, strict=True)]
    return sorted(range(len(changes)), key=changes.__getitem__)


def named_shape(names: Sequence[str]) -> tuple[int, ...]:
    """The shape that these names of columns show, if any."""
    for parts in _readings(names, None):
        if (levels := _levels(parts)) and min(map(len, levels)) > 1:
            return tuple(len(levels[k]) for k in _slowest_first(parts))
    return ()


def _by_label(data: LabelledArray, parts: Parts, header: Levels | None) -> LabelledArray:
    """The last axis becomes a mode for each part. The labels place a column, not its position."""
    axes, levels = _slowest_first(parts), _levels(parts)
    place = {tuple(own[k] for k in axes): column for column, own in enumerate(parts)}
    labels = [levels[k] for k in axes]
    columns = np.reshape([place[own] for own in itertools.product(*labels)], [*map(len, labels)])
    folded = labelled(data.values.take(columns, -1), [*data.labels[:-1], *labels])
    dims = [*data.dims[:-1], *folded.dims[len(data.dims) - 1 :]]
    if header and len(header.names) == len(axes):
        for k, axis in enumerate(axes, len(data.dims) - 1):
            dims[k] = header.names[axis] or dims[k]
    return LabelledArray(folded.values, tuple(dims), folded.labels)


def by_header(data: LabelledArray, header: Levels) -> LabelledArray:
    """A mode for each line of the header, if their labels are crossed."""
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
        # A shape may split or join the modes that the names show, but not cut across them.
        own = named_shape(names)
        cuts = np.cumprod(own, dtype=int)[:, None], np.cumprod(shape)
        across = ((cuts[0] % cuts[1] > 0) & (cuts[1] % cuts[0] > 0)).any()
        if across or len(own) == len(shape):
            said = (
                f"The column names, {names[0]!r}, {names[1]!r}, …, show another layout than {shape}"
            )
            if across or sorted(own) == sorted(shape):
                flag = ",".join(map(str, own))
                raise LayoutError(f"{said}. Give shape={own} (--shape {flag}).")
            warn(f"{said}: {own}.")
    return labelled(data.values.reshape(len(data), *shape), [data.labels[0], *[None] * len(shape)])


_SPARSEST = 20  # combinations of keys per line; more, and they are whole numbers measured


def propose(table: Table) -> dict[str, list[str]]:
    """Options of `read` under which every line has a key of its own; none if there are none."""
    pandas, names, count = require("pandas", "io"), table.names, len(table.lines)
    dated = {k for k, name in enumerate(names) if is_date(name)}
    dated = dated if len(dated) > 1 else set()
    words = {k for k in range(len(names)) if k not in dated and is_text(table.columns[k])}
    candidates, timed, leading = {}, [], True
    for k in (k for k, name in enumerate(names) if name and k not in dated):
        if not (leading or k in words or time_unit(names[k]) is not None or "TIME" in names[k]):
            continue
        codes, distinct = pandas.factorize(table.columns[k])
        labels = [as_text(label) for label in distinct]
        whole = all(label.isdecimal() for label in labels)
        leading = leading and (whole or k in words)
        if (whole or k in words) and codes.min() >= 0 and not any(map(is_missing, labels)):
            candidates[k] = codes
            if time_unit(names[k]) is not None or all(map(is_date, labels[:20])):
                timed.append(k)
    keys: list[int] = []
    places = np.zeros(count, np.int64)
    # A name is a better key than its code, and whole numbers may be values.
    for k in sorted(candidates, key=lambda k: k not in words and k not in timed):
        combined = pandas.factorize(places * count + candidates[k])[0]
        if combined.max() > places.max():
            keys, places = sorted([*keys, k]), combined
    cells = math.prod(int(candidates[k].max()) + 1 for k in keys if k not in timed)
    if not keys or places.max() + 1 < count or cells > _SPARSEST * count:
        return {}
    spare = words | {k for k in candidates if k < keys[-1] or k in timed}
    for k in (k for k in range(len(names)) if count > 2 and k not in spare):
        # No model fits a column that is empty or constant. A date's may be constant by chance.
        texts = set(texts_of(table.columns[k]))
        if sum(not is_missing(text) for text in texts) <= (k not in dated):
            spare.add(k)
    options = {"drop": [k for k in sorted(spare) if k not in keys and names[k]]}
    values = [k for k, name in enumerate(names) if name and k not in spare and k not in keys]
    if "OBS_VALUE" in names:
        values = [names.index("OBS_VALUE")]
        options = {"value": values}
    timed = [k for k in timed if k in keys]
    one_date = any(time_unit(names[k]) == DAY for k in timed)
    obs = [] if dated else (timed if one_date else timed[:1]) or keys[:1]
    rows = [k for k in keys if k not in obs]
    col = [rows.pop()] if len(rows) > 1 and (dated or len(values) == 1) else []
    chosen = {"obs": obs, "row": rows, "col": col, **options}
    named = {option: [names[k] for k in columns] for option, columns in chosen.items() if columns}
    if not rows and not dated and (shape := named_shape([names[k] for k in values])):
        named["shape"] = [",".join(map(str, shape))]
    return {"across": ["time"], **named} if dated else named
