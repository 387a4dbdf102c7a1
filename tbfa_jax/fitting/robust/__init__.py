"""Fits that set bad data aside, where heavy tails alone are not enough.

- `trimmed`: `fit_trimmed`, which sets aside whole observations. Start here.
- `cutoffs`: the rules by which it does so, for distant observations and for distant clusters.
- `cellwise`: `fit_cellwise`, which treats bad cells as missing.
- `median_regression`: what both take off the data before they start, if there are covariates.
"""
