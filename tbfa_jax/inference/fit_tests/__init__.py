"""The tests of fit. Start with `goodness`.

- `scatter`: each mode's factor model, and the Kronecker product.
- `distances`: the tails, and independence.
- `gap`: the cells' fitted correlations against the observed ones.
- `indices`: χ², CFI and the like, for a stated structure.
- `cells`: signs of single bad cells.
"""
