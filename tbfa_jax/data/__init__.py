"""What comes in: arrays, frames, labels and covariates. Start with `inputs`.

- `inputs`: the checks of what users pass. `arrays` and `frames` convert it, and `codes` looks for
  numbers that are no measurements.
- `labelled`, `alignment`: an array with labels, and the matching of other things to those.
- `design`, `covariates`: covariates as columns of numbers, and the check that they are identified.
- `dataset`: the data with their covariates, weights and clusters.
- `messages`: warnings, and labels in them.
"""
