"""The `tbfa` command. Start with `main`, which parses the `flags`; `commands` does the work.

- `structures`: `tbfa confirm`.
- `cache`: the compiled programs that it keeps on disk.
- `columns`: covariates, weights and clusters from the columns of a table.
- `demo`: three analyses of the serology data, side by side.
- `json_output`: what `--json` prints.
"""
