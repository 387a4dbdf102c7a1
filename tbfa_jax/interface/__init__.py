"""Files, labels and tables for people. Start with `labelled`, then `summary`.

- `reading/`: the readers behind `tbfa_jax.io`.
- `report`, `console`, `drawing`: tables as text and HTML, and what the plots share.
- `storage`: `save` and `load`.
- `extras`: optional packages, which are imported only when used.
"""
