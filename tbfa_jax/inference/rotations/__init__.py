"""Rotated loadings, and their standard errors. Start with `rotate`.

- `rotate`: the public `rotate`, its options, and the order and signs of the factors.
- `simplicity`: the criteria of a simple structure, and the search for their minimum.
- `errors`: standard errors, by the delta method through that minimum.
- `joint`: the rotation of a model with joint factors, and the shares of its scatter.
"""
