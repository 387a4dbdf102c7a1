"""Read the data, and the columns that say something of each observation."""

import argparse
import shlex
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from tbfa_jax import io
from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.data.messages import quote_some, warn
from tbfa_jax.io import keys, tables
from tbfa_jax.io.numbers import apply_codes, holds_number, is_missing
from tbfa_jax.io.packed import MAX_CELLS
from tbfa_jax.io.proposal import propose
from tbfa_jax.io.sources import Lines, open_source
from tbfa_jax.io.values import Spelling, numbers
from tbfa_jax.report.characters import printable

_READING = "obs row col value across shape drop missing obs_axis variable sheet header decimal"
_SHOWN_COLUMNS = 10
_KEPT = ("variable", "sheet", "decimal", "encoding")  # in a proposed call


def _obs(arguments: argparse.Namespace) -> list[str]:
    return arguments.obs or ([arguments.across] if arguments.across else [])


def _table(arguments: argparse.Namespace, names: list[str], about: str | None) -> tables.Table:
    path = Path(about or arguments.file)
    own = {} if about else vars(arguments)
    opened = open_source(
        path,
        variable=own.get("variable"),
        sheet=own.get("sheet"),
        encoding=arguments.encoding,
        max_cells=MAX_CELLS,
        keys=[*_obs(arguments), arguments.clusters, *(arguments.category or ())],
        decimal=arguments.decimal,
    )
    if isinstance(opened, Lines):
        opened = tables.from_records(opened.records, names, True, opened.separator)
    if not isinstance(opened, tables.Table):
        raise ValueError(f"{path} has no columns. Name a table that has, with --about.")
    return tables.split_keys(opened, names or None)


def _advice(arguments: argparse.Namespace, others: list[str], columns: bool) -> str:
    """The file's columns, and a call that fits them. `others` have a use besides the layout."""
    try:
        with warnings.catch_warnings(action="ignore"):
            table = _table(arguments, [], None)
            rest = [k for k, name in enumerate(table.names) if name not in others]
            names, cells = ([own[k] for k in rest] for own in (table.names, table.columns))
            options = propose(table._replace(names=names, columns=cells))
    except ValueError:
        return ""
    text = f" The columns are {quote_some(table.names, _SHOWN_COLUMNS)}." * columns
    if options:
        options |= {n: [own] for n in _KEPT if (own := getattr(arguments, n)) is not None}
        options["missing"] = arguments.missing or []
        words = ["tbfa", "fit", arguments.file]
        for flag, own in ((flag, own) for flag, listed in options.items() for own in listed):
            words += [f"--{flag}={own}"] if own.startswith("-") else [f"--{flag}", own]
        text += f" Try: {printable(shlex.join(words))}"
    return text


def _read(arguments: argparse.Namespace, others: list[str]) -> LabelledArray:
    reading = {name: getattr(arguments, name) for name in _READING.split()}
    reading["drop"] = [*(arguments.drop or []), *others] or None
    order = dict(arguments.order or [])
    try:
        data = io.read(arguments.file, **reading, order=order, encoding=arguments.encoding)
    except tables.LayoutError as error:
        advice = _advice(arguments, others, "The columns are" not in str(error))
        raise ValueError(f"{error}{advice}") from error
    units = [name for name in data.labels[-1] if keys.time_unit(name) is not None]
    if units and not (arguments.obs or arguments.across or arguments.value):
        warn(f"The column {units[0]!r} is taken as a variable.{_advice(arguments, others, False)}")
    return data


def _column(
    table: tables.Table,
    name: str,
    words: bool,
    axis: keys.Axis | None,
    arguments: argparse.Namespace,
) -> Any:
    """A value per observation: by its key if there is one, and else by line."""
    place, codes = table.find(name), arguments.missing or []
    texts = [tables.as_text(cell) for cell in table.columns[place]]
    if words or not any(holds_number(text) for text in texts if text not in codes):
        values = [None if is_missing(text) or text in codes else text for text in texts]
    else:
        parsed = numbers(table, [place], Spelling(arguments.decimal, codes))
        values = [None if np.isnan(v) else v for v in apply_codes(parsed, codes)[:, 0].tolist()]
    if axis is None:
        return values
    found: dict[str, Any] = {}
    labels = (axis.labels[k] for k in axis.places)
    for row, (key, value) in enumerate(zip(labels, values, strict=True)):
        if found.get(key) is None:  # people often fill in only an observation's first line
            found[key] = value
        elif value not in (None, found[key]):
            raise ValueError(
                f"{name!r} must be the same throughout an observation, but {key!r} has "
                f"{found[key]!r}, and {value!r} on {table.place(row)}."
            )
    return LabelledArray(np.array(list(found.values()), object), (axis.name,), (tuple(found),))


def read_with_columns(arguments: argparse.Namespace) -> tuple[LabelledArray, dict[str, Any]]:
    """The data, and the arguments of `analyze` that come from columns."""
    singles = {n: getattr(arguments, n) for n in ("weights", "sampling_weights", "clusters")}
    singles = {option: name for option, name in singles.items() if name is not None}
    categories = arguments.category or []
    covariates = [*(arguments.covariate or []), *categories]
    if not (names := [*covariates, *singles.values()]):
        if arguments.about:
            raise ValueError("Name the columns to take from --about, as with --covariate.")
        return _read(arguments, []), {}
    obs = _obs(arguments)
    if arguments.across in obs and not arguments.about:
        raise ValueError(
            f"The observations run across the columns, so {names[0]!r} must come from a table "
            f"with a line for each {arguments.across!r}. Name it with --about."
        )
    data = _read(arguments, [] if arguments.about else names)
    table = _table(arguments, [*obs, *names], arguments.about)
    unsorted = dict.fromkeys(obs, "file")  # they are matched by label
    axis = keys.axis_of(table, list(map(table.find, obs)), unsorted, False) if obs else None
    about = {o: _column(table, n, o == "clusters", axis, arguments) for o, n in singles.items()}
    if covariates:
        about["covariates"] = {
            n: _column(table, n, n in categories, axis, arguments) for n in covariates
        }
    return data, about
