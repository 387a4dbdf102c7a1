"""One call from labelled data to a result that remembers them. Start with `analyze`.

- `estimators`: how each estimator is run, for the fit and for each resample.
- `result`: `Analysis`. It adds no mathematics: it aligns data, and calls the pure functions.
- `likelihood_tests`: simulated p-values, and the comparison of two analyses.
- `outliers`: the table of unusual observations.
- `export`, `figures`: results as files, and the figures of the report.
- `storage`: `save` and `load`.
"""
