"""Tables as LaTeX, for the packages booktabs and longtable.

`escape` turns any label into LaTeX that compiles with no further package, under pdfLaTeX too. The
rest of the file lays the tables out so that they fit a page.
"""

import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence

from tbfa_jax.report.characters import printable
from tbfa_jax.report.table import Table, TableEntry

# These tables are ours because pylatexenc's (2.11) assume packages that a user may not load. It
# writes Cyrillic as \cyra, "ą" as \k{a} and "ℝ" as \mathbb{R}, which plain pdfLaTeX refuses, and it
# leaves [ and * bare, which a preceding \\ takes as options.
_COMMANDS = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho varsigma "
    "sigma tau upsilon varphi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi "
    "Omega times leq geq approx neq infty pm"
)
_SYMBOLS = "αβγδεζηθικλμνξπρςστυφχψωΓΔΘΛΞΠΣΥΦΨΩ×≤≥≈≠∞±"
# For each character, the formula that stands for it in math mode.
_MATHEMATICS = (
    {symbol: f"\\{name}" for symbol, name in zip(_SYMBOLS, _COMMANDS.split(), strict=True)}
    # TeX has no names for the Greek letters that look like Latin ones.
    | {
        greek: rf"\mathrm{{{latin}}}"
        for greek, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)
    }
    | {low: f"_{plain}" for low, plain in zip("₀₁₂₃₄₅₆₇₈₉₊₋", "0123456789+-", strict=True)}
    | {high: f"^{plain}" for high, plain in zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-", strict=True)}
    | {"ο": "o", "−": "-", "°": r"^\circ"}
)
_ACCENTS = {"\u0301": r"\acute", "\u0308": r"\ddot"}  # those of modern Greek
_ESCAPES = (
    {symbol: f"${formula}$" for symbol, formula in _MATHEMATICS.items()}
    | {special: f"\\{special}" for special in "{}$&#%_"}
    | {special: f"{{{special}}}" for special in "[]*"}  # \\ and \item would take them as options
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "'": r"\textquotesingle{}",
        '"': r"\texttt{\char34}",  # the default encoding has it in no other font
    }
)
# pdfLaTeX reads the Latin letters up to U+017F, with exceptions, and some more signs. Some of them
# are not in its default font encoding, but in T1, which it always has at hand.
_UNKNOWN_LATIN = "ĦħĸĿŀŉŦŧſ"
_MORE_SIGNS = "ȘșȚț–—‘’“”†‡•…‰€™"
_IN_T1 = "«»ÐÞðþĄąĐđĘęĮįŊŋŲų‚„‹›"

# What fits the text of the standard article class, in a small font.
_MOST_ROWS, _LINE_CHARACTERS, _GAP_CHARACTERS = 35, 82, 3
_LONGEST_TEXT, _TEXT_WIDTH = 26, "12em"  # a longer text is wrapped, to this width
_LONG_WORD = re.compile(r"[!-~]{18}(?=[!-~]{3})")  # may break here, or it would cover the numbers
_NUMBER_OR_CHARACTER = re.compile(r"(?P<number>[<-]?(?:inf|[\d.]+(?:e[-+]\d+)?))|.")


def _for_pdflatex(character: str) -> str | None:
    """Return LaTeX for one character, or None if pdfLaTeX has no such sign without a package."""
    if character in _ESCAPES:
        return _ESCAPES[character]
    if character in _IN_T1:
        return rf"{{\ifdefined\Umathchar\else\fontencoding{{T1}}\selectfont\fi {character}}}"
    if (character <= "\u017f" and character not in _UNKNOWN_LATIN) or character in _MORE_SIGNS:
        return character
    # What is left may be a Greek letter with accents.
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter not in _MATHEMATICS or not set(marks) <= set(_ACCENTS):
        return None
    formula = _MATHEMATICS[letter]
    for mark in marks:
        formula = f"{_ACCENTS[mark]}{{{formula}}}"
    return f"${formula}$"


def _by_engine(run: str) -> str:
    """Return LaTeX for characters that pdfLaTeX lacks, and shows as code points such as [U+5317].

    LuaLaTeX and XeLaTeX, which are known by having \\Umathchar, get the characters themselves.
    """
    codes = r"\allowbreak".join(f"{{[}}U+{ord(character):04X}{{]}}" for character in run)
    return rf"{{\ifdefined\Umathchar {run}\else{codes}\fi}}"


def escape(text: str) -> str:
    """Return LaTeX that shows this text, and that compiles under any engine with no package."""
    text = re.sub(r"\s", " ", printable(unicodedata.normalize("NFC", text)))
    pieces = []
    for is_unknown, run in itertools.groupby(text, lambda sign: _for_pdflatex(sign) is None):
        if is_unknown:
            pieces.append(_by_engine("".join(run)))
        else:
            pieces += [str(_for_pdflatex(character)) for character in run]
    return re.sub(r"([-,])(?=\1)", r"\1{}", "".join(pieces))  # TeX would make -- or ,, one sign


def _numbers_as_latex(text: str) -> str:
    """Set the numbers of a cell, such as "-0.120 (3.0e-05)", as mathematics."""

    def typeset(match: re.Match[str]) -> str:
        if not match["number"]:  # between the numbers, such as ± or %
            return escape(match[0])
        digits, _, power = match[0].replace("inf", r"\infty").partition("e")
        if not power:
            return f"${digits}$"
        factor = "{<}" if digits == "<1" else rf"{digits}\times"
        return f"${factor}10^{{{int(power)}}}$"

    return _NUMBER_OR_CHARACTER.sub(typeset, text)


def _cell_as_latex(cell: TableEntry) -> str:
    """Return one entry of a table, in a box that wraps it if it is a long text."""
    text, is_text = cell
    if not is_text:
        return _numbers_as_latex(text)
    if len(text) <= _LONGEST_TEXT:
        return escape(text)
    pieces = _LONG_WORD.sub(r"\g<0>\n", printable(text)).split("\n")
    breakable = r"\allowbreak{}".join(map(escape, pieces))
    return rf"\parbox[t]{{{_TEXT_WIDTH}}}{{\raggedright\hangindent=1em {breakable}\strut}}"


def _panels(rows: Sequence[Sequence[TableEntry]], n_keys: int) -> Iterator[list[int]]:
    """Yield the numbers of the columns in groups, called panels, that fit across a page.

    Each panel begins with the key columns, which say which row it is: the first `n_keys`, or all
    the leading columns of text if those are more.
    """
    columns = list(zip(*rows, strict=True))
    lengths = (max(len(cell.text) for cell in column) for column in columns)
    widths = [min(length, _LONGEST_TEXT) + _GAP_CHARACTERS for length in lengths]
    leading_text = itertools.takewhile(lambda column: all(cell.is_text for cell in column), columns)
    keys = list(range(max(n_keys, len(list(leading_text)))))
    panel = keys.copy()
    for k in range(len(keys), len(widths)):
        if panel != keys and sum(widths[j] for j in (*panel, k)) > _LINE_CHARACTERS:
            yield panel
            panel = keys.copy()
        panel.append(k)
    yield panel


def _floating_table(caption: str, alignment: str, head: list[str], body: list[str]) -> list[str]:
    """Return the lines of a table that fits on one page."""
    return [
        r"\begin{table}[!htbp]",
        r"\centering\small",
        caption,
        r"\smallskip",
        rf"\begin{{tabular}}{{{alignment}}}",
        *head,
        *body,
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table}",
        "",
    ]


def _long_table(caption: str, alignment: str, head: list[str], body: list[str]) -> list[str]:
    """Return the lines of a table that runs over pages, with its head on each."""
    return [
        r"\clearpage",  # a longtable overruns a page that it shares with floats
        r"\begingroup\small",
        rf"\begin{{longtable}}{{{alignment}}}",
        rf"{caption} \\",
        *head,
        r"\endfirsthead",
        *head,
        r"\endhead",
        r"\bottomrule",
        r"\endfoot",
        *body,
        r"\end{longtable}",
        r"\endgroup",
        "",
    ]


def _table_lines(table: Table) -> list[str]:
    """Return the lines of LaTeX for a table. A wide one becomes several, one for each panel."""
    rows = table.cells()
    typeset = [list(map(_cell_as_latex, row)) for row in rows]
    # A wrapped text takes several lines.
    height = sum(1 + max(len(cell.text) for cell in row) // (_LONGEST_TEXT + 1) for row in rows)
    environment = _floating_table if height <= _MOST_ROWS else _long_table
    lines = []
    for number, panel in enumerate(_panels(rows, table.n_keys)):
        title = escape(table.title) + (", continued" if number else "")
        alignment = "".join("l" if all(row[k].is_text for row in rows) else "r" for k in panel)
        names, *body = (" & ".join(row[k] for k in panel) + r" \\" for row in typeset)
        head = [r"\toprule", names, r"\midrule"] if table.shows_header else [r"\toprule"]
        lines += environment(rf"\caption{{{title}}}", alignment, head, body)
    return lines


def as_latex(title: str, tables: Sequence[Table], notes: Sequence[str]) -> str:
    """Return the tables and the notes as a part of a document. The title becomes a comment."""
    lines = [f"% {escape(title)}", r"% Needs \usepackage{booktabs,longtable}", ""]
    for table in tables:
        lines += _table_lines(table)
    if notes:
        items = (rf"\item {escape(note)}" for note in notes)
        lines += [r"\subsection*{Notes}", r"\begin{itemize}", *items, r"\end{itemize}", ""]
    return "\n".join(lines)
