"""The estimators that users call. Each checks its input on the host, and hands it to the solver.

Start with `fit`. `options` makes a `Plan` and a `Problem` of its arguments, for all of them.

- `data_checks`, `padding`: what `options` looks for in the values, and how `fit` rounds N up.
- `result`: only the released home of `Fit` and `Status`, which pickles name.
- `single_steps`: `initialize` and the paper's algorithms, one iteration at a time.
- `selection`, `rank_search`: the choice of ranks, and the fits of its candidates.
- `regression`: covariates in the mean.
- `gradient`: a fit by an optax optimiser.
- `trimmed`, `trimming/`: a fit to the clean majority, and its rules.
- `mixture`, `mixture_em`, `mixture_result`, `partition`: mixtures: program, result and starts.
- `maxima`, `identification`, `diagnosis`: rival maxima, and what in the data hinders a fit.
- `cellwise`: a fit without the bad cells.
"""
