"""What can be said of estimates. Start with `errors`.

- `traces`, `information`, `derivatives`: the expected information, the score and the Hessian.
- `check`: the check of an information matrix by autodiff.
- `covariance`, `errors`: the estimates' covariance, and standard errors and intervals from it.
- `goodness`, with `scatter_tests` and `distance_tests`: the tests of fit.
- `criteria`, `rotation`: the search for a simple structure, and the rotated factors.
"""
