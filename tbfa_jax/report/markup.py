"""Tables as HTML, in which every label is escaped. `page` has the style for the classes."""

import html
from collections.abc import Sequence

from tbfa_jax.report.characters import printable
from tbfa_jax.report.table import Table

_LONG_TEXT, _SHORT_TABLE = 20, 30  # characters that stay on a line, and rows that stay on a page


def escape(text: str) -> str:
    return html.escape(printable(text))


def table_as_html(table: Table) -> str:
    """Without the title, which is a heading or a fold as the caller sees fit."""
    rows = table.cells()
    left = [all(cell.is_text for cell in column) for column in zip(*rows, strict=True)]

    def cell(row: int, k: int) -> str:
        text, is_text = rows[row][k]
        classes = ["text"] * left[k] + ["long"] * (is_text and len(text) > _LONG_TEXT)
        name, scope = ("td", "") if row and k else ("th", f' scope="{"row" if row else "col"}"')
        style = f' class="{" ".join(classes)}"' if classes else ""
        return (
            f"<{name}{scope}{style}>{escape(text if is_text else text.replace('-', '−'))}</{name}>"
        )

    head, *body = (
        f"<tr>{''.join(cell(row, k) for k in range(len(left)))}</tr>\n" for row in range(len(rows))
    )
    head = f"<thead>{head}</thead>" if table.shows_header else ""
    box = "wide short" if len(body) <= _SHORT_TABLE else "wide"
    return f'<div class="{box}"><table>{head}<tbody>\n{"".join(body)}</tbody></table></div>'


def notes_as_html(notes: Sequence[str]) -> list[str]:
    return ["<ul>", *(f"<li>{escape(note)}</li>" for note in notes), "</ul>"] if notes else []


def as_html(title: str, tables: Sequence[Table], notes: Sequence[str]) -> str:
    """A fragment for a notebook."""
    # These classes keep a notebook's MathJax from reading dollar signs in labels.
    parts = ['<div class="tex2jax_ignore mathjax_ignore">', f"<h3>{escape(title)}</h3>"]
    parts += [f"<h4>{escape(table.title)}</h4>{table_as_html(table)}" for table in tables]
    return "".join([*parts, *notes_as_html(notes), "</div>"])
