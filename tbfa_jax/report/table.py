"""The one type of table, and how its values are rounded for people."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from tbfa_jax.pickling import stored
from tbfa_jax.report.characters import printable

# A column "bias s.e." or "bias Monte Carlo error" is shown within the column "bias", like this.
STANDARD_ERROR, MONTE_CARLO_ERROR = " s.e.", " Monte Carlo error"
_BESIDE = {STANDARD_ERROR: " ({})", MONTE_CARLO_ERROR: " ± {}"}


@stored
class Formatted(list[Any]):
    """A column with its own rounding: a format such as ".3g", or a function that gives the text."""

    def __init__(self, values: Iterable[Any], form: str | Callable[[Any], str]) -> None:
        super().__init__(values)
        self.form = form


class TableEntry(NamedTuple):
    """What is shown of an entry. `is_text` holds for labels and words, and not for numbers."""

    text: str
    is_text: bool = True


@stored
class Table(NamedTuple):
    """Named columns of equal length, which hold strings and unrounded numbers.

    Attributes:
        title: The caption, which may be empty.
        labels: One for each row, or none at all.
        columns: Sequences or arrays. Numbers are shown to three decimals unless the column is
            `Formatted`, and NaN as "n/a". Spreadsheets keep every digit, and give a standard
            error a column of its own.
        n_keys: How many of the first columns say which row it is. Leading columns of text do too.

    Example:
        >>> from tbfa_jax.report.table import Formatted, Table
        >>> columns = {"bias": [0.0123], "bias Monte Carlo error": Formatted([0.0041], ".1g")}
        >>> Table("Accuracy", ("N = 50",), columns).cells()[1][1].text
        '0.012 ± 0.004'
    """

    title: str
    labels: tuple[str, ...]
    columns: dict[str, Any]
    n_keys: int = 1

    @property
    def n_rows(self) -> int:
        return max(map(len, (self.labels, *self.columns.values())))

    @property
    def shows_header(self) -> bool:
        """Return whether the columns' names are shown. A list of named values needs none."""
        return not self.labels or self._shown_names() != ["value"]

    def records(self) -> list[tuple[Any, ...]]:
        """Return the names of the columns, then each row, in Python's types with every digit."""
        columns = [[name, *map(_as_python, values)] for name, values in self.columns.items()]
        if self.labels:
            columns.insert(0, ["", *map(_as_python, self.labels)])
        return list(zip(*columns, strict=True))

    def cells(self) -> list[tuple[TableEntry, ...]]:
        """Return the names of the columns, then each row, rounded and safe to print."""
        columns = [
            [TableEntry(name), *self._cells_with_errors(name)] for name in self._shown_names()
        ]
        if self.labels:
            columns.insert(0, list(map(TableEntry, ("", *self.labels))))
        rows = zip(*columns, strict=True)
        return [
            tuple(TableEntry(printable(text), is_text) for text, is_text in row) for row in rows
        ]

    def _shown_names(self) -> list[str]:
        """Return the names of all columns but those of errors that stand beside their values."""
        errors = {name + suffix for name in self.columns for suffix in _BESIDE}
        return [name for name in self.columns if name not in errors]

    def _cells_with_errors(self, name: str) -> list[TableEntry]:
        """Return a rounded column, with any standard or Monte Carlo error beside each value."""
        cells = self._rounded(name)
        for suffix, template in _BESIDE.items():
            if name + suffix in self.columns:
                errors = self._rounded(name + suffix)
                cells = [
                    TableEntry(cell.text + template.format(error.text), cell.is_text)
                    for cell, error in zip(cells, errors, strict=True)
                ]
        return [cell._replace(text="n/a") if cell.text == "n/a ± n/a" else cell for cell in cells]

    def _rounded(self, name: str) -> list[TableEntry]:
        """Return a column in its format if it is `Formatted`, and otherwise in the default one."""
        column = self.columns[name]
        default = _format_pvalue if name == "p-value" else _format_number
        form = getattr(column, "form", default)
        return [_as_cell(_as_python(value), form) for value in column]


def _as_python(value: object) -> Any:
    """Return a scalar of NumPy or JAX as Python's number or string, and anything else as it is."""
    return value.item() if hasattr(value, "item") else value


def _as_cell(value: str | float, form: str | Callable[[float], str]) -> TableEntry:
    if isinstance(value, str):
        return TableEntry(value)
    if math.isnan(value):
        return TableEntry("n/a", is_text=False)
    text = format(value, form) if isinstance(form, str) else form(value)
    return TableEntry(text, is_text=False)


def _format_number(value: float) -> str:
    """Return three decimals, or scientific notation where those would show nothing or too much."""
    if isinstance(value, int):
        return str(value)
    if value == 0 or 5e-4 <= abs(value) < 1e9:
        return f"{value:.3f}"
    return f"{value:.1e}"


def _format_pvalue(value: float) -> str:
    """Format a p-value as any number, but never as 0, which is only an underflow."""
    return "<1e-300" if value < 1e-300 else _format_number(value)
