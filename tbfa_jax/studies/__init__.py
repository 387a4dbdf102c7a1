"""Many fits at once. Start with `monte_carlo`, and then `experiments/`.

- `monte_carlo`: simulate, fit and compute standard errors, many times.
- `bootstrap`: the same study, with samples that are drawn from the data.
- `study`: the result of those two, and its summary.
- `experiments/`: any methods on the samples of any design.
- `measures`: bias, coverage and the like, with their Monte Carlo errors, for every summary.
- `resampling`: the bootstrap of rotated loadings, over cases, clusters or blocks.
- `calibration`: p-values by simulation from a fitted model.
- `comparison`: the likelihood-ratio test of nested fits.
- `contamination`: the paper's outliers.

The loop over batches and the checkpoint are in `tbfa_jax.replicates`.
"""
