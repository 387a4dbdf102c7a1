"""The `tbfa` command. Start with `main`, which parses the arguments; `commands` does the work.

- `columns`: covariates, weights and clusters from the columns of a table.
- `demo`: the analysis of the serology data, and its verdict.
- `json_output`: what `--json` prints.
"""
