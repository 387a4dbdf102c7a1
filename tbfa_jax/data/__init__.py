"""What comes in: arrays, frames, labels and covariates. Start with `inputs`.

The data have shape (N, d_1, …, d_M): N observations, each an array with M axes, called modes. A
"key" is the label of an observation, and an "id" is a key that the user gave.

- `inputs`: the checks of the arrays, weights and options that users pass.
- `arrays`, `frames`: the conversion of any container to NumPy, and how a data frame is recognised.
- `codes`: warnings of numbers that are no measurements, such as -999.
- `labelled`: an array with labels, and the alignment of new data with the fitted data.
- `keys`: the spelling of labels, their origin, and how two lists of them are matched.
- `stacking`: one array from a frame or a file for each observation.
- `pairing`: the matching of weights, covariates and clusters to the observations.
- `time_order`: the order of dated observations, which lags need.
- `design`: covariates as columns of numbers, and the check that their coefficients are identified.
- `dataset`: the data together with their covariates, weights and clusters.
- `messages`: how warnings are issued, and how they name a cell or an observation.
"""
