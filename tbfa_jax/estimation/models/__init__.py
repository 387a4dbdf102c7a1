"""A model of the user's own. Start with `model`, whose class checks arguments and calls the rest.

- `arguments`, `binding`: from pytrees and a user's functions to one vector θ, a law and a sample.
- `newton`: the compiled search for the maximum. `fit` adds its status and its derivative.
- `messages`: warnings and errors, which name entries by their paths.
"""
