"""Read the data, and the columns that say something of each observation.

Those columns hold covariates, weights, clusters or groups. They are in the data's file, or in the
table that `--about` names.
"""

from __future__ import annotations

import argparse
import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from tbfa_jax import io
from tbfa_jax.data.labelled import LabelledArray, observation_keys
from tbfa_jax.data.messages import CollectedWarnings, quote_some, warn
from tbfa_jax.io import keys, tables
from tbfa_jax.io.dates import is_date
from tbfa_jax.io.folding import propose
from tbfa_jax.io.french import first_table_lines, is_french
from tbfa_jax.io.numbers import apply_codes, holds_number, is_missing
from tbfa_jax.io.packed import MAX_CELLS
from tbfa_jax.io.sources import Lines, open_source
from tbfa_jax.io.value_labels import as_category
from tbfa_jax.io.values import Spelling, numbers
from tbfa_jax.io.workbooks import EVERY_SHEET
from tbfa_jax.report.characters import printable
from tbfa_jax.runtime.extras import require

if TYPE_CHECKING:
    import pandas as pd

# How a column is read. A "covariate" is numbers or words, whichever its file holds.
Role = Literal["numbers", "words", "covariate"]

_SHOWN_COLUMNS = 10
# The flags that `io.read` takes as they are.
_READING_FLAGS = (
    *("obs", "row", "col", "value", "across", "shape", "missing", "obs_axis", "variable"),
    *("sheet", "header", "decimal", "skip_lines", "encoding"),
)
# The flags that name one column, and how it is read.
_COLUMN_FLAGS: dict[str, Role] = {
    "weights": "numbers",
    "sampling_weights": "numbers",
    "clusters": "words",
    "groups": "words",
}
_REPEATED_FLAGS = ("variable", "sheet", "decimal", "encoding")  # that a proposed call keeps


def _observation_columns(arguments: argparse.Namespace) -> list[str]:
    """Return the names of the keys that say which observation a line belongs to."""
    return arguments.obs or ([arguments.across] if arguments.across else [])


def _open_table(
    arguments: argparse.Namespace, names: list[str], about: str | None
) -> tables.FileTable:
    """Return the table in the file `about`, or else the data's. It should have these columns."""
    path = Path(about or arguments.file)
    file_flags = {} if about else vars(arguments)  # they describe only the data's file
    if file_flags.get("more") or path.is_dir():
        raise ValueError("Each file is an observation. Name a table about them, with --about.")
    word_columns = [arguments.clusters, arguments.groups, *(arguments.category or ())]
    opened = open_source(
        path,
        variable=file_flags.get("variable"),
        sheet=file_flags.get("sheet"),
        encoding=arguments.encoding,
        max_cells=MAX_CELLS,
        keys=[*_observation_columns(arguments), *word_columns],
        decimal=arguments.decimal,
        skip_lines=file_flags.get("skip_lines"),
    )
    if isinstance(opened, Lines):
        guess = file_flags.get("skip_lines") is None
        lines = first_table_lines(opened.records) if is_french(opened.records) else opened.records
        opened = tables.from_records(lines, names, True, opened.separator, guess)
    if not isinstance(opened, tables.FileTable):
        raise ValueError(f"{path} has no columns. Name a table that has, with --about.")
    return tables.split_keys(opened, names or None)


def _proposed_call(arguments: argparse.Namespace, layout: dict[str, list[str]]) -> str:
    """Return a command line with the flags of this layout, and the user's flags of spelling."""
    flags = dict(layout)
    for name in _REPEATED_FLAGS:
        if getattr(arguments, name) is not None:
            flags[name] = [getattr(arguments, name)]
    flags["missing"] = arguments.missing or []
    if arguments.skip_lines is not None:
        flags["skip-lines"] = [",".join(map(str, arguments.skip_lines)) or "none"]
    words = ["tbfa", arguments.command, arguments.file]
    if arguments.command == "confirm":
        words += ["--structure", arguments.structure]
    for flag, values in flags.items():
        for value in values:  # one that starts with a dash would be taken for a flag
            words += [f"--{flag}={value}"] if value.startswith("-") else [f"--{flag}", value]
    if arguments.header:
        words.append("--header")
    return printable(shlex.join(words))


def _layout_advice(arguments: argparse.Namespace, others: list[str], list_columns: bool) -> str:
    """Return sentences that list the file's columns if asked, and propose a call that fits them.

    The columns `others` have another use, such as covariates, and are no part of the layout.
    """
    try:
        with CollectedWarnings([], quiet=True):
            table = _open_table(arguments, [], None)
            rest = [k for k, name in enumerate(table.names) if name not in others]
            names, columns = [table.names[k] for k in rest], [table.columns[k] for k in rest]
            layout = propose(table._replace(names=names, columns=columns))
    except ValueError:
        return ""
    text = f" The columns are {quote_some(table.names, _SHOWN_COLUMNS)}." if list_columns else ""
    if layout:
        text += f" Try: {_proposed_call(arguments, layout)}"
    return text


def _read_data(arguments: argparse.Namespace, others: list[str]) -> LabelledArray:
    """Read the data, (N, d_1, …, d_M), without the columns `others`."""
    reading = {name: getattr(arguments, name) for name in _READING_FLAGS}
    reading["drop"] = [*(arguments.drop or []), *others] or None
    source = [arguments.file, *arguments.more] if arguments.more else arguments.file
    try:
        data = io.read(source, **reading, order=dict(arguments.order or []))
    except tables.LayoutError as error:
        advice = _layout_advice(arguments, others, list_columns="The columns are" not in str(error))
        raise ValueError(f"{error}{advice}") from error
    # A column such as "year" is more likely a key than a variable.
    units = [name for name in data.labels[-1] if keys.time_unit(name) is not None]
    if units and not (arguments.obs or arguments.across or arguments.value):
        advice = _layout_advice(arguments, others, list_columns=False)
        warn(f"The column {units[0]!r} is taken as a variable.{advice}")
    return data


def _words(column: Iterable[object], codes: list[str]) -> list[str | None]:
    """Return a column as text, with None where it is missing or holds one of these `codes`.

    The word "None" is not missing here: it is a level, as in a column of therapies.
    """
    absent = require("pandas", "io").isna(column)
    words: list[str | None] = []
    for cell, is_absent in zip(column, absent, strict=True):
        text = "" if is_absent else tables.as_text(cell)
        missing = (is_missing(text) and text.lower() != "none") or text in codes
        words.append(None if missing else text)
    return words


def _is_numeric_date(word: str) -> bool:
    """Return whether a word is a date, other than a bare name such as "May"."""
    return is_date(word) and not word.isalpha()


def _read_column(
    table: tables.FileTable, name: str, role: Role, arguments: argparse.Namespace
) -> np.ndarray | pd.Categorical:
    """Return a column's value on each line: numbers, words, or the categories that it stores."""
    pandas, place, codes = require("pandas", "io"), table.find(name), arguments.missing or []
    stored = None if role == "numbers" else as_category(table.columns[place])
    words = _words(table.columns[place] if stored is None else stored, codes)
    present = [word for word in dict.fromkeys(words) if word is not None]
    if stored is not None:
        levels = dict.fromkeys(map(tables.as_text, stored.dtype.categories))
        return pandas.Categorical(words, list(levels))
    if role != "words" and any(map(holds_number, present)):
        parsed = numbers(table, [place], Spelling(arguments.decimal, codes))
        with CollectedWarnings([], quiet=role == "covariate"):
            return apply_codes(parsed, codes)[:, 0]  # the fit warns of a covariate's codes
    if role == "covariate" and present and all(map(_is_numeric_date, present)):
        raise ValueError(
            f"The covariate {name!r} holds dates. Make it a number, or for a level each, give it "
            "with --category."
        )
    return np.array(words, object)


def _with_ids(values: np.ndarray | pd.Categorical, axis: keys.Axis | None) -> object:
    """Index a column by its lines' keys, if any. `analyze` then pairs it by id, not by position."""
    if axis is None:
        return values
    pandas = require("pandas", "io")
    return pandas.Series(values, pandas.Index(np.array(axis.labels)[axis.places], name=axis.name))


def _check_source_of_columns(arguments: argparse.Namespace, first_name: str) -> None:
    """Refuse the layouts in which the data's file can have no column about the observations."""
    id_columns = _observation_columns(arguments)
    if arguments.across in id_columns and not arguments.about:
        raise ValueError(
            f"The observations run across the columns, so {first_name!r} must come from a table "
            f"with a line for each {arguments.across!r}. Name it with --about."
        )
    several = arguments.more or arguments.sheet == EVERY_SHEET or Path(arguments.file).is_dir()
    if several and not (arguments.about and id_columns):  # files have no order to pair them by
        raise ValueError(
            "Each file or sheet is an observation. Name a table about them with --about. Give "
            "--obs the column that holds their names, without the suffix."
        )


def _line_ids(
    arguments: argparse.Namespace, table: tables.FileTable, data: LabelledArray
) -> keys.Axis | None:
    """Return the observation of each line of the table, or None if no column says."""
    id_columns = _observation_columns(arguments)
    if arguments.about and not id_columns and (ids := observation_keys(data)).are_ids:
        id_columns = [name for name in table.names if name == ids.name]
    if not id_columns:
        return None
    unsorted = dict.fromkeys(id_columns, "file")  # they are matched by label
    return keys.axis_of(table, list(map(table.find, id_columns)), unsorted, False)


def read_with_columns(arguments: argparse.Namespace) -> tuple[LabelledArray, dict[str, Any]]:
    """Return the data, and the keywords of `analyze` or `confirm` that come from columns."""
    named = {flag: name for flag in _COLUMN_FLAGS if (name := getattr(arguments, flag)) is not None}
    categories = arguments.category or []
    covariates = [*(arguments.covariate or []), *categories]
    names = [*covariates, *named.values()]
    if not names:
        if arguments.about:
            raise ValueError("Name the columns to take from --about, as with --covariate.")
        return _read_data(arguments, []), {}
    _check_source_of_columns(arguments, names[0])
    data = _read_data(arguments, [] if arguments.about else names)
    try:
        table = _open_table(arguments, [*_observation_columns(arguments), *names], arguments.about)
    except ValueError as error:
        if not arguments.about:
            raise
        raise ValueError(f"--about {arguments.about}: {error}") from error
    line_ids = _line_ids(arguments, table, data)

    def column(name: str, role: Role) -> object:
        return _with_ids(_read_column(table, name, role, arguments), line_ids)

    options = {flag: column(name, _COLUMN_FLAGS[flag]) for flag, name in named.items()}
    if covariates:
        options["covariates"] = {
            name: column(name, "words" if name in categories else "covariate")
            for name in covariates
        }
    return data, options
