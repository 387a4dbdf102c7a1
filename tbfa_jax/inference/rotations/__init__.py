"""Rotated loadings. Start with `rotate`.

- `simplicity`: the criteria of a simple structure, and the search for their minimum.
- `errors`: the delta method through that minimum.
"""
