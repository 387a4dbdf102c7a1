"""Any text as LaTeX that compiles with no package, under pdfLaTeX too."""

import itertools
import re
import unicodedata

from tbfa_jax.report.characters import printable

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
