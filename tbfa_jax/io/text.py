"""Turn the bytes of a text file into its lines and fields.

The encoding is chosen by fixed rules: a byte-order mark, then the zero bytes of UTF-16, then UTF-8,
and Windows-1252 for whatever is not valid UTF-8. A statistical detector such as charset-normalizer
does not serve, because a table of numbers has too few letters to judge by. It takes some short
Windows-1252 files for UTF-16, and some valid UTF-8 for Windows-1252, which garbles their labels.
"""

import codecs
import collections
import csv
import io
import itertools
import re
from collections.abc import Collection, Iterator
from pathlib import Path

from tbfa_jax.data.messages import warn
from tbfa_jax.io.headers import Record, opens_note
from tbfa_jax.io.tables import SNIFFED_LINES

_SEPARATORS = "\t;|, "  # of two that fit equally well, the earlier is the more likely
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY = re.compile("[\udc80-\udcff]")  # bytes that are no UTF-8, as Python escapes them


def _unicode_form(raw: bytes) -> str | None:
    """Return the form of UTF-16 or UTF-32 that the first bytes show, or None."""
    for mark, name in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return name
    start = raw[:400]
    if start.count(0) > len(start) / 4:  # in UTF-16, each digit and Latin letter has a zero byte
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return None


def _decode_legacy(raw: bytes, path: Path, first_fault: int) -> str:
    """Decode a file that is not UTF-8 at the byte `first_fault` as Windows-1252, with a warning.

    If most of its other letters are UTF-8, only the stray bytes are read as Windows-1252.
    """

    def as_windows_1252(byte: re.Match[str]) -> str:
        return byte[0].encode("utf-8", "surrogateescape").decode("cp1252", "backslashreplace")

    text, n_stray = _STRAY.subn(as_windows_1252, raw.decode("utf-8", "surrogateescape"))
    n_beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    mostly_utf8 = n_beyond_ascii > 2 * n_stray
    line = raw.count(b"\n", 0, first_fault) + 1
    what = "such bytes are" if mostly_utf8 else "the file is"
    warn(
        f"Line {line} of {path} is not UTF-8, so {what} read as Windows-1252. If labels look "
        "wrong, give its encoding."
    )
    return text if mostly_utf8 else raw.decode("cp1252", "backslashreplace")


def decode(raw: bytes, path: Path, encoding: str | None) -> str:
    """Return the text of a file, in the user's `encoding` if there is one."""
    known = encoding or _unicode_form(raw)
    try:
        text = raw.decode(known or "utf-8")
    except LookupError as error:
        raise ValueError(f"There is no encoding named {encoding!r}.") from error
    except UnicodeDecodeError as error:
        if known or 0 in raw:
            raise ValueError(f"{path} is not text in {known or 'UTF-8'}.") from error
        text = _decode_legacy(raw, path, error.start)
    if "\0" in text:
        raise ValueError(f"{path} is not a text table: it holds binary data.")
    return text.lstrip("\ufeff").rstrip("\x1a")  # a byte-order mark, and DOS's end of file


def _records(text: str, separator: str, strict: bool = True) -> Iterator[Record]:
    """Yield the number and the fields of each line that is not blank."""
    lines = io.StringIO(text, newline="")
    source = (line.strip() for line in lines) if separator == " " else lines
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True, strict=strict)
    start = 1
    try:
        for fields in reader:
            if "".join(fields).strip():
                yield start, fields
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"Line {start} cannot be read: {error}. Check its quotes.") from error


def split_text(text: str, skipped: Collection[int] = ()) -> tuple[list[Record], str]:
    """Return the lines that are not blank, split into fields, and their separator.

    It is the one that Excel's first line "sep=;" names, or else the one that gives the most lines
    the same number of fields. The lines numbered in `skipped`, from 1, are left out.
    """
    if skipped:  # emptied, so that the others keep their numbers
        lines = enumerate(io.StringIO(text, newline=""), 1)
        text = "".join(" \n" if number in skipped else line for number, line in lines)
    if text[:4].lower() == "sep=" and text[5:6] in ("\r", "\n"):
        return list(_records(text[5:], text[4])), text[4]

    def is_note(fields: list[str]) -> bool:
        return ":" in fields[0][:30] and opens_note(fields[0])

    def agreement(separator: str) -> float:
        sample = itertools.islice(_records(text[:100_000], separator, False), SNIFFED_LINES)
        widths = collections.Counter(
            len(fields) for _, fields in sample if len(fields) > 1 and not is_note(fields)
        )
        # Spaces also occur within labels, so they need three times the evidence.
        return max(widths.values(), default=0) / (3 if separator == " " else 1)

    separator = max(_SEPARATORS, key=agreement)
    return list(_records(text, separator)), separator
