"""What is said about a fit: the tables and notes of a summary. Start with `summary`.

A section is a table under a key, such as "fit" or "mode 0". A note is a paragraph of advice.

- `summary`: puts the sections and the notes together, for an analysis or for a bare fit.
- `sections`: the tables of the fit, the loadings, the tests of fit and the covariates.
- `advice`: the notes on the fit, and on the tests that reject it.
- `error_notes`: the notes on the standard errors.
- `gap`: the cells' fitted correlations against the observed ones.
- `outliers`: unusual observations, and a group of them that steers the fit.
- `cells`: the cells that were flagged as bad, and signs of others.
- `joint`: joint factors and scales.
- `unstructured`: a mode that has correlations and no factors.
- `mixtures`: the summary of a mixture.
- `wording`: the names and sentences that several of these share.
"""
