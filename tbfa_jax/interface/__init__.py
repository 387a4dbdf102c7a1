"""Files, labels and tables for people. Start with `labelled`, then `summary`.

- `reading/`: the readers behind `tbfa_jax.io`.
- `writing/`: results as CSV, a workbook, LaTeX and an HTML report.
- `alignment`, `covariates`: what comes with the data, matched to them by label.
- `fitted`: a fit with its data and options; `estimates`, `sections` and `advice` make its summary.
- `wording`: the sentences that it shares with a mixture's.
- `mixture_summary`, `mixture_plots`: the summary and the plots of a mixture.
- `report`, `console`, `drawing`: tables as text and HTML, and what the plots share.
- `cells`: the table of flagged cells, and the signs of bad ones.
- `storage`: the format of `save` and `load`.
- `extras`: optional packages, which are imported only when used.
"""
