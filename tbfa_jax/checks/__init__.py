"""The check of an information matrix by autodiff. Start with `check`.

Nothing here uses the closed forms of `information` or `models/`, which it is there to check.

- `check`: the check of any law, and of the paper's model.
- `exact`, `radial`: the expected Hessian within the family, and its rule for the distance.
- `simulated`: the expected Hessian of any law, with error bars.
- `order`: which coordinate each row of a user's matrix stands for.
- `verdict`, `result`: the comparison block by block, and what is printed.
"""
