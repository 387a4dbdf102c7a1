"""Tables with every digit: data frames, and CSV and workbooks in which no text is a formula."""

import csv
import io
import math
import re
from collections.abc import Mapping
from typing import Any

from tbfa_jax.report.table import Table
from tbfa_jax.runtime.extras import require

# Some spreadsheets skip spaces first. Apostrophes count too, so that two labels never become one.
_FORMULA = re.compile(r"['\s]*[=+\-@\t\r]")
# What XML cannot hold or would change, and an underscore that would read as the escape for those.
_NOT_XML = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_MOST_ROWS, _MOST_COLUMNS, _MOST_CHARACTERS = 2**20, 2**14, 2**15 - 1  # Excel's limits
_NARROWEST, _WIDEST = 12, 100  # columns, in characters


def _is_nan(value: object) -> bool:
    return isinstance(value, float) and math.isnan(value)


# pandas and openpyxl are optional, and this layer may not import them even for their types.
def as_frame(table: Table) -> Any:
    """Return the table as a pandas frame, whose index is the labels if there are any."""
    pandas = require("pandas", "io")
    if table.labels or not table.n_rows:
        return pandas.DataFrame(table.columns, index=list(table.labels))
    header, *rows = table.records()
    return pandas.DataFrame(rows, columns=list(header))


def as_csv(table: Table) -> bytes:
    """Return the table as a CSV file. Text that looks like a formula gets an apostrophe first."""

    def field(value: object) -> object:
        if isinstance(value, str) and _FORMULA.match(value):
            return f"'{value}"
        return None if _is_nan(value) else value

    text = io.StringIO(newline="")
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows(map(field, row) for row in table.records())
    # Without the byte-order mark, Excel reads a legacy code page.
    return text.getvalue().encode("utf-8-sig", "backslashreplace")


def _escaped(text: str) -> str:
    """Write what XML cannot hold in the escapes of a workbook, such as _x0001_."""
    return _NOT_XML.sub(lambda match: f"_x{ord(match[0]):04X}_", text)


def _check_size(name: str, records: list[tuple[object, ...]]) -> None:
    """Raise a ValueError if the table of this name is beyond Excel's limits."""
    texts = (value for row in records for value in row if isinstance(value, str))
    if len(records) > _MOST_ROWS or len(records[0]) > _MOST_COLUMNS:
        raise ValueError(f"The table {name!r} is too large for a sheet. Export to .csv.")
    if any(len(_escaped(text)) > _MOST_CHARACTERS for text in texts):
        raise ValueError(f"The table {name!r} has a text too long for a cell. Export to .csv.")


def _fill(cell: Any, value: object) -> Any:
    """Put the value into a cell of openpyxl, and return that cell. NaN leaves it empty."""
    if isinstance(value, float) and math.isfinite(value):
        cell.value, cell.data_type = repr(value), "n"  # openpyxl itself would keep 16 digits
    elif isinstance(value, int):
        cell.value = value
    elif not _is_nan(value):  # text, or an infinity, for which a workbook has no number
        cell.value, cell.data_type = _escaped(str(value)), "s"
        if _FORMULA.match(str(value)):
            cell.quotePrefix = True  # it stays text when someone edits it
    return cell


def as_workbook(tables: Mapping[str, Table]) -> bytes:
    """Return an Excel file with a sheet for each table, under its name."""
    openpyxl = require("openpyxl", "io")
    sheets = {name: table.records() for name, table in tables.items()}
    for name, records in sheets.items():
        _check_size(name, records)
    book, bold = openpyxl.Workbook(write_only=True), openpyxl.styles.Font(bold=True)
    for name, (header, *rows) in sheets.items():
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "A2"  # the header stays in view
        for number, column in enumerate(zip(header, *rows, strict=True), 1):
            longest = max(len(value) for value in column if isinstance(value, str))
            letter = openpyxl.utils.get_column_letter(number)
            sheet.column_dimensions[letter].width = min(max(longest + 2, _NARROWEST), _WIDEST)
        head = [_fill(openpyxl.cell.WriteOnlyCell(sheet), text) for text in header]
        for cell in head:
            cell.font = bold
        sheet.append(head)
        for row in rows:
            sheet.append([_fill(openpyxl.cell.WriteOnlyCell(sheet), value) for value in row])
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()
