"""A user's model: `Model`, and its fit. Start with `model`, whose class calls the rest.

- `methods`: the work behind each public method. `precision` says where it is done, and in which
  float type.
- `arguments`, `binding`: from pytrees and a user's functions to one vector θ, a law and a sample.
- `search`: Newton's method in a trust region. `terrain` gives it a quadratic model for each step,
  or `matrix_free` does for thousands of entries. `fit` adds the status and the derivative.
- `intervals` with `profile`, `resampling` and `checks`: the other methods' work.
- `messages`: warnings and errors, which name entries by their paths.

The derivatives themselves are in `inference.models`.
"""
