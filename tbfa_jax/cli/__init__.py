"""The `tbfa` command. Start with `main`, which parses the arguments; `commands` does the work."""
