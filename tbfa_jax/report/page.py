"""A summary with its figures as one HTML file, which runs no script and fetches nothing."""

import base64
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from tbfa_jax.report.markup import escape, notes_as_html, table_as_html
from tbfa_jax.report.summary import Summary, printed_tables, unprinted_tables
from tbfa_jax.report.table import Table

# The browser enforces that the page runs no script and fetches nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_PIXELS_PER_INCH = 96  # in CSS
_STYLE = """
:root { color-scheme: only light }
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff;
  max-width: 66rem; margin: 0 auto; padding: 1.5rem 1rem 3rem; overflow-wrap: break-word }
h1 { font-size: 1.5rem; line-height: 1.25; margin: 0 0 .5rem }
h2 { font-size: 1.25rem; margin: 2.2rem 0 .6rem; border-bottom: 1px solid #ccd2d9 }
h3, summary { font-size: 1rem; font-weight: 600; margin: 1.6rem 0 .4rem }
summary { cursor: pointer }
nav a { margin-right: .6rem; color: #1b5fa8 }
p, li, figcaption { max-width: 48rem }
li { margin-bottom: .5rem }
.alarm { background: #fdecea; border-left: 4px solid #b3261e; padding: .6rem .9rem }
.wide { overflow-x: auto }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums;
  border-top: 2px solid; border-bottom: 2px solid }
th, td { padding: .2rem .7rem; text-align: right; vertical-align: top; white-space: nowrap }
thead th { border-bottom: 1px solid; vertical-align: bottom }
tbody th { font-weight: 400; position: sticky; left: 0 }
tbody tr > * { background: #fff }
tbody tr:nth-child(even) > * { background: #f3f5f7 }
.text { text-align: left }
.long { white-space: normal; min-width: 9rem; max-width: 32rem; overflow-wrap: anywhere }
figure { margin: 1.5rem 0 2rem }
figcaption { font-size: .9rem; color: #48515b; margin-top: .4rem }
img { display: block; width: 100% }
@media screen and (max-width: 40rem) {
  body { font-size: 15px }
  ul { padding-left: 1.2rem }
  table { font-size: .78rem }
  th, td { padding: .2rem .35rem; white-space: normal }
  .long { min-width: 6rem }
  td + .text { padding-left: .7rem }
}
@media print {
  body { font-size: 10pt; max-width: none; padding: 0 }
  nav, details:not([open]) { display: none }
  h2, h3 { break-after: avoid }
  figure, tr, .short { break-inside: avoid }
  .wide { overflow: visible }
  img { max-height: 14cm; object-fit: contain; object-position: left }
  table { font-size: 8.5pt }
  td, thead th { white-space: normal }
  tbody th { position: static }
}
"""


class Picture(NamedTuple):
    """A figure that has been drawn, for a page."""

    name: str
    caption: str
    png: bytes
    inches: float  # its width


def _tables(summary: Summary) -> list[str]:
    """Return each printed table under a heading, and then each unprinted one in a closed fold."""
    parts = [
        f"<h3>{escape(table.title)}</h3>\n{table_as_html(table)}"
        for table in printed_tables(summary)
    ]
    for name, table in unprinted_tables(summary).items():
        if name != "clearest coefficients":  # those are then among the ones printed
            title = f"{escape(table.title)}: all {table.n_rows}"
            parts.append(f"<details><summary>{title}</summary>{table_as_html(table)}</details>")
    return parts


def _figure(picture: Picture) -> str:
    """Return a figure with its caption. The image is embedded, so the page is a single file."""
    return (
        f'<figure><img alt="{escape(picture.name)}" '
        f'style="max-width: {picture.inches * _PIXELS_PER_INCH:.0f}px" '
        f'src="data:image/png;base64,{base64.b64encode(picture.png).decode()}">'
        f"<figcaption><b>{escape(picture.name)}.</b> {escape(picture.caption)}</figcaption>"
        "</figure>"
    )


def as_page(
    summary: Summary,
    pictures: Sequence[Picture] = (),
    options: Mapping[str, str] | None = None,
    alarm: str | None = None,
) -> str:
    """Return a whole HTML document with the summary's notes and tables, and the pictures.

    `options` say what produced the results, and `alarm` is a warning to stand above them.
    """
    chapters = {
        "Notes": notes_as_html(summary.notes),
        "Tables": _tables(summary),
        "Figures": list(map(_figure, pictures)),
    }
    if options:
        listed = Table("", tuple(options), {"value": list(options.values())})
        chapters["Options"] = [table_as_html(listed)]
    chapters = {name: parts for name, parts in chapters.items() if parts}
    links = (f'<a href="#{name.lower()}">{name}</a>' for name in chapters)
    heading = escape(summary.title).replace(" × ", "&nbsp;×&nbsp;")
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(summary.title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        f"<h1>{heading}</h1>\n<nav>{' '.join(links)}</nav>",
    ]
    if alarm:
        lines.append(f'<p class="alarm">{escape(alarm)}</p>')
    for name, parts in chapters.items():
        lines += [f'<h2 id="{name.lower()}">{name}</h2>', *parts]
    return "\n".join([*lines, "</body>\n</html>\n"])
