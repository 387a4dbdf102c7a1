"""The module that `Fit` and `Status` were released in. Pickles name it."""

from tbfa_jax.solver.result import Fit, Status

__all__ = ["Fit", "Status"]
