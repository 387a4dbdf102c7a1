"""Data frames, matrices and arrays in R's .rds and .rda files.

rdata parses the file. Only the chosen object is converted, and here, since rdata's own conversion
turns dates into numbers and loses columns or axes that share a name. No R code is run.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tbfa_jax.data.keys import counted
from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.io.arrays import stack
from tbfa_jax.io.packed import Allowance, ChoiceError, File, expanded, readable
from tbfa_jax.io.tables import Table, as_text
from tbfa_jax.io.value_labels import attach_labels
from tbfa_jax.runtime.extras import require

_NUMBERS = ("LGL", "INT", "REAL")
_LATIN1, _UTF8 = 4, 8  # the flags of a string
_PARSED_STRING = 400  # bytes, roughly, of the parser's objects for one string
_STARTS = (b"RD", b"X\n", b"A\n", b"A\r", b"B\n")


class _Object:
    """A node of the parsed file."""

    def __init__(self, node: Any, encoding: str) -> None:
        self.node, self.encoding = node.referenced_object or node, encoding
        self.kind = self.node.info.type.name

    def pairs(self) -> Iterator[tuple[str, "_Object"]]:
        node = self.node
        while node.info.type.name == "LIST":
            name = _Object(node.tag, self.encoding).node.value
            yield str(self._text(name)), _Object(node.value[0], self.encoding)
            node = node.value[1]

    def attribute(self, name: str) -> Any:
        own = self.node.attributes
        return None if own is None else dict(_Object(own, self.encoding).pairs()).get(name)

    def listed(self, name: str) -> list[Any]:
        """The values of an attribute, if there is one."""
        own = self.attribute(name)
        return [] if own is None else own.values().tolist()

    def parts(self) -> list["_Object"]:
        return [_Object(node, self.encoding) for node in self.node.value]

    def _text(self, node: Any) -> str | None:
        flags = node.info.gp
        encoding = "cp1252" if flags & _LATIN1 else "utf-8" if flags & _UTF8 else self.encoding
        return None if node.value is None else node.value.decode(encoding, "backslashreplace")

    def values(self) -> np.ndarray:
        """Text with None, or numbers with NaN, for NA."""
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


def _series(column: _Object, kind: str | None = None) -> Any:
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


def _times(series: _Object, count: int) -> list[Any] | None:
    """Those of the rows of a ts, a zoo or an xts."""
    if clock := series.listed("tsp"):
        years, frequency = clock[0] + np.arange(count) / clock[2], clock[2]
    elif "zoo" not in series.listed("class"):
        return None
    elif kinds := {"yearmon", "yearqtr"} & {*(index := series.attribute("index")).listed("class")}:
        years, frequency = index.values(), 12 if "yearmon" in kinds else 4
    else:
        return list(_series(index, "POSIXct" if "xts" in series.listed("class") else None))
    if frequency not in (4, 12):
        return np.round(years, 6).tolist()
    periods = (divmod(round(year * frequency), int(frequency)) for year in years)
    return [f"{y}-{k + 1:02}" if frequency == 12 else f"{y}Q{k + 1}" for y, k in periods]


def _array(array: _Object) -> LabelledArray:
    shape, dimnames = array.listed("dim"), array.attribute("dimnames")
    given: list[Any] = (
        [[]] * len(shape) if dimnames is None else [p.values() for p in dimnames.parts()]
    )
    names = (dimnames and dimnames.listed("names")) or [""] * len(shape)
    if 0 in shape:
        raise ChoiceError(f"The array is empty: it has shape {tuple(shape)}.")
    values = array.values().astype(float).reshape(shape, order="F")
    if (times := _times(array, shape[0])) is not None:
        given, names = [times, *given[1:]], ["time", *names[1:]]
    if any(len(own) not in (0, n) for own, n in zip(given, shape, strict=True)):
        raise ValueError("the dimnames do not match the array.")
    labels = [own if len(own) else range(1, n + 1) for own, n in zip(given, shape, strict=True)]
    dims = tuple(name or f"dim {k + 1}" for k, name in enumerate(names))
    first, *rest = (tuple(map(as_text, own)) for own in labels)
    return LabelledArray(values, dims, (first if len(given[0]) else counted(shape[0], 1), *rest))


def _table(frame: _Object) -> Table:
    pandas, names, columns = require("pandas", "io"), [], []
    if (rows := frame.attribute("row.names")).kind == "STR":
        names, columns = [""], [_series(rows)]
    for name, column in zip(frame.listed("names"), frame.parts(), strict=True):
        if column.kind in _NUMBERS and len(column.listed("dim")) == 2:
            matrix = _array(column)
            own = matrix.labels[1]
            names += [f"{name}.{label}" for label in own] if len(own) > 1 else [name]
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
    return Table(list(map(as_text, names)), columns, np.arange(lengths.pop()) + 1, "row")


def _is_sample(own: _Object) -> bool:
    """Whether it is a plain list of arrays of one shape. Two are more often an x and a y."""
    if own.kind != "VEC" or own.listed("class") or len(parts := own.parts()) < 3:
        return False
    shapes = {tuple(part.listed("dim")) if part.kind in _NUMBERS else () for part in parts}
    return len(shapes) == 1 and len(shapes.pop()) > 1


def _sample(names: list[Any], parts: list[LabelledArray], max_cells: int) -> LabelledArray:
    named = len(set(filter(None, names))) == len(parts)
    labels = tuple(names) if named else counted(len(parts), 1)
    data = stack(dict(zip(labels, parts, strict=True)), max_cells, {})
    return LabelledArray(data.values, data.dims, (labels, *data.labels[1:]))


def _candidates(name: str, own: _Object) -> Iterator[tuple[str, _Object]]:
    """The data frames and arrays, also in lists and slots, by their names in R."""
    if own.kind == "LIST":
        for inner, part in own.pairs():
            yield from _candidates(inner, part)
    elif own.kind == "S4" and own.node.attributes is not None:
        for slot, part in _Object(own.node.attributes, own.encoding).pairs():
            yield from _candidates(f"{name}@{slot}".removeprefix("@"), part)
    elif own.kind == "VEC" and "data.frame" not in own.listed("class"):
        names = own.listed("names")
        if _is_sample(own):
            yield name, own
        for k, part in enumerate(own.parts()):
            step = f"${names[k]}" if names and names[k] else f"[[{k + 1}]]"
            yield from _candidates((name + step).removeprefix("$"), part)
    elif own.kind == "VEC" or (own.kind in _NUMBERS and len(own.listed("dim")) > 1):
        yield name, own


def _parse(content: bytes, allowance: Allowance) -> Any:
    """R stores 1:n as three numbers, so such vectors are counted before they are built."""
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
) -> Table | LabelledArray:
    content = expanded(file, max_cells)
    with readable(file.path, "R file"):
        parsed = _parse(content, Allowance(file.path, max_cells))
        root = _Object(parsed.object, encoding or parsed.extra.encoding or "utf-8")
        if not (found := dict(_candidates("", root))):
            raise ChoiceError(
                f"{file.path} holds no data frame, and no matrix or array of numbers. In R, "
                "convert the object with as.data.frame() or as.array(), and saveRDS() that."
            )
        first = next(iter(found))
        whole = _is_sample(found[first]) and len(found) == len(found[first].parts()) + 1
        if list(found) == [""] or (variable is None and (len(found) == 1 or whole)):
            variable = first
        if variable is None or variable not in found:
            raise ChoiceError(f"{file.path} holds {list(found)}. Choose one as the variable.")
        if not _is_sample(chosen := found[variable]):
            return _table(chosen) if chosen.kind == "VEC" else _array(chosen)
        names, parts = chosen.listed("names"), list(map(_array, chosen.parts()))
    return _sample(names, parts, max_cells)
