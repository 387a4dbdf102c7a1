"""Turn files, data frames and xarrays into labelled arrays. Tables need the `io` extra.

Start with `reader`, then `tables`, which finds the table in a file.

- `numbers`: numbers and missing values as people write them.
- `headers`, `notes`: the lines at the top of a table and under it that are no data.
- `layouts`: from a table to a labelled array, with `keys` and `dates` for its axes and `values`
  for its cells. `folding` makes modes of a wide table's columns. `proposal` guesses a layout.
- `sources`, `packed`: the files of a source, and the reader of each; what a compressed file holds,
  and size limits.
- `text`: from bytes to lines and fields.
- `frames`, `workbooks`, `stored_tables`, `r_files`, `value_labels`: other programs' tables.
  `readstat_child` reads Stata's and SPSS's in a process of its own.
- `arrays`, `matlab`, `french`: files of arrays, and those of Kenneth French's library.
"""

from tbfa_jax.data.labelled import LabelledArray
from tbfa_jax.io.french import read_french
from tbfa_jax.io.reader import read

__all__ = ["LabelledArray", "read", "read_french"]
