"""Mixtures of the model. Start with `fit`.

- `em`: the compiled program. `partition`: its starts. `result`: what it returns.
- `groups`: statistics of the groups found.
"""
