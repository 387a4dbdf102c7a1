"""Read the sheets of an Excel workbook as the lines of text that a CSV file would hold.

Start with `read_sheets`. Its *keys* are the names of the columns that identify a row, and a
`Record` is a row's number with its cells as text. An `Allowance` counts the bytes that the file
expands to, and raises beyond what `max_cells` allows.
"""

import dataclasses
import re
import threading
import warnings
import zipfile
from collections.abc import Sequence
from typing import TYPE_CHECKING
from xml.parsers import expat

from tbfa_jax.data.messages import quote_some, warn
from tbfa_jax.io.headers import Record
from tbfa_jax.io.packed import Allowance, ChoiceError, File, readable
from tbfa_jax.io.tables import SNIFFED_LINES, as_text
from tbfa_jax.runtime.extras import require

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

Rows = dict[int, list[object]]  # the cells of each row that holds something, by its number from 1

EVERY_SHEET = "*"  # which no sheet may be named
_UNSTORED = "=formula with no stored value"
# Only Python's filters silence openpyxl, and two threads would restore them in the wrong order.
_FILTERS = threading.Lock()
_STRICT = b"purl.oclc.org/ooxml"  # the namespace of a form that openpyxl does not read
_MOST_ROWS = 2**20  # of a sheet
_COMMA_NUMBER = re.compile(r"[-+−]?[0-9.]+,[0-9]+")
_LIKE_THOUSANDS = re.compile(r"-?[1-9][0-9]{0,2}\.[0-9]{3}")


@dataclasses.dataclass
class _SheetSurvey:
    """What openpyxl's streaming reader does not tell: the true extent, merges and formulas."""

    rows: set[int] = dataclasses.field(default_factory=set)  # those that hold something
    width: int = 0
    merged: list[str] = dataclasses.field(default_factory=list)
    # The stored result of each formula, by row and column, or None if it has none.
    formulas: dict[tuple[int, int], str | None] = dataclasses.field(default_factory=dict)


def _survey(archive: zipfile.ZipFile, part: str) -> _SheetSurvey:
    """Scan the XML of one sheet, which is the file `part` in the workbook's archive."""
    survey, position = _SheetSurvey(), require("openpyxl.utils.cell", "io").coordinate_to_tuple
    # In the XML, <c> is a cell, with its address r and its type t. Within it, <f> is a formula,
    # <v> a stored value and <t> a text.
    row, column, kind, tag = 0, 0, "", ""

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal row, column, kind, tag
        tag = name.rpartition(":")[2]
        if tag == "row":
            before, row, column = row, int(float(attributes.get("r", row + 1))), 0
            if not before < row <= _MOST_ROWS:  # openpyxl would skip it
                raise ValueError(f"row {row} follows row {before}.")
        elif tag == "c":
            column = position(attributes["r"])[1] if "r" in attributes else column + 1
            kind = attributes.get("t", "n")
        elif tag == "mergeCell":
            survey.merged.append(attributes["ref"])
        elif name.startswith("xm:"):  # a rule's formula, outside the cells
            tag = ""
        elif tag == "f":
            survey.formulas[row, column] = None
            filled()
        elif tag == "v" and kind == "str" and (row, column) in survey.formulas:
            survey.formulas[row, column] = ""  # the formula gave an empty text

    def filled() -> None:
        survey.rows.add(row)
        survey.width = max(survey.width, column)

    def content(text: str) -> None:
        if tag in ("v", "t") and text.strip():
            filled()
            if (row, column) in survey.formulas:
                survey.formulas[row, column] = text

    def refuse(*_: object) -> None:
        raise ValueError("it declares XML entities.")

    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler, parser.CharacterDataHandler = start, content
    parser.EntityDeclHandler = refuse
    with archive.open(part) as source:
        parser.ParseFile(source)
    return survey


def _cells(sheet: "Worksheet", survey: _SheetSurvey, allowance: Allowance) -> Rows:
    """Return the rows that hold something. The survey is trusted over the sheet's stated size."""
    if not survey.rows:
        return {}
    allowance.spend(8 * len(survey.rows) * survey.width)
    lines = sheet.iter_rows(1, max(survey.rows), 1, survey.width, values_only=True)
    rows = {
        number: ["" if cell is None else cell for cell in line]
        for number, line in enumerate(lines, 1)
        if number in survey.rows
    }
    for (row, column), stored in survey.formulas.items():
        if stored is None and rows[row][column - 1] == "":
            rows[row][column - 1] = _UNSTORED
    return {number: line for number, line in rows.items() if any(map(as_text, line))}


def _key_cells(rows: Rows, keys: Sequence[object]) -> tuple[int, set[int]]:
    """Return the number of the row that names the most keys, and their columns, from 1."""
    wanted = {as_text(key).casefold() for key in keys}
    matches = [
        (number, {k for k, cell in enumerate(line, 1) if as_text(cell).casefold() in wanted})
        for number, line in list(rows.items())[:SNIFFED_LINES]
    ]
    return max(matches, key=lambda pair: len(pair[1]), default=(0, set()))


def _fill_merged_keys(rows: Rows, merged: list[str], keys: Sequence[object]) -> None:
    """Copy each merged key into all of its rows, in place.

    A merged value is not copied, since it was measured only once.
    """
    header, columns = _key_cells(rows, keys)
    bounds = require("openpyxl.utils.cell", "io").range_boundaries
    filled_to = dict.fromkeys(columns, 0)  # the last row that each key column is filled to
    for left, top, _, bottom in sorted(map(bounds, merged)):
        if left in columns and top > max(header, filled_to[left]) and top in rows:
            filled_to[left] = min(bottom, _MOST_ROWS)
            for number in filter(rows.__contains__, range(top + 1, filled_to[left] + 1)):
                rows[number][left - 1] = rows[top][left - 1]


def _records(rows: Rows, decimal: str | None) -> list[Record]:
    """Return the rows as text, without the empty columns on either side.

    A true number is spelled so that it keeps its value, whatever the decimal mark of the numbers
    that are stored as text.
    """
    texts = (cell for line in rows.values() for cell in line if isinstance(cell, str))
    commas = decimal is None and any(_COMMA_NUMBER.fullmatch(cell.strip()) for cell in texts)

    def spell(cell: object) -> str:
        if not isinstance(cell, float):
            return as_text(cell)
        text = str(int(cell)) if cell.is_integer() else repr(cell)
        if decimal == ",":
            return text.replace(".", ",")
        # Among decimal commas 1.234 would be read as a thousand and more, but 1.2340 cannot be.
        return text + "0" if commas and _LIKE_THOUSANDS.fullmatch(text) else text

    records = [(number, list(map(spell, line))) for number, line in rows.items()]
    used = [k for k, column in enumerate(zip(*(f for _, f in records), strict=True)) if any(column)]
    return [(number, fields[used[0] : used[-1] + 1]) for number, fields in records]


def _choose_sheets(
    file: File, sheets: dict[str, Rows], hidden: set[str], keys: Sequence[object], every: bool
) -> list[str]:
    """Return the names of the sheets to read, among the visible ones that hold data.

    With `every`, they are all of those. Otherwise it is the only one that has the keys, or all of
    them if three or more begin with the same line.
    """
    names = [name for name, rows in sheets.items() if rows]
    fitting = [name for name in names if name not in hidden] or names
    if len(fitting) > 1 and keys and not every:
        fitting = [name for name in fitting if len(_key_cells(sheets[name], keys)[1]) >= len(keys)]
    first_lines = {frozenset(map(as_text, next(iter(sheets[name].values())))) for name in fitting}
    # Two sheets that begin alike are more often two versions than two observations.
    alike = len(fitting) > 2 and len(first_lines) == 1 and not keys
    if not fitting or (len(fitting) > 1 and not (every or alike)):
        raise ChoiceError(
            f"{file.path} has data in the sheets {names}. Choose one as the sheet, or "
            f"{EVERY_SHEET!r} if each is an observation."
        )
    if alike and not every:
        warn(
            f"Each of the {len(fitting)} sheets of {file.path} is read as an observation. Give a "
            f"sheet to read it alone, or the sheet {EVERY_SHEET!r} to confirm this."
        )
    if others := [name for name in names if name not in fitting]:
        read = f"sheets {quote_some(fitting, 2)} are" if fitting[1:] else f"sheet {fitting[0]!r} is"
        warn(f"Of {file.path}, the {read} read, and not {others}.")
    return fitting


def read_sheets(
    file: File, sheet: str | int | None, keys: Sequence[object], decimal: str | None, max_cells: int
) -> dict[str, list[Record]]:
    """Return the lines of the chosen sheet, or of each if they are observations, by its name."""
    every = sheet == EVERY_SHEET
    if every:
        sheet = None
    excel = require("openpyxl.reader.excel", "io")
    with (
        file.open() as stream,
        readable(file.path, ".xlsx workbook"),
        _FILTERS,
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions it drops
        allowance = Allowance(file.path, max_cells)
        with zipfile.ZipFile(stream) as archive:
            for member in archive.infolist():
                allowance.measure_member(archive, member)
            if any(_STRICT in archive.read(n) for n in archive.namelist() if n == "_rels/.rels"):
                raise ValueError("it is Strict Open XML. Save it as an ordinary Excel Workbook.")
        reader = excel.ExcelReader(stream, read_only=True, data_only=True, keep_links=False)
        reader.read()  # as `load_workbook` does, but the reader knows where each sheet lies
        parts = {page.name: link.target for page, link in reader.parser.find_sheets()}
        pages = {page.title: page for page in reader.wb.worksheets}
        if isinstance(sheet, int) and -len(pages) <= sheet < len(pages):
            sheet = list(pages)[sheet]
        if sheet is not None and sheet not in pages:
            raise ChoiceError(f"{file.path} has the sheets {list(pages)}. Choose one as the sheet.")
        surveys = {
            name: _survey(reader.archive, parts[name]) for name in pages if sheet in (None, name)
        }
        allowance = Allowance(file.path, max_cells)
        sheets = {name: _cells(pages[name], survey, allowance) for name, survey in surveys.items()}
        hidden = {name for name, page in pages.items() if page.sheet_state != "visible"}
        names = _choose_sheets(file, sheets, hidden, keys, every) if sheet is None else [str(sheet)]
        for name in names:
            _fill_merged_keys(sheets[name], surveys[name].merged, keys)
    stored = [value for name in names for value in surveys[name].formulas.values()]
    if len(stored) > 1 and set(stored) == {"0"}:
        warn(
            f"All {len(stored)} formulas in {file.path} have the stored value 0, as when a program "
            "wrote them. If so, recalculate the workbook in a spreadsheet and save it."
        )
    return {name: _records(sheets[name], decimal) for name in names}
