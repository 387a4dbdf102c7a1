"""Many fits at once. Start with `monte_carlo`, then `experiments/`.

- `bootstrap`, `resampling`: the bootstrap of parameters, and that of rotated loadings.
- `study`, `anchors`: the replicates' results and their summary, and the form that they are in.
- `measures`: bias, coverage and the like, with their Monte Carlo errors.
- `calibration`, `comparison`: p-values by simulation, and the likelihood-ratio test.
- `checked_errors`, `steering`: the refits by which an analysis checks its errors and its outliers.
- `contamination`: the paper's outliers.
"""
