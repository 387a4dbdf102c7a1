"""The readers behind `tbfa_jax.io`. Start with `tables`, which finds the table in a file.

- `numbers`: numbers and missing values as people write them.
- `notes`: the lines under a table that are no data.
- `layouts`: from a table to a labelled array, with `keys` and `dates` for its axes and `values`
  for its cells. `proposal` guesses a layout.
- `sources`, `packed`: which reader a source needs; what a compressed file holds, and size limits.
- `text`: from bytes to lines and fields.
- `frames`, `workbooks`, `stored_tables`, `r_files`, `value_labels`: other programs' tables.
  `readstat_child` reads Stata's and SPSS's in a process of its own.
- `arrays`, `french`: files of arrays, and those of Kenneth French's library.
"""
