"""Calls whose results remember what they were made from. Start with `analyze`.

- `result`: `Analysis`. It adds no mathematics: it aligns data, and calls the pure functions.
- `likelihood_tests`: simulated p-values, and the comparison of two analyses.
- `export`: an analysis as files.
- `confirm`, `confirmation`: a stated structure and the invariance of groups, and their results.
- `experiment`: a design crossed with methods, and its result.
- `storage`: `save` and `load`.
"""
