"""`ExtendedFit`, the result of `fit_extended`."""

from typing import NamedTuple

from jax import Array

from tbfa_jax.model.extended import ExtendedParams
from tbfa_jax.pickling import stored
from tbfa_jax.runtime.trees import exportable
from tbfa_jax.solver.result import Status, log_size, penalised


@stored
@exportable
class ExtendedFit(NamedTuple):
    """A fit with cell scales and joint factors. Fields that a `Fit` has mean the same here.

    Attributes:
        params: The estimates. With covariates, their mean is the intercept.
        n_iter: The steps from the best start. Those of the separable fit before it do not count.
        n_parameters: The number that are identified, with ν and any coefficients.
        scales_at_floor: A mask of the cells that the joint factors explain whole, (d_1, …, d_M).
        coefficients: Those of any covariates, (c, d_1, …, d_M), or None.

    Example:
        >>> extended = tbfa.fit_extended(x, (2, 1), 1)
        >>> int(extended.n_parameters), bool(extended.bic > result.bic)
        (107, True)
    """

    params: ExtendedParams
    log_likelihood: Array
    status: Array
    n_iter: Array
    trace: Array
    n_obs: Array
    n_parameters: Array
    at_floor: tuple[Array, ...]
    scales_at_floor: Array
    nu_at_bound: Array
    nu_estimated: Array
    coefficients: Array | None

    @property
    def bic(self) -> Array:
        """−2 log_likelihood + n_parameters · ln n_obs."""
        return penalised(self.log_likelihood, self.n_parameters, log_size(self.n_obs))

    @property
    def aic(self) -> Array:
        """−2 log_likelihood + 2 n_parameters."""
        return penalised(self.log_likelihood, self.n_parameters, 2)

    @property
    def converged(self) -> Array:
        """Whether the status is `CONVERGED`."""
        return self.status == int(Status.CONVERGED)
