"""Text that is safe to show: no control characters, and only what the console can encode."""

import re
import sys

_SPELLINGS = {"ν": "nu", "δ": "delta", "×": "x", "−": "-", "±": "+/-"}
# A symbol stands alone. The same letter within a word belongs to someone's label.
_SYMBOL = re.compile(rf"(?<!\w)[{''.join(_SPELLINGS)}](?!\w)")


def for_console(text: str) -> str:
    """Where the console lacks a character, spell out our symbols and escape anything else."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"

    def spelled(match: re.Match[str]) -> str:
        return match[0] if match[0].encode(encoding, "ignore") else _SPELLINGS[match[0]]

    return _SYMBOL.sub(spelled, text).encode(encoding, "backslashreplace").decode(encoding)


def printable(text: str) -> str:
    """Control characters in a label become visible escapes, and cannot steer a terminal."""
    return "".join(
        c if c.isprintable() or (c.isspace() and c > "\x9f") else repr(c)[1:-1] for c in text
    )
