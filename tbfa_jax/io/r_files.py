"""Data frames, matrices and arrays in R's .rds and .rda files.

rdata parses the file. Only the chosen object is converted, and here, since rdata's own conversion
turns dates into numbers and loses columns or axes that share a name. No R code is run.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tbfa_jax.data.keys import counted
from tbfa_jax.data.labelled import LabelledArray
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


def _series(column: _Object) -> Any:
    pandas, classes, values = require("pandas", "io"), column.listed("class"), column.values()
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


def _array(array: _Object) -> LabelledArray:
    shape, dimnames = array.listed("dim"), array.attribute("dimnames")
    given = [[]] * len(shape) if dimnames is None else [p.values() for p in dimnames.parts()]
    names = (dimnames and dimnames.listed("names")) or [""] * len(shape)
    if 0 in shape:
        raise ChoiceError(f"The array is empty: it has shape {tuple(shape)}.")
    values = array.values().astype(float).reshape(shape, order="F")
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


def _candidates(name: str, own: _Object) -> Iterator[tuple[str, _Object]]:
    """The data frames and arrays, also inside lists, by the names that R would reach them by."""
    if own.kind == "LIST":
        for inner, part in own.pairs():
            yield from _candidates(inner, part)
    elif own.kind == "VEC" and "data.frame" not in own.listed("class"):
        names = own.listed("names")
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
    return parser.parse_data(content, altrep_constructor_dict=builders, extension=extension)


def read_r(
    file: File, variable: str | None, encoding: str | None, max_cells: int
) -> Table | LabelledArray:
    content = expanded(file, max_cells)
    with readable(file.path, "R file"):
        parsed = _parse(content, Allowance(file.path, max_cells))
        root = _Object(parsed.object, encoding or parsed.extra.encoding or "utf-8")
        if not (found := dict(_candidates("", root))):
            raise ChoiceError(
                f"{file.path} holds no data frame, and no matrix or array of numbers."
            )
        if "" in found or (variable is None and len(found) == 1):
            variable = next(iter(found))
        if variable is None or variable not in found:
            raise ChoiceError(f"{file.path} holds {list(found)}. Choose one as the variable.")
        chosen = found[variable]
        return _table(chosen) if chosen.kind == "VEC" else _array(chosen)
