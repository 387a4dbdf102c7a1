"""The `tbfa` command. Start with `main`, which parses the `flags`; `commands` does the work.

- `structures`: `tbfa confirm`.
- `cache`: the compiled programs that it keeps on disk.
- `columns`: covariates, weights and clusters from the columns of a table.
- `demo`: the analysis of the serology data, and its verdict.
- `json_output`: what `--json` prints.
"""
