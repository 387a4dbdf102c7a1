"""From the bytes of a text file to its lines and fields."""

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
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY = re.compile("[\udc80-\udcff]")  # bytes that are no UTF-8, as Python escapes them


def _legacy(byte: re.Match[str]) -> str:
    return byte[0].encode("utf-8", "surrogateescape").decode("cp1252", "backslashreplace")


def decode(raw: bytes, path: Path, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if marked is None and raw[:400].count(0) > len(raw[:400]) / 4:
        marked = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or marked or "utf-8")
    except LookupError as error:
        raise ValueError(f"There is no encoding named {encoding!r}.") from error
    except UnicodeDecodeError as error:
        if encoding or marked or 0 in raw:
            raise ValueError(f"{path} is not text in {encoding or marked or 'UTF-8'}.") from error
        line = raw.count(b"\n", 0, error.start) + 1
        text, stray = _STRAY.subn(_legacy, raw.decode("utf-8", "surrogateescape"))
        # A few stray bytes must not garble the letters of a file that is UTF-8 otherwise.
        mixed = len(text) - len(text.encode("ascii", "ignore")) > 2 * stray
        text = text if mixed else raw.decode("cp1252", "backslashreplace")
        warn(
            f"Line {line} of {path} is not UTF-8, so {'such bytes are' if mixed else 'the file is'}"
            " read as Windows-1252. If labels look wrong, give its encoding."
        )
    if "\0" in text:
        raise ValueError(f"{path} is not a text table: it holds binary data.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _records(text: str, separator: str, strict: bool = True) -> Iterator[Record]:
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
    """The lines that hold something, split by the separator that most of them agree on."""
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
        return max(widths.values(), default=0) / (3 if separator == " " else 1)

    separator = max(_SEPARATORS, key=agreement)
    return list(_records(text, separator)), separator
