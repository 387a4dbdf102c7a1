"""Tables for people, as text, HTML, LaTeX and data frames."""

import dataclasses
import html
import textwrap
from typing import Any

from tbfa_jax.report.characters import for_console, printable
from tbfa_jax.report.latex import as_latex
from tbfa_jax.report.table import Table
from tbfa_jax.runtime.extras import require


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """The result of `summary`. Print it, show it in a notebook, or take its data frames.

    Attributes:
        title: The model and the shape of the data.
        notes: Warnings, and the reasons for any value that is not available.
    """

    title: str
    notes: tuple[str, ...]
    _sections: dict[str, Table]
    _unprinted: tuple[str, ...] = ()  # tables that only `to_frames` gives

    def _printed(self) -> list[Table]:
        return [s for name, s in self._sections.items() if name not in self._unprinted and s.labels]

    def __repr__(self) -> str:
        def shown(text: str) -> str:
            return for_console(printable(text))

        lines = [shown(self.title), "=" * len(shown(self.title))]
        for section in self._printed():
            rows = [list(map(for_console, row)) for row in section.rows()]
            first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
            lines += ["", shown(section.title)]
            for label, *cells in rows[1:] if rows[0][1:] == ["value"] else rows:
                padded = (cell.rjust(width) for cell, width in zip(cells, widths, strict=True))
                lines.append("  ".join(["", label.ljust(first), *padded]))
        if self.notes:
            lines += ["", "Notes"]
            lines += [
                textwrap.fill(shown(n), 100, initial_indent="  - ", subsequent_indent="    ")
                for n in self.notes
            ]
        return "\n".join(lines)

    def to_html(self) -> str:
        """A fragment in which all labels are escaped."""

        def tag(name: str, text: str) -> str:
            return f"<{name}>{html.escape(text)}</{name}>"

        # These classes keep a notebook's MathJax from reading dollar signs in labels.
        parts = ['<div class="tex2jax_ignore mathjax_ignore">', tag("h3", self.title)]
        for section in self._printed():
            head, *body = section.rows()
            parts += ["<table>", tag("caption", section.title)]
            parts += ["<tr>", *(tag("th", name) for name in head), "</tr>"]
            for label, *cells in body:
                parts += ["<tr>", tag("th", label), *(tag("td", cell) for cell in cells), "</tr>"]
            parts.append("</table>")
        return "".join([*parts, "<ul>", *(tag("li", note) for note in self.notes), "</ul></div>"])

    def to_latex(self, *names: str) -> str:
        """LaTeX for a document that loads booktabs and longtable. All labels are escaped.

        Args:
            *names: Keys of `to_frames`, for those tables alone. The default is all that is
                printed, with the notes.

        Example:
            >>> "toprule" in tbfa.summary(result, x).to_latex("mode 0")
            True
        """
        if unknown := [name for name in names if name not in self._sections]:
            raise ValueError(f"There is no table {unknown[0]!r} among {list(self._sections)}.")
        if names:
            return as_latex(self.title, [self._sections[name] for name in names], ())
        return as_latex(self.title, self._printed(), self.notes)

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_frames(self) -> dict[str, Any]:
        """Unrounded data frames: "fit", "mode 0" and so on, "tests", "residuals" and "unusual".

        An oblique rotation adds "correlations 0" and so on. Covariates add "covariates",
        "coefficients" and "clearest coefficients". It needs the `io` extra.
        """
        frame = require("pandas", "io").DataFrame
        return {name: frame(s.columns, index=list(s.labels)) for name, s in self._sections.items()}


def tables_of(summary: Summary) -> dict[str, Table]:
    """Every table, printed or not, under its key in `Summary.to_frames`."""
    return dict(summary._sections)
