"""Many fits at once. Start with `monte_carlo`, which also holds the bootstrap.

- `study`: the replicates' results, and their summary.
- `runner`, `checkpoint`, `sharding`: batches, the file that keeps them, and several devices.
- `contamination`: the paper's outliers.
"""
