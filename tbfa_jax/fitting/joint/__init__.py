"""Cell scales and joint factors. Start with `fit`.

The scatter is T + GG', where T = D(Σ_1 ⊗ … ⊗ Σ_M)D. An iteration reads the data once, for a root Y
of their weighted second moment. The rest works on Y alone.

- `units`: the cells' deviations, in which the start is made.
- `moment`: the E-step, the mean, and Y.
- `steps`: the modes and the scales by EM over the joint factors, and then G by its eigenvectors.
- `coordinates`: the vector in which steps are extrapolated.
- `result`: what it returns.
- `uncertainty`: the errors that an analysis reports.
- `choice`: the number of joint factors.
- `program`: the starts, the extrapolation and the loop.
- `shrink`: a fitted scatter mixed with the sample's, for prediction.
- `refit`: the same model on other folds.
"""
