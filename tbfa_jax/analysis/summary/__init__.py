"""What is said about a fit. Start with `findings`, which asks the layers below for every statistic.

- `estimates`, `outliers`, `cells`: estimates, unusual observations and bad cells, by label.
- `gap`: the cells' fitted correlations against the observed ones.
- `joint`: the tables and notes of joint factors and scales.
- `scores`, `congruence`: factor scores, and the likeness of two analyses' factors, by label.
- `structures`, `structure_notes`: the tables and notes of a stated structure.
- `unstructured`: the table and the note of a mode that has correlations and no factors.
- `summary`: puts the tables of `sections` and the notes of `advice` and `error_notes` together.
- `mixtures`: the summary of a mixture. `wording` has the sentences that the two share.
- `experiments`: the tables of an experiment.
- `frames`: every result as an unrounded table.
"""
