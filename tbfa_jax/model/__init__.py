"""The distribution. Start with `params`, then `density`.

- `coordinates`: the parameters as one vector, or unconstrained.
- `missing`: holes, and their distribution given the observed cells.
- `observations`, `outliers`: weights, scores, imputation and p-values of each observation.
- `covariates`: their part of the mean, and the check that it is identified.
- `slices`: as `missing`, for whole missing rows, which cost much less.
- `gradient`: the log-likelihood's gradient in one pass.
- `cells`: which cells the others contradict.
- `sampling`: draws.
- `inputs`: the checks of what users pass. `arrays` and `frames` convert it, and `codes` looks for
  numbers that are no measurements.
- `messages`: warnings, and labels in them.
"""
