"""Run a function on many independent replicates. Start with `runner`.

- `runner`: batches of replicates on one device or on a mesh, and the one loop over those batches.
- `checkpoint`: the file that keeps finished replicates, and the test of whether stored results are
  those of the function at hand.
"""
