"""Tables as HTML, in which every label is escaped. `page` has the style for the classes."""

import html
from collections.abc import Sequence

from tbfa_jax.report.characters import printable
from tbfa_jax.report.table import Table, TableEntry

_LONG_TEXT, _SHORT_TABLE = 20, 30  # characters that stay on a line, and rows that stay on a page


def escape(text: str) -> str:
    """Return HTML that shows this text as it is, with any control characters made visible."""
    return html.escape(printable(text))


def _cell_as_html(cell: TableEntry, row: int, column: int, *, align_left: bool) -> str:
    """Return one entry's element. Those of the first row and the first column are headers."""
    if row == 0:
        tag, attributes = "th", ' scope="col"'
    elif column == 0:
        tag, attributes = "th", ' scope="row"'
    else:
        tag, attributes = "td", ""
    classes = ["text"] if align_left else []
    if cell.is_text and len(cell.text) > _LONG_TEXT:
        classes.append("long")
    if classes:
        attributes += f' class="{" ".join(classes)}"'
    text = cell.text if cell.is_text else cell.text.replace("-", "−")  # a true minus sign
    return f"<{tag}{attributes}>{escape(text)}</{tag}>"


def table_as_html(table: Table) -> str:
    """Return the table without its title, which the caller sets as a heading or as a fold."""
    rows = table.cells()
    is_all_text = [all(cell.is_text for cell in column) for column in zip(*rows, strict=True)]
    lines = []
    for row, cells in enumerate(rows):
        elements = (
            _cell_as_html(cell, row, column, align_left=is_all_text[column])
            for column, cell in enumerate(cells)
        )
        lines.append(f"<tr>{''.join(elements)}</tr>\n")
    names, *body = lines
    head = f"<thead>{names}</thead>" if table.shows_header else ""
    box = "wide short" if len(body) <= _SHORT_TABLE else "wide"
    return f'<div class="{box}"><table>{head}<tbody>\n{"".join(body)}</tbody></table></div>'


def notes_as_html(notes: Sequence[str]) -> list[str]:
    """Return the lines of a bulleted list of the notes, or no line if there is no note."""
    if not notes:
        return []
    return ["<ul>", *(f"<li>{escape(note)}</li>" for note in notes), "</ul>"]


def as_html(title: str, tables: Sequence[Table], notes: Sequence[str]) -> str:
    """Return the title, the tables and the notes as a fragment of HTML for a notebook."""
    # These classes keep a notebook's MathJax from reading dollar signs in labels.
    parts = ['<div class="tex2jax_ignore mathjax_ignore">', f"<h3>{escape(title)}</h3>"]
    parts += [f"<h4>{escape(table.title)}</h4>{table_as_html(table)}" for table in tables]
    return "".join([*parts, *notes_as_html(notes), "</div>"])
