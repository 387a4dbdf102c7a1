"""The `tbfa` command. Start with `main`.

- `main`: turns warnings and errors into one line each, and gives the exit code.
- `flags`: the arguments and their help.
- `commands`: the work of `tbfa fit`, `tbfa demo` and `tbfa confirm`.
- `columns`: reads the data, and covariates, weights and clusters from the columns of a table.
- `demo`: three analyses of the serology data, side by side.
- `json_output`: what `--json` prints.
- `cache`: the compiled programs that the command keeps on disk.
"""
