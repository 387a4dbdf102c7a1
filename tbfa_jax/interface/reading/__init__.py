"""The readers behind `tbfa_jax.io`. Start with `tables`, which finds the table in a file.

- `numbers`: numbers and missing values as people write them.
- `layouts`: from a table to a labelled array.
- `sources`, `packed`: which reader a source needs, and what a compressed file holds.
- `frames`, `workbooks`, `stored_tables`, `r_files`, `value_labels`: other programs' tables.
- `arrays`, `french`: files of arrays, and those of Kenneth French's library.
"""
