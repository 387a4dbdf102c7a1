"""Tests of the model's assumptions, from one fit. Start with `goodness`.

- `goodness`: the public `goodness_of_fit`, which gathers the tests, and its result.
- `scatter`: the tests of each mode's factor model, and of the Kronecker product.
- `distances`: the tests of the tails, and of independence.
- `gap`: the cells' fitted correlations against the observed ones.
"""
