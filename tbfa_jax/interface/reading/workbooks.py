"""The cells of a sheet of a workbook."""

from pathlib import Path

from tbfa_jax.interface.extras import require
from tbfa_jax.interface.reading.tables import Record, as_text


def read_sheet(path: Path, sheet: str | int | None) -> list[Record]:
    require("openpyxl", "io")
    try:
        sheets = require("pandas", "io").read_excel(
            path, None, header=None, dtype=object, na_filter=False, engine="openpyxl"
        )
    except FileNotFoundError:
        raise
    except Exception as error:  # openpyxl raises many kinds on a damaged file
        raise ValueError(f"{path} is not a readable .xlsx workbook: {error}") from error
    names = [name for name, frame in sheets.items() if frame.size]
    if isinstance(sheet, int) and sheet < len(sheets):
        sheet = list(sheets)[sheet]
    if sheet not in sheets and (sheet is not None or len(names) != 1):
        raise ValueError(f"{path} has data in the sheets {names}. Choose one as the sheet.")
    rows = sheets[names[0] if sheet is None else sheet].to_numpy()
    records = ((i + 1, [as_text(cell) for cell in row]) for i, row in enumerate(rows))
    return [record for record in records if any(record[1])]
