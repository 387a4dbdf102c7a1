"""`analyze`, its result, and what is said about a fit. Start with `analyze`, and then `base`.

An analysis holds a fit with its data and options. A statistic is a function of an analysis, which
asks the layers below for the mathematics, and whose value the analysis keeps once it is computed.

- `analyze`: checks the arguments, fits, and makes the `Analysis`.
- `base`: the fields of an analysis, simple views of them, and the decorator `computed_once`.
- `analysis`: `Analysis`, which adds the methods for users to those fields.
- `statistics`: the rotation, each observation's measures, and what the standard errors rest on.
- `standard_errors`: which standard errors an analysis has, or why it has none.
- `checked_errors`: checks the sandwich's standard errors by simulation, and mends them.
- `refits`: fits the same model to other weights, for resamples and for `steering`.
- `estimates`: the estimates by label, with standard errors and confidence limits.
- `misfit`: the tests of fit, and the gap between fitted and observed correlations.
- `covariate_tests`: the joint test of each covariate.
- `likelihood_tests`: simulated p-values, and the comparison of two analyses.
- `steering`: finds a group of outliers that steers the fit.
- `scores`: factor scores by label, and the likeness of two analyses' factors.
- `summary/`: the printed tables and notes.
- `export`: the results as unrounded tables and as files.
"""
