"""The distribution. Start with `params`, then `density`.

- `coordinates`: the parameters as one vector, or unconstrained.
- `alignment`: their form that is nearest to a target.
- `extended`, `precision`: cell scales and joint factors, and the inverse of either scatter.
- `missing`: holes, and their distribution given the observed cells.
- `observations`, `outliers`: weights, scores, imputation and p-values of each observation.
- `unstructured`: the correlations and scores of a short mode with any scatter.
- `covariates`: their part of the mean.
- `slices`: as `missing`, for whole missing rows, which cost much less.
- `gradient`: the log-likelihood's gradient in one pass.
- `cells`: which cells the others contradict.
- `laws`: a user's own model, as a function of one vector.
- `discrepancies`: how far an estimate lies from the truth.
- `sampling`: draws.
- `checks`: of the parameters that users pass.
"""
