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


class Cell(NamedTuple):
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
            `Formatted`, and NaN as "n/a". Spreadsheets keep every digit, and errors apart.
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
        """A list of named values needs none."""
        return not self.labels or self._shown() != ["value"]

    def records(self) -> list[tuple[Any, ...]]:
        """The names of the columns, then each row, in Python's own types and with every digit."""
        named = [("", self.labels)] * bool(self.labels) + list(self.columns.items())
        return list(zip(*([name, *map(_plain, column)] for name, column in named), strict=True))

    def cells(self) -> list[tuple[Cell, ...]]:
        """The names of the columns, then each row, rounded and without control characters."""
        columns = [[Cell(name), *self._column(name)] for name in self._shown()]
        if self.labels:
            columns.insert(0, list(map(Cell, ("", *self.labels))))
        rows = zip(*columns, strict=True)
        return [tuple(Cell(printable(text), is_text) for text, is_text in row) for row in rows]

    def _shown(self) -> list[str]:
        errors = {name + suffix for name in self.columns for suffix in _BESIDE}
        return [name for name in self.columns if name not in errors]

    def _column(self, name: str) -> list[Cell]:
        cells = self._rounded(name)
        for suffix, beside in _BESIDE.items():
            if name + suffix in self.columns:
                pairs = zip(cells, self._rounded(name + suffix), strict=True)
                cells = [Cell(v.text + beside.format(error.text), v.is_text) for v, error in pairs]
        return [cell._replace(text="n/a") if cell.text == "n/a ± n/a" else cell for cell in cells]

    def _rounded(self, name: str) -> list[Cell]:
        column = self.columns[name]
        form = _pvalue if name == "p-value" else _number
        return [_cell(_plain(value), getattr(column, "form", form)) for value in column]


def _plain(value: Any) -> Any:
    return value.item() if hasattr(value, "item") else value


def _cell(value: Any, form: str | Callable[[Any], str]) -> Cell:
    if isinstance(value, str):
        return Cell(value)
    if math.isnan(value):
        return Cell("n/a", is_text=False)
    return Cell(format(value, form) if isinstance(form, str) else form(value), is_text=False)


def _number(value: float) -> str:
    if isinstance(value, int):
        return str(value)
    return f"{value:.3f}" if value == 0 or 5e-4 <= abs(value) < 1e9 else f"{value:.1e}"


def _pvalue(value: float) -> str:
    """A p-value of 0 has only underflowed."""
    return "<1e-300" if value < 1e-300 else _number(value)
