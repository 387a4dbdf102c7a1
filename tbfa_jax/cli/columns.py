"""Read the data, and the columns that say something of each observation."""

import argparse
import shlex
from pathlib import Path
from typing import Any

import numpy as np

from tbfa_jax import io
from tbfa_jax.data.labelled import LabelledArray, observation_keys
from tbfa_jax.data.messages import Noting, quote_some, warn
from tbfa_jax.io import keys, tables
from tbfa_jax.io.dates import is_date
from tbfa_jax.io.folding import propose
from tbfa_jax.io.numbers import apply_codes, holds_number, is_missing
from tbfa_jax.io.packed import MAX_CELLS
from tbfa_jax.io.sources import Lines, open_source
from tbfa_jax.io.value_labels import as_category
from tbfa_jax.io.values import Spelling, numbers
from tbfa_jax.io.workbooks import EVERY_SHEET
from tbfa_jax.report.characters import printable
from tbfa_jax.runtime.extras import require

_READING = "obs row col value across shape drop missing obs_axis variable sheet header decimal"
_SHOWN_COLUMNS = 10
# The options that take one column, and how it is read.
_SINGLES = {
    "weights": "numbers",
    "sampling_weights": "numbers",
    "clusters": "words",
    "groups": "words",
}
_KEPT = ("variable", "sheet", "decimal", "encoding")  # in a proposed call


def _obs(arguments: argparse.Namespace) -> list[str]:
    return arguments.obs or ([arguments.across] if arguments.across else [])


def _table(arguments: argparse.Namespace, names: list[str], about: str | None) -> tables.Table:
    path = Path(about or arguments.file)
    own = {} if about else vars(arguments)
    if own.get("more") or path.is_dir():
        raise ValueError("Each file is an observation. Name a table about them, with --about.")
    opened = open_source(
        path,
        variable=own.get("variable"),
        sheet=own.get("sheet"),
        encoding=arguments.encoding,
        max_cells=MAX_CELLS,
        keys=[*_obs(arguments), arguments.clusters, arguments.groups, *(arguments.category or ())],
        decimal=arguments.decimal,
        skip_lines=own.get("skip_lines"),
    )
    if isinstance(opened, Lines):
        guess = own.get("skip_lines") is None
        opened = tables.from_records(opened.records, names, True, opened.separator, guess)
    if not isinstance(opened, tables.Table):
        raise ValueError(f"{path} has no columns. Name a table that has, with --about.")
    return tables.split_keys(opened, names or None)


def _advice(arguments: argparse.Namespace, others: list[str], columns: bool) -> str:
    """The file's columns, and a call that fits them. `others` have a use besides the layout."""
    try:
        with Noting([], quiet=True):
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
        if arguments.skip_lines is not None:
            options["skip-lines"] = [",".join(map(str, arguments.skip_lines)) or "none"]
        words = ["tbfa", arguments.command, arguments.file]
        words += ["--structure", arguments.structure] if arguments.command == "confirm" else []
        for flag, own in ((flag, own) for flag, listed in options.items() for own in listed):
            words += [f"--{flag}={own}"] if own.startswith("-") else [f"--{flag}", own]
        words += ["--header"] * bool(arguments.header)
        text += f" Try: {printable(shlex.join(words))}"
    return text


def _read(arguments: argparse.Namespace, others: list[str]) -> LabelledArray:
    reading = {name: getattr(arguments, name) for name in _READING.split()}
    reading["drop"] = [*(arguments.drop or []), *others] or None
    order = dict(arguments.order or [])
    reading["skip_lines"] = arguments.skip_lines
    source = [arguments.file, *arguments.more] if arguments.more else arguments.file
    try:
        data = io.read(source, **reading, order=order, encoding=arguments.encoding)
    except tables.LayoutError as error:
        advice = _advice(arguments, others, "The columns are" not in str(error))
        raise ValueError(f"{error}{advice}") from error
    units = [name for name in data.labels[-1] if keys.time_unit(name) is not None]
    if units and not (arguments.obs or arguments.across or arguments.value):
        warn(f"The column {units[0]!r} is taken as a variable.{_advice(arguments, others, False)}")
    return data


def _words(column: Any, codes: list[str]) -> list[str | None]:
    """Among words, "None" is a level, as in a column of therapies."""
    absent = require("pandas", "io").isna(column)
    texts = ["" if gone else tables.as_text(c) for c, gone in zip(column, absent, strict=True)]
    return [None if (is_missing(t) and t.lower() != "none") or t in codes else t for t in texts]


def _column(table: tables.Table, name: str, role: str, arguments: argparse.Namespace) -> Any:
    """A value per line. A "covariate" is what its file stores; "words" and "numbers" are so."""
    pandas, place, codes = require("pandas", "io"), table.find(name), arguments.missing or []
    stored = None if role == "numbers" else as_category(table.columns[place])
    words = _words(table.columns[place] if stored is None else stored, codes)
    present = [word for word in dict.fromkeys(words) if word is not None]
    if stored is not None:
        levels = dict.fromkeys(map(tables.as_text, stored.dtype.categories))
        return pandas.Categorical(words, list(levels))
    if role != "words" and any(map(holds_number, present)):
        parsed = numbers(table, [place], Spelling(arguments.decimal, codes))
        with Noting([], quiet=role == "covariate"):
            return apply_codes(parsed, codes)[:, 0]  # the fit warns of a covariate's codes
    if role == "covariate" and present and all(is_date(w) and not w.isalpha() for w in present):
        raise ValueError(
            f"The covariate {name!r} holds dates. Make it a number, or for a level each, give it "
            "with --category."
        )
    return np.array(words, object)


def _with_ids(values: Any, axis: keys.Axis | None) -> Any:
    """For `paired`: by the lines' keys if there are any, and else by line."""
    pandas = require("pandas", "io")
    if axis is None:
        return values
    return pandas.Series(values, pandas.Index(np.array(axis.labels)[axis.places], name=axis.name))


def read_with_columns(arguments: argparse.Namespace) -> tuple[LabelledArray, dict[str, Any]]:
    """The data, and the arguments of `analyze` or `confirm` that come from columns."""
    singles = {n: getattr(arguments, n) for n in _SINGLES}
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
    several = arguments.more or arguments.sheet == EVERY_SHEET or Path(arguments.file).is_dir()
    if several and not (arguments.about and obs):  # a folder or a pattern has no order of its own
        raise ValueError(
            "Each file or sheet is an observation. Name a table about them with --about. Give "
            "--obs the column that holds their names, without the suffix."
        )
    data = _read(arguments, [] if arguments.about else names)
    table = _table(arguments, [*obs, *names], arguments.about)
    if arguments.about and not obs and (ids := observation_keys(data)).are_ids:
        obs = [name for name in table.names if name == ids.name]
    unsorted = dict.fromkeys(obs, "file")  # they are matched by label
    axis = keys.axis_of(table, list(map(table.find, obs)), unsorted, False) if obs else None

    def column(name: str, role: str) -> Any:
        return _with_ids(_column(table, name, role, arguments), axis)

    about = {o: column(n, _SINGLES[o]) for o, n in singles.items()}
    if covariates:
        about["covariates"] = {
            n: column(n, "words" if n in categories else "covariate") for n in covariates
        }
    return data, about
