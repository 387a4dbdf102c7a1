"""Many fits at once. Start with `monte_carlo`.

- `bootstrap`, `resampling`: the bootstrap of parameters, and that of rotated loadings.
- `study`: the replicates' results, and their summary.
- `runner`, `checkpoint`, `sharding`: batches, the file that keeps them, and several devices.
- `calibration`, `comparison`: p-values by simulation, and the likelihood-ratio test.
- `contamination`: the paper's outliers.
"""
