"""The CSV files of Kenneth French's data library."""

import itertools
import re
from pathlib import Path

import numpy as np

from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.data.messages import warn
from tbfa_jax.io.headers import Record
from tbfa_jax.io.layouts import by_keys
from tbfa_jax.io.numbers import apply_codes, is_number
from tbfa_jax.io.packed import unpack
from tbfa_jax.io.tables import from_records
from tbfa_jax.io.text import decode, split_text
from tbfa_jax.io.values import Spelling
from tbfa_jax.runtime.files import Location

_DATE = re.compile(r"\s*([0-9]{4}|[0-9]{6}|[0-9]{8})\s*")
_CORNERS = re.compile(r"(SMALL|BIG) (Lo|Hi)\w+")


def _is_header(fields: list[str]) -> bool:
    return len(fields) > 1 and fields[0].strip().casefold() in ("", "date")


def is_french(records: list[Record]) -> bool:
    """Return whether these lines have a header of French's factors or portfolios above a date."""
    return any(
        (fields[1].strip() == "Mkt-RF" or bool(_CORNERS.fullmatch(fields[1].strip())))
        and bool(_DATE.fullmatch(below[0]))
        for (_, fields), (_, below) in itertools.pairwise(records[:100])
        if _is_header(fields)
    )


def _stacked_tables(records: list[Record]) -> list[tuple[str, list[Record]]]:
    """Return the title and the lines of each table in a file.

    A table starts at a header whose first field is empty or "Date", under its title.
    """
    tables: list[tuple[str, list[Record]]] = []
    title: list[str] = []
    for line, fields in records:
        filled = [field.strip() for field in fields if field.strip()]
        if _is_header(fields):
            if not tables:  # all but the last line above the first table is the file's preamble
                title = title[-1:]
            tables.append((" ".join(title), [(line, ["date", *fields[1:]])]))
            title = []
        elif tables and _DATE.fullmatch(fields[0]):
            if title:
                raise ValueError(f"The line before line {line} does not begin with a date.")
            tables[-1][1].append((line, fields))
        elif tables and len(filled) > 1 and all(map(is_number, filled[1:])):
            raise ValueError(f"Line {line} does not begin with a date, but with {fields[0]!r}.")
        else:
            title.append(" ".join(filled))
    return tables


def _as_grid(data: LabelledArray) -> LabelledArray:
    """Fold the portfolios of a two-way sort, such as "ME1 BM2", to (dates, d_1, d_2).

    The corners have other names, such as "SMALL LoBM". Any other table is returned as it is.
    """
    pairs = [re.fullmatch(r"([A-Za-z]+)([0-9]+) ([A-Za-z]+)([0-9]+)", n) for n in data.labels[1]]
    numbered = {place: match for place, match in enumerate(pairs) if match}
    if not numbered:
        return data
    rows, columns = (max(int(match[k]) for match in numbered.values()) for k in (2, 4))
    in_order = all(
        place == (int(m[2]) - 1) * columns + int(m[4]) - 1 for place, m in numbered.items()
    )
    if rows * columns != len(pairs) or not in_order:
        return data
    row, column = next(iter(numbered.values())).group(1, 3)
    labels = [[f"{name}{k + 1}" for k in range(n)] for name, n in ((row, rows), (column, columns))]
    values = data.values.reshape(-1, rows, columns)
    return LabelledArray(values, ("date", row, column), (data.labels[0], *map(tuple, labels)))


def table_as_array(lines: list[Record], separator: str) -> LabelledArray:
    """Return one table's values by date, with NaN for French's missing-value codes."""
    parsed = from_records(lines, ["date"], True, separator)
    data = by_keys(parsed, [[0]], range(1, len(parsed.names)), Spelling(None, ()), 10**9, {})
    apply_codes(data.values, (-99.99, -999))
    return _as_grid(data)


def _chosen_table(records: list[Record], separator: str, table: int | str) -> LabelledArray:
    """Return one of a file's tables, chosen by its number from 0 or by a part of its title."""
    tables = _stacked_tables(records)
    chosen = [
        lines
        for number, (title, lines) in enumerate(tables)
        if number == table or (isinstance(table, str) and table.casefold() in title.casefold())
    ]
    if len(chosen) != 1:
        titles = [title for title, _ in tables]
        raise ValueError(f"table={table!r} matches {len(chosen)} of the file's tables: {titles}.")
    return table_as_array(chosen[0], separator)


def first_table_lines(records: list[Record]) -> list[Record]:
    """Return the lines of a file's first table. A warning says so if it has others."""
    (title, lines), *others = _stacked_tables(records)
    if others:
        which = f"the first, {title!r}," if title else "the first"
        warn(
            f"This file of Kenneth French's has {len(others) + 1} tables, and only {which} is "
            "read. io.read_french(path, table=...) reads another."
        )
    return lines


def _lines(path: Location) -> tuple[list[Record], str]:
    return split_text(decode(unpack(Path(path)).read(), Path(path), None))


def _market_returns(factors: Location) -> dict[str, float]:
    """Return Mkt-RF by date, from all the tables of a factor file: monthly and annual."""
    records, separator = _lines(factors)
    market: dict[str, float] = {}
    for _, lines in _stacked_tables(records):
        table = table_as_array(lines, separator)
        if "Mkt-RF" in table.labels[1]:
            returns = table.values[:, table.labels[1].index("Mkt-RF")]
            market.update(zip(table.labels[0], returns, strict=True))
    return market


def read_french(
    path: Location,
    factors: Location | None = None,
    *,
    table: int | str = 0,
    start: int | str | None = None,
    end: int | str | None = None,
) -> LabelledArray:
    """Read a portfolio or factor file of Kenneth French's data library, as downloaded.

    A two-way sort gives shape (dates, d_1, d_2), and any other file (dates, columns). The codes
    −99.99 and −999 become NaN.

    Args:
        path: The CSV file, or the zip that holds it.
        factors: The factor file. Its Mkt-RF is subtracted from every cell, as in the paper.
        table: Which of the stacked tables: a number from 0, or a part of its title.
        start: The first date to keep, such as 1964 or 196401.
        end: The last date to keep.

    Example:
        >>> from tbfa_jax.io import read_french
        >>> with open("factors.csv", "w") as file:
        ...     print("Preamble", ",Mkt-RF,RF", "196401,2.24,0.3", sep="\\n", file=file)
        >>> read_french("factors.csv").labels
        (('196401',), ('Mkt-RF', 'RF'))
    """
    data = _chosen_table(*_lines(path), table)
    earliest, latest = (re.sub(r"\D", "", str(date or "")) for date in (start, end))
    kept = [
        k
        for k, date in enumerate(data.labels[0])
        if earliest[: len(date)] <= date and date[: len(latest)] <= latest
    ]
    if not kept:
        raise ValueError(f"{path} has no date from {start} to {end}.")
    values, dates = data.values[kept], [data.labels[0][k] for k in kept]
    if factors is not None:
        market = _market_returns(factors)
        for date in dates:
            if date not in market:
                raise ValueError(f"{factors} has no Mkt-RF for {date}. Narrow start and end.")
        values = (values.T - np.array([market[date] for date in dates])).T
    return LabelledArray(values, data.dims, (tuple(dates), *data.labels[1:]))
