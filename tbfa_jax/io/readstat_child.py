"""Run as a script: a Stata or SPSS file on standard input, its columns on standard output.

pyreadstat's C library can crash on a damaged file, so it gets a process of its own. The answer is
a line of JSON, then an .npy array per column. JAX is not imported, so that it starts quickly.
"""

import io
import json
import sys
from typing import Any

import numpy as np


def _encoded(cells: Any) -> tuple[np.ndarray, list[str] | None]:
    """Return a column as numbers and None, or as positions in a list of texts and that list.

    A missing text has the position -1.
    """
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "iuf":
        return cells, None
    cells = [None if cell != cell else cell for cell in cells]
    first = next((cell for cell in cells if cell is not None), 0.0)
    if isinstance(first, int | float):
        return np.array(cells, float), None
    texts: dict[str, int] = {}
    places = [-1 if cell is None else texts.setdefault(str(cell), len(texts)) for cell in cells]
    return np.array(places), list(texts)


def _read(
    stata: bool, encoding: str | None, most_bytes: int
) -> tuple[dict[str, Any], list[np.ndarray]]:
    """Return a description of the table on standard input, and an array for each column.

    If the table takes more than `most_bytes`, only its size comes back.
    """
    import pyreadstat

    reader: Any = pyreadstat.read_dta if stata else pyreadstat.read_sav
    content = sys.stdin.buffer.read()
    options = {"encoding": encoding, "output_format": "dict", "disable_datetime_conversion": True}
    _, header = reader(io.BytesIO(content), metadataonly=True, **options)
    row_bytes = max(sum(max(width, 8) for width in header.variable_storage_width.values()), 8)
    declared = max(header.number_rows or 0, 0)  # SPSS allows a file not to say
    if row_bytes * declared > most_bytes:
        return {"size": row_bytes * declared}, []
    table, header = reader(
        io.BytesIO(content), row_limit=0 if declared else most_bytes // row_bytes + 1, **options
    )
    if (rows := min(map(len, table.values()), default=0)) < declared:
        raise ValueError(f"it ends after {rows} of {declared} rows.")
    encoded = [_encoded(cells) for cells in table.values()]
    columns = [
        {
            "name": name,
            "texts": texts,
            "format": header.original_variable_types.get(name) or "",
            "labels": [*header.variable_value_labels.get(name, {}).items()],
        }
        for name, (_, texts) in zip(table, encoded, strict=True)
    ]
    return {"size": row_bytes * rows, "rows": rows, "columns": columns}, [
        array for array, _ in encoded
    ]


if __name__ == "__main__":
    try:
        answer, arrays = _read(*json.loads(sys.argv[1]))
    except Exception as error:
        answer, arrays = {"error": str(error) or type(error).__name__}, []
    sys.stdout.buffer.write(json.dumps(answer).encode() + b"\n")
    for array in arrays:
        np.save(buffer := io.BytesIO(), array, allow_pickle=False)
        sys.stdout.buffer.write(buffer.getvalue())
