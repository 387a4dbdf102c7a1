"""Read the data, and the columns that say something of each observation."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from tbfa_jax import io
from tbfa_jax.interface.labelled import LabelledArray
from tbfa_jax.interface.reading import layouts, tables
from tbfa_jax.interface.reading.numbers import apply_codes, is_missing, is_number
from tbfa_jax.interface.reading.sources import MAX_CELLS, Lines, open_source

_READING = "obs row col value shape drop missing obs_axis variable sheet header decimal encoding"


def _table(arguments: argparse.Namespace, names: list[str]) -> tables.Table:
    path = Path(arguments.about or arguments.file)
    own = {} if arguments.about else vars(arguments)
    opened = open_source(
        path,
        variable=own.get("variable"),
        sheet=own.get("sheet"),
        encoding=arguments.encoding,
        max_cells=MAX_CELLS,
        keys=[
            key for key in (arguments.obs, arguments.clusters, *(arguments.category or ())) if key
        ],
        decimal=arguments.decimal,
    )
    if isinstance(opened, Lines):
        return tables.from_records(opened.records, names, True, opened.separator)
    if not isinstance(opened, tables.Table):
        raise ValueError(f"{path} has no column {names[0]!r}. Name a table that has, with --about.")
    return opened


def _column(table: tables.Table, name: str, words: bool, arguments: argparse.Namespace) -> Any:
    """A value per observation: by its key if there is one, and else by line."""
    place, codes = table.find(name), arguments.missing or []
    texts = [tables.as_text(cell) for cell in table.columns[place]]
    if words or not any(is_number(text) for text in texts if text not in codes):
        values = [None if is_missing(text) or text in codes else text for text in texts]
    else:
        numbers = layouts.numbers(table, [place], layouts.Spelling(arguments.decimal, codes))
        values = [None if np.isnan(v) else v for v in apply_codes(numbers, codes)[:, 0].tolist()]
    if arguments.obs is None:
        return values
    found: dict[str, Any] = {}
    keys = map(tables.as_text, table.columns[table.find(arguments.obs)])
    for row, (key, value) in enumerate(zip(keys, values, strict=True)):
        if found.get(key) is None:  # people often fill in only an observation's first line
            found[key] = value
        elif value not in (None, found[key]):
            raise ValueError(
                f"{name!r} must be the same throughout an observation, but {key!r} has "
                f"{found[key]!r}, and {value!r} on {table.place(row)}."
            )
    return LabelledArray(np.array(list(found.values()), object), (arguments.obs,), (tuple(found),))


def read_with_columns(arguments: argparse.Namespace) -> tuple[LabelledArray, dict[str, Any]]:
    """The data, and the arguments of `analyze` that come from columns."""
    reading = {name: getattr(arguments, name) for name in _READING.split()}
    singles = {n: getattr(arguments, n) for n in ("weights", "sampling_weights", "clusters")}
    singles = {option: name for option, name in singles.items() if name is not None}
    categories = arguments.category or []
    covariates = [*(arguments.covariate or []), *categories]
    if not (names := [*covariates, *singles.values()]):
        if arguments.about:
            raise ValueError("Name the columns to take from --about, as with --covariate.")
        return io.read(arguments.file, **reading), {}
    table = _table(arguments, names)
    about = {o: _column(table, name, o == "clusters", arguments) for o, name in singles.items()}
    if covariates:
        about["covariates"] = {n: _column(table, n, n in categories, arguments) for n in covariates}
    if not arguments.about:
        reading["drop"] = [*(arguments.drop or []), *names]
    return io.read(arguments.file, **reading), about
