"""Tables as plain text, in the characters that the console has."""

import textwrap
from collections.abc import Sequence

from tbfa_jax.report.characters import for_console, printable
from tbfa_jax.report.table import Table

_NOTE_WIDTH = 100  # characters


def _safe_to_print(text: str) -> str:
    return for_console(printable(text))


def table_as_text(table: Table) -> str:
    """Return the table as indented columns, below its title if it has one."""
    rows = [[for_console(cell.text) for cell in row] for row in table.cells()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [_safe_to_print(table.title)] if table.title else []
    if not table.shows_header:
        rows = rows[1:]
    for row in rows:
        padded = list(map(str.rjust, row, widths))
        if table.labels:
            padded[0] = row[0].ljust(widths[0])
        lines.append("  ".join(["", *padded]).rstrip())
    return "\n".join(lines)


def note_as_text(note: str) -> str:
    """Return the note as a wrapped item of a list."""
    return textwrap.fill(
        _safe_to_print(note), _NOTE_WIDTH, initial_indent="  - ", subsequent_indent="    "
    )


def as_text(title: str, tables: Sequence[Table], notes: Sequence[str]) -> str:
    """Return an underlined title, the tables and the notes, with blank lines between them."""
    heading = _safe_to_print(title)
    parts = [f"{heading}\n{'=' * len(heading)}", *map(table_as_text, tables)]
    if notes:
        parts.append("\n".join(["Notes", *map(note_as_text, notes)]))
    return "\n\n".join(parts)
