"""Tables as LaTeX, for the packages booktabs and longtable.

Any text as LaTeX that compiles with no package, under pdfLaTeX too.
"""

import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence

from tbfa_jax.report.characters import printable
from tbfa_jax.report.table import Cell, Table

_NAMES = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho varsigma "
    "sigma tau upsilon varphi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi "
    "Omega times leq geq approx neq infty pm"
)
_SYMBOLS = "αβγδεζηθικλμνξπρςστυφχψωΓΔΘΛΞΠΣΥΦΨΩ×≤≥≈≠∞±"
_MATHEMATICS = (
    {symbol: f"\\{name}" for symbol, name in zip(_SYMBOLS, _NAMES.split(), strict=True)}
    # TeX has no names for the Greek letters that look like Latin ones.
    | {g: rf"\mathrm{{{a}}}" for g, a in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)}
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


def _for_pdflatex(character: str) -> str | None:
    """None if it has no such sign."""
    if character in _ESCAPES:
        return _ESCAPES[character]
    if character in _IN_T1:
        return rf"{{\ifdefined\Umathchar\else\fontencoding{{T1}}\selectfont\fi {character}}}"
    if (character <= "\u017f" and character not in _UNKNOWN_LATIN) or character in _MORE_SIGNS:
        return character
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter not in _MATHEMATICS or not set(marks) <= set(_ACCENTS):
        return None
    formula = _MATHEMATICS[letter]
    for mark in marks:
        formula = f"{_ACCENTS[mark]}{{{formula}}}"
    return f"${formula}$"


def _by_engine(run: str) -> str:
    """LuaLaTeX and XeLaTeX, which have \\Umathchar, get the text; pdfLaTeX gets its code points."""
    codes = r"\allowbreak".join(f"{{[}}U+{ord(character):04X}{{]}}" for character in run)
    return rf"{{\ifdefined\Umathchar {run}\else{codes}\fi}}"


def escape(text: str) -> str:
    text = re.sub(r"\s", " ", printable(unicodedata.normalize("NFC", text)))
    pieces = []
    for unknown, group in itertools.groupby(text, lambda c: _for_pdflatex(c) is None):
        run = "".join(group)
        pieces += [_by_engine(run)] if unknown else [str(_for_pdflatex(c)) for c in run]
    return re.sub(r"([-,])(?=\1)", r"\1{}", "".join(pieces))  # no ligatures


# What fits the text of the standard article class, in a small font.
_MOST_ROWS, _LINE_CHARACTERS, _GAP_CHARACTERS = 35, 82, 3
_LONGEST_TEXT, _TEXT_WIDTH = 26, "12em"  # a longer text is wrapped, to this width
_LONG_WORD = re.compile(r"[!-~]{18}(?=[!-~]{3})")  # may break here, or it would cover the numbers


def _numbers(text: str) -> str:
    """Set the numbers of a cell, such as "-0.120 (3.0e-05)", as mathematics."""

    def typeset(found: re.Match[str]) -> str:
        if not found[1]:  # between the numbers, such as ± or %
            return escape(found[0])
        digits, _, power = found[0].replace("inf", r"\infty").partition("e")
        if power:
            digits = ("{<}" if digits == "<1" else rf"{digits}\times") + f"10^{{{int(power)}}}"
        return f"${digits}$"

    return re.sub(r"([<-]?(?:inf|[\d.]+(?:e[-+]\d+)?))|.", typeset, text)


def _cell(cell: Cell) -> str:
    text, is_text = cell
    if not is_text:
        return _numbers(text)
    if len(text) <= _LONGEST_TEXT:
        return escape(text)
    pieces = _LONG_WORD.sub(r"\g<0>\n", printable(text)).split("\n")
    broken = r"\allowbreak{}".join(map(escape, pieces))
    return rf"\parbox[t]{{{_TEXT_WIDTH}}}{{\raggedright\hangindent=1em {broken}\strut}}"


def _panels(rows: Sequence[Sequence[Cell]], n_keys: int) -> Iterator[list[int]]:
    """Yield groups of columns that fit across a page. Each begins with all the key columns."""
    columns = list(zip(*rows, strict=True))
    lengths = (max(len(cell.text) for cell in column) for column in columns)
    widths = [min(length, _LONGEST_TEXT) + _GAP_CHARACTERS for length in lengths]
    of_text = itertools.takewhile(lambda column: all(cell.is_text for cell in column), columns)
    keys = list(range(max(n_keys, len(list(of_text)))))
    panel = keys.copy()
    for k in range(len(keys), len(widths)):
        if panel != keys and sum(widths[j] for j in (*panel, k)) > _LINE_CHARACTERS:
            yield panel
            panel = keys.copy()
        panel.append(k)
    yield panel


def _table(table: Table) -> list[str]:
    shown = table.cells()
    rows = [[cell.text for cell in row] for row in shown]
    cells = [list(map(_cell, row)) for row in shown]
    # A wrapped text takes several lines.
    height = sum(1 + max(map(len, row)) // (_LONGEST_TEXT + 1) for row in rows)
    lines = []
    for number, panel in enumerate(_panels(shown, table.n_keys)):
        caption = rf"\caption{{{escape(table.title)}{', continued' * bool(number)}}}"
        form = "".join("l" if all(row[k].is_text for row in shown) else "r" for k in panel)
        names, *body = (" & ".join(row[k] for k in panel) + r" \\" for row in cells)
        head = [r"\toprule", *([names, r"\midrule"] if table.shows_header else [])]
        if height <= _MOST_ROWS:
            lines += [r"\begin{table}[!htbp]", r"\centering\small", caption, r"\smallskip"]
            lines += [rf"\begin{{tabular}}{{{form}}}", *head, *body, r"\bottomrule"]
            lines += [r"\end{tabular}", r"\end{table}", ""]
        else:
            # A longtable overruns a page that it shares with floats.
            lines += [r"\clearpage", r"\begingroup\small", rf"\begin{{longtable}}{{{form}}}"]
            lines += [rf"{caption} \\", *head, r"\endfirsthead", *head, r"\endhead"]
            lines += [r"\bottomrule", r"\endfoot", *body, r"\end{longtable}", r"\endgroup", ""]
    return lines


def as_latex(title: str, tables: Sequence[Table], notes: Sequence[str]) -> str:
    lines = [f"% {escape(title)}", r"% Needs \usepackage{booktabs,longtable}", ""]
    for table in tables:
        lines += _table(table)
    if notes:
        items = (rf"\item {escape(note)}" for note in notes)
        lines += [r"\subsection*{Notes}", r"\begin{itemize}", *items, r"\end{itemize}", ""]
    return "\n".join(lines)
