"""Mixtures of the model, for clustering.

- `fit_mixture`: `fit_mixture` and `select_mixture`, which check the arguments. Start here.
- `em`: the compiled EM algorithm, run from each of several starts.
- `partition`: those starts, from the user's labels or from k-means.
- `mixture_result`: `MixtureFit` and `MixtureStarts`, and statistics of the groups for summaries.
"""
