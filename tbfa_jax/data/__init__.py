"""What comes in: arrays, frames, labels and covariates. Start with `inputs`.

- `inputs`: the checks of what users pass. `arrays` and `frames` convert it, and `codes` looks for
  numbers that are no measurements.
- `labelled`, `keys`: an array with labels; their spelling and origin.
- `alignment`, `stacking`: the variables of new data, and of a frame or file each, matched by label.
- `pairing`: the one rule for whatever comes with each observation. `time_order` serves lags.
- `design`, `covariates`: covariates as columns of numbers, and the check that they are identified.
- `dataset`: the data with their covariates, weights and clusters.
- `messages`: warnings, and labels in them.
"""
