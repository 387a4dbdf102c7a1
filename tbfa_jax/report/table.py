"""A table of values."""

from typing import Any, NamedTuple


class Table(NamedTuple):
    """Distinct column names, and rows of Python's own strings, numbers and booleans."""

    header: tuple[str, ...]
    rows: list[tuple[Any, ...]]
