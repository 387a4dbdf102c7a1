"""The trimmed fit. Start with `fit`; the others hold the rules by which it chooses observations.

- `start`: the first subset, and what keeps tied values from emptying a variable.
- `cutoffs`: which observations are near enough to a fit.
- `clusters`: which of those lie far out together, in one direction.
"""
