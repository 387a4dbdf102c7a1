"""Tables as plain text, in the characters that the console has."""

import textwrap
from collections.abc import Sequence

from tbfa_jax.report.characters import for_console, printable
from tbfa_jax.report.table import Table

_NOTE_WIDTH = 100  # characters


def _shown(text: str) -> str:
    return for_console(printable(text))


def table_as_text(table: Table) -> str:
    """The title, if there is one, above indented columns."""
    rows = [[for_console(cell.text) for cell in row] for row in table.cells()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [_shown(table.title)] if table.title else []
    for row in rows if table.shows_header else rows[1:]:
        padded = list(map(str.rjust, row, widths))
        if table.labels:
            padded[0] = row[0].ljust(widths[0])
        lines.append("  ".join(["", *padded]).rstrip())
    return "\n".join(lines)


def note_as_text(note: str) -> str:
    return textwrap.fill(_shown(note), _NOTE_WIDTH, initial_indent="  - ", subsequent_indent="    ")


def as_text(title: str, tables: Sequence[Table], notes: Sequence[str]) -> str:
    parts = [f"{_shown(title)}\n{'=' * len(_shown(title))}", *map(table_as_text, tables)]
    if notes:
        parts.append("\n".join(["Notes", *map(note_as_text, notes)]))
    return "\n\n".join(parts)
