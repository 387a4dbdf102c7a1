"""Turn files, data frames and xarrays into labelled arrays. Tables need the `io` extra.

`reader` holds `read`, which takes three steps. A "key" is a column that labels an axis, such as the
year or the country.

1. Open the source, which gives lines of text, a `Table` or an array.

- `sources`: the choice of a reader, and the files of a folder.
- `packed`: compressed files, limits on size, and errors for damaged files.
- `text`, `workbooks`: the lines and fields of a text file or a sheet.
- `frames`, `stored_tables`, `r_files`: data frames, and the files of Parquet, Stata, SPSS and R.
  `readstat_child` reads Stata's and SPSS's in a separate process, and `value_labels` keeps the
  labels of their codes.
- `arrays`, `matlab`, `french`: the files of NumPy, NetCDF, MATLAB and Kenneth French's library.

2. Find the table among the lines.

- `tables`: the `Table`, and where it starts and ends.
- `headers`: which lines are a header, a description of the columns, or notes.

3. Lay the table out as an array.

- `layouts`: the long, panel and wide forms.
- `keys`, `dates`: the axes, and the order of their labels.
- `values`, `numbers`: the cells, and the ways in which people write numbers.
- `folding`: modes from a wide table's columns, and a guess of the layout for error messages.
"""

from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.io.french import read_french
from tbfa_jax.io.reader import read

__all__ = ["LabelledArray", "read", "read_french"]
