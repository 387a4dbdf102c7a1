"""Run a function on many independent replicates. Start with `runner`.

- `checkpoint`: the file that keeps finished replicates.
- `agreement`: whether two sets of results are those of one function.
- `sharding`: several devices.
"""
