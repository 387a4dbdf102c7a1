"""Rotated loadings. Start with `rotate`.

- `simplicity`: the criteria of a simple structure, and the search for their minimum.
- `joint`: the same for an extended model, and the parts of its scatter.
- `errors`: the delta method through that minimum.
"""
