"""Tables in the files of Parquet, Stata and SPSS. Their size is checked from their headers."""

import io
import json
import os
import re
import subprocess
import sys

import numpy as np

from tbfa_jax.data.messages import warn
from tbfa_jax.io import readstat_child
from tbfa_jax.io.frames import from_arrow
from tbfa_jax.io.packed import Allowance, File, readable
from tbfa_jax.io.tables import FileTable, as_text
from tbfa_jax.io.value_labels import attach_labels
from tbfa_jax.runtime.extras import require

# By display format: the origin, and how many of its units one step takes. pyreadstat's own
# conversion knows few of these formats, and not Stata's months and quarters.
_CLOCKS = {
    r"%-?t?d": ("1960-01-01", "D", 1),
    r"%-?tc": ("1960-01-01", "ms", 1),
    r"%-?tm": ("1960-01", "M", 1),
    r"%-?tq": ("1960-01", "M", 3),
    r"%-?th": ("1960-01", "M", 6),
    r"[AEJS]?DATE|QYR|MOYR|WKYR|YMDHMS": ("1582-10-14", "ms", 1000),
}
_MOST_STEPS = {"ms": 6e13, "D": 7e5, "M": 2e4}  # about 1,900 years; larger numbers are no dates


def read_parquet(file: File, max_cells: int) -> FileTable:
    """Return a Parquet file as a table, without any columns that hold lists."""
    arrow, parquet = require("pyarrow", "formats"), require("pyarrow.parquet", "formats")
    content, allowance = arrow.py_buffer(file.read()), Allowance(file.path, max_cells)
    with readable(file.path, "Parquet file"):
        header = parquet.ParquetFile(content)
        leaves = [header.schema.column(k) for k in range(header.metadata.num_columns)]
        lists = {leaf.path.split(".")[0] for leaf in leaves if leaf.max_repetition_level}
        row_bytes = sum(max(leaf.length, 8) for leaf in leaves)
        # Not by column: pyarrow ends the process if asked about one whose record is damaged.
        for group in map(header.metadata.row_group, range(header.num_row_groups)):
            allowance.spend(max(group.total_byte_size, row_bytes * group.num_rows))
        if lists:  # their length is not declared
            warn(f"The columns {sorted(lists)} of {file.path} hold lists, and are left out.")
        # As dictionaries, so that a long text that is repeated takes its room once.
        texts = [leaf.path for leaf in leaves if leaf.physical_type == "BYTE_ARRAY"]
        categorical = {
            field.name for field in header.schema_arrow if arrow.types.is_dictionary(field.type)
        }
        reader = parquet.ParquetFile(
            content, read_dictionary=texts, page_checksum_verification=True
        )
        flat = [leaf.path for leaf in leaves if not leaf.max_repetition_level] if lists else None
        table = reader.read(flat, use_threads=False)
        table.validate(full=True)
        return from_arrow(table, set(texts) - categorical)


def _as_times(cells: np.ndarray, display_format: str) -> np.ndarray:
    """Return numbers as dates if their display format is a date's. A period is its first day."""
    for pattern, (origin, unit, step) in _CLOCKS.items():
        if re.match(pattern, display_format):
            steps = np.floor(cells.astype(float) * step + (0.5 if unit == "ms" else 0))
            if (np.abs(steps) > _MOST_STEPS[unit]).any():
                break
            times = np.datetime64(origin) + steps.astype(f"timedelta64[{unit}]")
            return times.astype("datetime64[us]")
    return cells


def _run_reader(content: bytes, stata: bool, encoding: str | None, most_bytes: int) -> io.BytesIO:
    """Run `readstat_child` on a file's content in a new process, and return its output."""
    # -P, since the files beside the script would hide modules of the standard library.
    command = [
        sys.executable,
        "-P",
        readstat_child.__file__,
        json.dumps([stata, encoding, most_bytes]),
    ]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, map(str, sys.path)))}
    done = subprocess.run(command, input=content, capture_output=True, env=environment)
    if done.returncode:
        reason = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise ValueError(f"its reader stopped with code {done.returncode}. {reason}".strip())
    return io.BytesIO(done.stdout)


def read_stata_or_spss(file: File, encoding: str | None, max_cells: int) -> FileTable:
    """Return a Stata or SPSS file as a table, with its dates and value labels.

    Stata's missing values .a to .z, and SPSS's user-defined ones, become NaN.
    """
    require("pyreadstat", "formats")
    pandas, allowance = require("pandas", "io"), Allowance(file.path, max_cells)
    content, stata = file.read(), file.suffix == ".dta"
    with readable(file.path, "Stata file" if stata else "SPSS file"):
        # Stata's value labels come last, and the reader would not miss them.
        if content.startswith(b"<stata_dta>") and b"</stata_dta>" not in content[-64:]:
            raise ValueError("it is cut short.")
        stream = _run_reader(content, stata, encoding, int(allowance.left))
        if "error" in (answer := json.loads(stream.readline())):
            raise ValueError(answer["error"])
        allowance.spend(answer["size"])
    names, columns = [], []
    for column in answer["columns"]:
        cells = np.lib.format.read_array(stream, allow_pickle=False)
        if column["texts"] is not None:
            cells = np.array([*column["texts"], None], object)[cells]
        else:
            cells = _as_times(cells, column["format"])
        names.append(as_text(column["name"]))
        columns.append(attach_labels(pandas.Series(cells), dict(column["labels"])))
    return FileTable(
        names, columns, np.arange(answer["rows"]) + 1, "row"
    )  # as those programs count
