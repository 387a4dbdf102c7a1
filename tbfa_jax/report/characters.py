"""Text that is safe to show: no control characters, and only what the console can encode."""

import re
import sys

_SPELLINGS = {"ν": "nu", "δ": "delta", "×": "x", "−": "-", "±": "+/-"}
# A symbol stands alone. The same letter within a word belongs to someone's label.
_SYMBOL = re.compile(rf"(?<!\w)[{''.join(_SPELLINGS)}](?!\w)")


def for_console(text: str) -> str:
    """Return text that the console can encode: our symbols are spelled out, and others escaped."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"

    def spelled(match: re.Match[str]) -> str:
        symbol = match[0]
        console_has_it = bool(symbol.encode(encoding, "ignore"))
        return symbol if console_has_it else _SPELLINGS[symbol]

    return _SYMBOL.sub(spelled, text).encode(encoding, "backslashreplace").decode(encoding)


def printable(text: str) -> str:
    """Turn control characters into visible escapes, so that a label cannot steer a terminal."""

    def visible(character: str) -> str:
        is_unicode_space = character.isspace() and character > "\x9f"  # past the control codes
        if character.isprintable() or is_unicode_space:
            return character
        return repr(character)[1:-1]  # without the quotes

    return "".join(map(visible, text))
