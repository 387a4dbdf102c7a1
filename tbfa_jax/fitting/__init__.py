"""The estimators that users call. Each checks its input on the host, and hands it to the solver.

Start with `fit`. `options` makes a `Plan` and a `Problem` of its arguments, for all of them.

- `estimator`, `outcome`: the one form of an estimator and of its answer, which the layers above
  use. `whole_data` runs one on a `Dataset`.
- `maximum_likelihood`, `trimming/`, `cellwise`: the three that are registered there.
- `median_regression`: what the two robust ones take off the data before they start.
- `data_checks`, `padding`: what `options` looks for in the values, and how `fit` rounds N up.
- `single_steps`: `initialize` and the paper's algorithms, one iteration at a time.
- `selection`, `rank_search`: the choice of ranks, and the fits of its candidates.
- `traced_selection`: the same choice as one program. `watching`: the statuses within a function.
- `folds`: the folds of cross-validation, and the likelihood of what they hold out.
- `regression`: covariates in the mean. `null_fit` leaves one out, for its joint test.
- `gradient`: a fit by an optax optimiser. `optimizers` traces the user's own.
- `models/`: `Model`, for a model of the user's own.
- `structures/`: such a model from labels, for `confirm`.
- `extension/`: cell scales and joint factors.
- `mixtures/`: mixtures of the model.
- `maxima`, `identification`, `diagnosis`: rival maxima, and what in the data hinders a fit.
"""
