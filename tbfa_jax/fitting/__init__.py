"""The estimators that users call. Each checks its input on the host, and hands it to the solver.

Start with `fit.py`. The other estimators have the same three stages: `make_problem` checks the
arguments, a compiled program fits, and `report_status` turns a bad status into an error or warning.

One fit:
- `fit`: the main entry, and `report_status`.
- `options`: `make_problem`, which turns a user's arguments into a `Plan` and a `Problem`.
- `data_checks`: what in the values prevents a fit, or explains why one went wrong.
- `padding`: rounds N and the ranks up, so that similar fits share a compiled program.
- `regression`: `fit_regression`, with covariates in the mean.
- `single_steps`: `initialize`, and the paper's algorithms one iteration at a time.
- `gradient`: `fit_gradient`, a fit by an optax optimiser. `optimizers` traces the user's optimiser.

The choice of ranks:
- `selection`: `select` and its result. `rank_search` fits the candidates.
- `traced_selection`: `select_ranks`, the same choice as one program that can be traced.
- `folds`: the folds of cross-validation, and the likelihood of what they hold out.

What analyses, bootstraps and studies use:
- `estimator`, `outcome`: the common form of every estimator, and of its answer.
- `maximum_likelihood`: the default estimator, with a search for a better maximum.
- `whole_data`: runs an estimator on a `Dataset`, with its ranks given or chosen.

Other estimators and models:
- `robust/`: fits that set aside bad observations or bad cells.
- `mixtures/`: mixtures of the model.
- `joint/`: cell scales and joint factors, which go beyond a separable scatter.
"""
