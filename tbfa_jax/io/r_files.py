"""Data frames, matrices and arrays in R's .rds and .rda files.

rdata parses the file. Only the chosen object is converted, and here, since rdata's own conversion
turns dates into numbers and loses columns or axes that share a name. No R code is run.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from tbfa_jax.data.keys import counted
from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.io.arrays import stack
from tbfa_jax.io.packed import Allowance, ChoiceError, File, expanded, readable
from tbfa_jax.io.tables import FileTable, as_text
from tbfa_jax.io.value_labels import attach_labels
from tbfa_jax.runtime.extras import require

if TYPE_CHECKING:
    import pandas as pd

_NUMBERS = ("LGL", "INT", "REAL")
_LATIN1, _UTF8 = 4, 8  # the flags of a string
_PARSED_STRING = 400  # bytes, roughly, of the parser's objects for one string
_STARTS = (b"RD", b"X\n", b"A\n", b"A\r", b"B\n")


class _RObject:
    """A node of the parsed file, with the encoding of the strings that do not state theirs.

    Its `kind` is R's internal type: "LGL", "INT", "REAL" or "STR" for a vector, "VEC" for a list or
    a data frame, "LIST" for a list of named pairs, and "S4" for an object with slots.
    """

    def __init__(self, node: Any, encoding: str) -> None:
        self.node, self.encoding = node.referenced_object or node, encoding
        self.kind = self.node.info.type.name

    def pairs(self) -> Iterator[tuple[str, "_RObject"]]:
        """Yield the name and the value of each entry in a list of named pairs."""
        node = self.node
        while node.info.type.name == "LIST":
            name = _RObject(node.tag, self.encoding).node.value
            yield str(self._text(name)), _RObject(node.value[0], self.encoding)
            node = node.value[1]

    def attribute(self, name: str) -> Any:
        """Return an attribute, such as "dim" or "class", as an `_RObject`, or None."""
        if self.node.attributes is None:
            return None
        return dict(_RObject(self.node.attributes, self.encoding).pairs()).get(name)

    def listed(self, name: str) -> list[Any]:
        """Return the values of an attribute, or [] if there is no such attribute."""
        attribute = self.attribute(name)
        return [] if attribute is None else attribute.values().tolist()

    def parts(self) -> list["_RObject"]:
        """Return the elements of a list, or the columns of a data frame."""
        return [_RObject(node, self.encoding) for node in self.node.value]

    def _text(self, node: Any) -> str | None:
        flags = node.info.gp
        encoding = "cp1252" if flags & _LATIN1 else "utf-8" if flags & _UTF8 else self.encoding
        return None if node.value is None else node.value.decode(encoding, "backslashreplace")

    def values(self) -> np.ndarray:
        """Return a vector's entries. NA becomes None in text, and NaN among numbers."""
        if self.kind == "STR":
            return np.array([self._text(node) for node in self.node.value], object)
        if self.kind not in _NUMBERS:
            return np.array([], object)
        raw = self.node.value
        if self.kind == "REAL" and "integer64" in self.listed("class"):
            raw = np.ma.masked_equal(raw.view(np.int64), np.iinfo(np.int64).min)
        if raw.dtype.kind == "f":  # NA is a signalling NaN, of which arithmetic would warn
            return np.where(np.isnan(raw), np.nan, raw)
        return raw.astype(float).filled(np.nan) if np.ma.is_masked(raw) else np.asarray(raw)


def _series(column: _RObject, kind: str | None = None) -> "pd.Series":
    """Return a vector as a pandas series, by its R class or by the class `kind`."""
    pandas, values = require("pandas", "io"), column.values()
    classes = [kind] if kind else column.listed("class")
    if "factor" in classes:
        levels = ["NA" if level is None else level for level in column.listed("levels")]
        codes = np.nan_to_num(values).astype(int) - 1
        return pandas.Series(pandas.Categorical.from_codes(codes, levels))
    if "Date" in classes:
        return pandas.Series(np.floor(values).astype("datetime64[D]").astype("datetime64[s]"))
    if "POSIXct" in classes:
        times = pandas.Series(np.round(values * 1e6).astype("datetime64[us]"))
        zone = (column.listed("tzone") or [""])[0] or "UTC"
        times = times.dt.tz_localize("UTC").dt.tz_convert(zone)
        local = times.dt.tz_localize(None)  # kept apart by their offsets where clocks go back
        return local if local.nunique() == times.nunique() else times
    series = pandas.Series(values)
    series = series.mask(series.isin(column.listed("na_values")))  # as haven keeps SPSS's
    if bounds := column.listed("na_range"):
        series = series.mask(series.between(*bounds))
    if (labels := column.attribute("labels")) is not None and labels.listed("names"):
        return attach_labels(
            series, dict(zip(labels.values(), labels.listed("names"), strict=True))
        )
    return series


def _times(series: _RObject, count: int) -> list[Any] | None:
    """Return the times of the `count` rows of a ts, a zoo or an xts; None for any other matrix."""
    if clock := series.listed("tsp"):
        years, frequency = clock[0] + np.arange(count) / clock[2], clock[2]
    elif "zoo" not in series.listed("class"):
        return None
    else:
        index = series.attribute("index")
        if "yearmon" in index.listed("class"):
            years, frequency = index.values(), 12
        elif "yearqtr" in index.listed("class"):
            years, frequency = index.values(), 4
        else:
            return list(_series(index, "POSIXct" if "xts" in series.listed("class") else None))
    if frequency not in (4, 12):
        return np.round(years, 6).tolist()
    periods = (divmod(round(year * frequency), int(frequency)) for year in years)
    return [f"{y}-{k + 1:02}" if frequency == 12 else f"{y}Q{k + 1}" for y, k in periods]


def _array(array: _RObject) -> LabelledArray:
    """Return a matrix or an array with its dimnames. An axis without any is numbered from 1."""
    shape, dimnames = array.listed("dim"), array.attribute("dimnames")
    stored: list[Any] = (
        [[]] * len(shape) if dimnames is None else [p.values() for p in dimnames.parts()]
    )
    names = (dimnames and dimnames.listed("names")) or [""] * len(shape)
    if 0 in shape:
        raise ChoiceError(f"The array is empty: it has shape {tuple(shape)}.")
    values = array.values().astype(float).reshape(shape, order="F")
    if (times := _times(array, shape[0])) is not None:
        stored, names = [times, *stored[1:]], ["time", *names[1:]]
    if any(len(ticks) not in (0, n) for ticks, n in zip(stored, shape, strict=True)):
        raise ValueError("the dimnames do not match the array.")
    labels = [
        ticks if len(ticks) else range(1, n + 1) for ticks, n in zip(stored, shape, strict=True)
    ]
    dims = tuple(name or f"dim {k + 1}" for k, name in enumerate(names))
    first, *rest = (tuple(map(as_text, ticks)) for ticks in labels)
    return LabelledArray(values, dims, (first if len(stored[0]) else counted(shape[0], 1), *rest))


def _table(frame: _RObject) -> FileTable:
    """Return a data frame as a table. A matrix in one of its columns becomes several columns."""
    pandas, names, columns = require("pandas", "io"), [], []
    if (rows := frame.attribute("row.names")).kind == "STR":
        names, columns = [""], [_series(rows)]
    for name, column in zip(frame.listed("names"), frame.parts(), strict=True):
        if column.kind in _NUMBERS and len(column.listed("dim")) == 2:
            matrix = _array(column)
            headings = matrix.labels[1]
            names += [f"{name}.{label}" for label in headings] if len(headings) > 1 else [name]
            columns += map(pandas.Series, matrix.values.T)
        elif column.kind in (*_NUMBERS, "STR"):
            names.append(name)
            columns.append(_series(column))
        elif column.kind == "CPLX" or (column.kind == "VEC" and not column.attribute("row.names")):
            names.append(name)  # as words, so that the column can be dropped
            columns.append(pandas.Series(["list or complex"] * len(column.node.value)))
        else:
            raise ChoiceError(f"The column {name!r} holds no numbers or text. Remove it in R.")
    if len(lengths := set(map(len, columns))) != 1:
        raise ValueError("the data frame has no columns, or they differ in length.")
    return FileTable(list(map(as_text, names)), columns, np.arange(lengths.pop()) + 1, "row")


def _is_sample(node: _RObject) -> bool:
    """Return whether this is a plain list of arrays of one shape, one for each observation.

    It takes three or more, since two are more often an x and a y.
    """
    if node.kind != "VEC" or node.listed("class") or len(parts := node.parts()) < 3:
        return False
    shapes = {tuple(part.listed("dim")) if part.kind in _NUMBERS else () for part in parts}
    return len(shapes) == 1 and len(shapes.pop()) > 1


def _sample(names: list[Any], parts: list[LabelledArray], max_cells: int) -> LabelledArray:
    """Stack such a list of arrays. They are labelled by their names, or else numbered from 1."""
    named = len(set(filter(None, names))) == len(parts)
    labels = tuple(names) if named else counted(len(parts), 1)
    data = stack(dict(zip(labels, parts, strict=True)), max_cells, {})
    return LabelledArray(data.values, data.dims, (labels, *data.labels[1:]))


def _candidates(name: str, value: _RObject) -> Iterator[tuple[str, _RObject]]:
    """Yield each data frame and array, also in lists and slots, by its name in R: `study$panel`."""
    if value.kind == "LIST":
        for inner, part in value.pairs():
            yield from _candidates(inner, part)
    elif value.kind == "S4" and value.node.attributes is not None:
        for slot, part in _RObject(value.node.attributes, value.encoding).pairs():
            yield from _candidates(f"{name}@{slot}".removeprefix("@"), part)
    elif value.kind == "VEC" and "data.frame" not in value.listed("class"):
        names = value.listed("names")
        if _is_sample(value):
            yield name, value
        for k, part in enumerate(value.parts()):
            step = f"${names[k]}" if names and names[k] else f"[[{k + 1}]]"
            yield from _candidates((name + step).removeprefix("$"), part)
    elif value.kind == "VEC" or (value.kind in _NUMBERS and len(value.listed("dim")) > 1):
        yield name, value


def _parse(content: bytes, allowance: Allowance) -> Any:
    """Return rdata's tree of a file's content, within the allowance.

    R stores the vector 1:n as three numbers, so such vectors are counted before they are built.
    """
    parser = require("rdata.parser", "formats")
    usual = parser.DEFAULT_ALTREP_MAP

    def sequence(name: bytes, kind: type) -> Any:
        def build(state: Any) -> Any:
            count, start, step = state.value
            allowance.spend(8 * int(count))
            state.value = np.array([1.0, 1.0, 1.0])
            return usual[name](state)[0], (start + step * np.arange(int(count))).astype(kind)

        return build

    def strings(state: Any) -> Any:
        allowance.spend(_PARSED_STRING * len(state.value[0].value))
        return usual[b"deferred_string"](state)

    builders = {
        **usual,
        b"compact_intseq": sequence(b"compact_intseq", np.int32),
        b"compact_realseq": sequence(b"compact_realseq", float),
        b"deferred_string": strings,
    }
    if not content.startswith(_STARTS):
        raise ValueError("it was written by neither save() nor saveRDS().")
    extension = ".rda" if content.startswith(b"RD") else ".rds"
    try:
        return parser.parse_data(content, altrep_constructor_dict=builders, extension=extension)
    except (ValueError, NotImplementedError) as error:
        if "RObjectType" not in str(error):
            raise
        raise ValueError(
            "it holds an object that is not read, such as a fitted model or a function, or it is "
            'damaged. In R, save the data alone: saveRDS(frame, "frame.rds").'
        ) from error


def read_r(
    file: File, variable: str | None, encoding: str | None, max_cells: int
) -> FileTable | LabelledArray:
    """Return the object named `variable` in an R file, or else its only data frame or array."""
    content = expanded(file, max_cells)
    with readable(file.path, "R file"):
        parsed = _parse(content, Allowance(file.path, max_cells))
        root = _RObject(parsed.object, encoding or parsed.extra.encoding or "utf-8")
        if not (objects := dict(_candidates("", root))):
            raise ChoiceError(
                f"{file.path} holds no data frame, and no matrix or array of numbers. In R, "
                "convert the object with as.data.frame() or as.array(), and saveRDS() that."
            )
        first = next(iter(objects))
        is_one_sample = (
            _is_sample(objects[first]) and len(objects) == len(objects[first].parts()) + 1
        )
        if list(objects) == [""] or (variable is None and (len(objects) == 1 or is_one_sample)):
            variable = first
        if variable is None or variable not in objects:
            raise ChoiceError(f"{file.path} holds {list(objects)}. Choose one as the variable.")
        if not _is_sample(chosen := objects[variable]):
            return _table(chosen) if chosen.kind == "VEC" else _array(chosen)
        names, parts = chosen.listed("names"), list(map(_array, chosen.parts()))
    return _sample(names, parts, max_cells)
