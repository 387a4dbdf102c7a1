"""Tables under one title, with notes."""

import dataclasses
from typing import Any

from tbfa_jax.pickling import stored
from tbfa_jax.report.latex import as_latex
from tbfa_jax.report.markup import as_html
from tbfa_jax.report.spreadsheets import as_frame
from tbfa_jax.report.table import Table
from tbfa_jax.report.text import as_text


@stored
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

    def __repr__(self) -> str:
        return as_text(self.title, printed_tables(self), self.notes)

    def to_html(self) -> str:
        """Return the summary as a fragment of HTML, in which all labels are escaped."""
        return as_html(self.title, printed_tables(self), self.notes)

    def to_latex(self, *names: str) -> str:
        """Return LaTeX for a document that loads booktabs and longtable. All labels are escaped.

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
        return as_latex(self.title, printed_tables(self), self.notes)

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_frames(self) -> dict[str, Any]:
        """Return the tables as unrounded pandas frames, by name.

        The names are "fit", "mode 0" and so on, "tests", "residuals" and "unusual".
        "gap" and "pairs" compare the cells' fitted correlations with the observed ones, and
        "explained" has each factor's share of its mode's scatter.
        An oblique rotation adds "correlations 0" and so on. Covariates add "covariates",
        "coefficients" and "clearest coefficients". Joint factors add "shares", "joint loadings",
        and maps such as "joint factor 1". It needs the `io` extra.
        """
        return {name: as_frame(table) for name, table in self._sections.items()}


def tables_of(summary: Summary) -> dict[str, Table]:
    """Return every table, printed or not, under its key in `Summary.to_frames`."""
    return dict(summary._sections)


def printed_tables(summary: Summary) -> list[Table]:
    """Return the tables that `print` shows, in order. An empty table is left out."""
    return [
        table
        for name, table in summary._sections.items()
        if name not in summary._unprinted and table.n_rows
    ]


def unprinted_tables(summary: Summary) -> dict[str, Table]:
    """Return the tables that `print` leaves out, by name."""
    return {name: summary._sections[name] for name in summary._unprinted}
