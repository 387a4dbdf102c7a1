"""Tables in the files of Parquet, Stata and SPSS. Their size is checked from their headers."""

import os
from typing import IO

from tbfa_jax.interface.extras import require
from tbfa_jax.interface.reading.frames import from_arrow, from_pandas
from tbfa_jax.interface.reading.packed import Allowance, File, readable
from tbfa_jax.interface.reading.tables import Table
from tbfa_jax.interface.reading.value_labels import attach_labels


def read_parquet(file: File, max_cells: int) -> Table:
    arrow, parquet = require("pyarrow", "formats"), require("pyarrow.parquet", "formats")
    content, allowance = arrow.py_buffer(file.read()), Allowance(file.path, max_cells)
    with readable(file.path, "Parquet file"):
        header = parquet.ParquetFile(content)
        leaves = [header.schema.column(k) for k in range(header.metadata.num_columns)]
        for group in map(header.metadata.row_group, range(header.num_row_groups)):
            for k, leaf in enumerate(leaves):
                chunk = group.column(k)
                cells = max(chunk.num_values, group.num_rows)
                allowance.spend(max(chunk.total_uncompressed_size, cells * max(leaf.length, 8)))
        # As dictionaries, so that a long text that is repeated takes its room once.
        texts = [leaf.path for leaf in leaves if leaf.physical_type == "BYTE_ARRAY"]
        own = {field.name for field in header.schema_arrow if arrow.types.is_dictionary(field.type)}
        reader = parquet.ParquetFile(
            content, read_dictionary=texts, page_checksum_verification=True
        )
        return from_arrow(reader.read(use_threads=False), set(texts) - own)


def _check_end(stream: IO[bytes]) -> None:
    """Stata's value labels come last, and the reader does not miss them in a file cut short."""
    if stream.read(11) == b"<stata_dta>":
        stream.seek(max(stream.seek(0, os.SEEK_END) - 64, 0))
        if b"</stata_dta>" not in stream.read():
            raise ValueError("it is cut short.")
    stream.seek(0)


def read_stata_or_spss(file: File, encoding: str | None, max_cells: int) -> Table:
    """The reader turns Stata's .a to .z and SPSS's user-defined missing values into NaN."""
    readstat, allowance = require("pyreadstat", "formats"), Allowance(file.path, max_cells)
    require("pandas", "io")
    stata = file.suffix == ".dta"
    reader = readstat.read_dta if stata else readstat.read_sav
    with file.open() as stream, readable(file.path, "Stata file" if stata else "SPSS file"):
        if stata:
            _check_end(stream)
        _, header = reader(stream, metadataonly=True, encoding=encoding)
        line = max(sum(max(width, 8) for width in header.variable_storage_width.values()), 8)
        declared = max(header.number_rows or 0, 0)  # SPSS allows a file not to say
        allowance.spend(line * declared)
        stream.seek(0)
        most = 0 if declared else allowance.left // line + 1
        frame, header = reader(stream, encoding=encoding, row_limit=most)
        allowance.spend(line * (len(frame) - declared))
        if len(frame) < declared:
            raise ValueError(f"it ends after {len(frame)} of {declared} rows.")
    table, labels = from_pandas(frame), header.variable_value_labels
    columns = [attach_labels(column, labels.get(column.name, {})) for column in table.columns]
    return table._replace(columns=columns, lines=table.lines + 1)  # as those programs count
