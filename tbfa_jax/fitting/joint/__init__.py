"""The extended model, which adds a scale for each cell and joint factors. See `fit_extended` first.

Its scatter is T + GG', where T = D(Σ_1 ⊗ … ⊗ Σ_M)D. The diagonal D holds the cells' scales, and the
k columns of G are the loadings of the joint factors, which act on all p cells at once. An iteration
reads the data once, for a root Y of their weighted second moment YY'. The rest works on Y alone.

- `fit_extended`: the entry, and the separable fit from which it goes on.
- `extended_result`: `ExtendedFit`, which it returns.
- `program`: the compiled fit, with its starts and its iteration. That uses the next three.
- `moment`: the E-step, the mean, and Y.
- `steps`: the modes and the scales by EM over the joint factors, and then G by eigenvectors.
- `extrapolation`: quasi-Newton steps, which speed up those of EM.
- `choice`: the number of joint factors, and the refits that cross-validation needs.
- `joint_errors`: the standard errors that an analysis reports.
- `shrink`: a fitted scatter mixed with the sample's, for prediction.
"""
