"""A table of values."""

import math
from typing import Any, NamedTuple

from tbfa_jax.report.characters import printable

_ERROR = " s.e."


class Table(NamedTuple):
    """A table. A column named "… s.e." is printed in brackets beside its estimate."""

    title: str
    labels: tuple[str, ...]
    columns: dict[str, Any]

    def records(self) -> list[tuple[Any, ...]]:
        """The names of the columns, then each row, in Python's own types and with every digit."""
        named = [("", self.labels)] * bool(self.labels) + list(self.columns.items())
        columns = ([name, *(v.item() if hasattr(v, "item") else v for v in c)] for name, c in named)
        return list(zip(*columns, strict=True))

    def rows(self) -> list[list[str]]:
        def cell(name: str, row: int) -> str:
            errors = self.columns.get(name + _ERROR)
            value = self.columns[name][row]
            text = "<1e-300" if name == "p-value" and value < 1e-300 else _text(value)
            return text if errors is None else f"{text} ({_text(errors[row])})"

        names = [name for name in self.columns if not name.endswith(_ERROR)]
        body = [[label, *(cell(name, k) for name in names)] for k, label in enumerate(self.labels)]
        return [[printable(text) for text in row] for row in (["", *names], *body)]

    def is_text(self) -> list[list[bool]]:
        """Which entries of `rows` are labels or words, and not numbers."""
        shown = [column for name, column in self.columns.items() if not name.endswith(_ERROR)]
        body = [[True, *(isinstance(c[k], str) for c in shown)] for k in range(len(self.labels))]
        return [[True] * (1 + len(shown)), *body]


def _text(value: Any) -> str:
    if isinstance(value, str | int):
        return str(value)
    if math.isnan(value):
        return "n/a"
    return f"{value:.3f}" if value == 0 or 5e-4 <= abs(value) < 1e9 else f"{value:.1e}"
