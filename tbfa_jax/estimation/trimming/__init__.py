"""The rules by which `trimmed` chooses its observations.

- `start`: the first subset, and what keeps tied values from emptying a variable.
- `cutoffs`: which observations are near enough to a fit.
- `clusters`: which of those lie far out together, in one direction.
"""
