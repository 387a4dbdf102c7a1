"""Many fits at once. Start with `monte_carlo`, then `experiments/`.

- `bootstrap`, `resampling`: the bootstrap of parameters, and that of rotated loadings.
- `study`, `anchors`: the replicates' results and their summary, and the form that they are in.
- `measures`: bias, coverage and the like, with their Monte Carlo errors.
- `runner`, `checkpoint`, `sharding`: batches, the file that keeps them, and several devices.
- `calibration`, `comparison`: p-values by simulation, and the likelihood-ratio test.
- `contamination`: the paper's outliers.
"""
