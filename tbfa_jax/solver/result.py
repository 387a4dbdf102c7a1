"""What a fit returns: a `Fit` with its `Status`, and the criteria by which fits are compared."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.model.params import (
    Params,
    at_floor,
    count_parameters,
    identified,
    isotropy_of,
    nu_at_bound,
)
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.pickling import stored
from tbfa_jax.runtime.trees import exportable
from tbfa_jax.solver.problem import Controls


@stored
class Status(enum.IntEnum):
    """How a fit ended. Results hold the integer, so that it passes through jit and vmap.

    Example:
        >>> tbfa.Status(int(result.status)).name
        'CONVERGED'
    """

    CONVERGED = 0
    MAX_ITER = 1
    DEGENERATE = 2
    INVALID_INPUT = 3
    NUMERICAL_ERROR = 4

    @property
    def advice(self) -> str:
        """What the status means, and what to try."""
        return _ADVICE[self]


_ADVICE = {
    Status.CONVERGED: "The fit reached a maximum. See at_floor and nu_at_bound for boundaries.",
    Status.MAX_ITER: (
        "The fit ran out of iterations. Raise max_iter, continue with init=result.params, "
        "or use method='auto'."
    ),
    Status.DEGENERATE: (
        "The model has no proper maximum on these data. If the mean fell onto one observation, "
        "fix nu above p/(N − 1), or higher if observations repeat or a few weights are large. "
        "If variables are linearly dependent (duplicated, or summing to a constant), drop one; if "
        "they are only nearly so, use float64 or a lower min_uniqueness."
    ),
    Status.INVALID_INPUT: (
        "The input cannot be fitted: a value is infinite or too large, a row or column is "
        "constant, a cell is never observed, an observation has more NaNs than max_missing, or a "
        "weight or option is out of range. Call fit outside jit and vmap for the cause and index."
    ),
    Status.NUMERICAL_ERROR: (
        "A step overflowed or lost the likelihood to rounding; the parameters are the last good "
        "ones. Use float64, rescale the data, or raise min_uniqueness."
    ),
}


def is_sound(status: Tensor) -> Tensor:
    """Return whether a fit ended at a maximum or on its way to one, for each status."""
    return status <= int(Status.MAX_ITER)


@stored
@exportable
class Fit(NamedTuple):
    """A fitted model. Under `vmap`, every field gains a leading axis.

    Attributes:
        params: The estimates, in the form of `identify`.
        log_likelihood: Of those parameters, constants included. NaN for invalid input.
        status: A `Status`, as an integer array.
        n_iter: The number of steps taken.
        trace: The log-likelihood at the start and after each step, (max_iter + 1,). Entries
            after `n_iter` repeat the final value.
        n_obs: The sum of the weights, leaving out empty observations.
        n_parameters: The number of free parameters, with ν if it was estimated.
        at_floor: Per mode, a mask of the uniquenesses that ended at their floor.
        nu_at_bound: Whether ν was estimated and ended at 0.01 or 1e8.
        nu_estimated: Whether ν was estimated.

    Example:
        >>> bool(result.converged), int(result.n_parameters)
        (True, 57)
    """

    params: Params
    log_likelihood: Array
    status: Array
    n_iter: Array
    trace: Array
    n_obs: Array
    n_parameters: Array
    at_floor: tuple[Array, ...]
    nu_at_bound: Array
    nu_estimated: Array

    @property
    def bic(self) -> Array:
        """The Bayesian information criterion, −2 log_likelihood + n_parameters · ln n_obs."""
        return penalised(self.log_likelihood, self.n_parameters, log_size(self.n_obs))

    @property
    def aic(self) -> Array:
        """Akaike's information criterion, −2 log_likelihood + 2 n_parameters."""
        return penalised(self.log_likelihood, self.n_parameters, 2)

    @property
    def converged(self) -> Array:
        """Whether the status is `CONVERGED`."""
        return self.status == int(Status.CONVERGED)


def log_size(n_obs: Tensor) -> Tensor:
    """Return ln N, the price of a parameter in the BIC.

    A NumPy value, as an analysis holds, stays in NumPy: JAX might round it to float32.
    """
    return jnp.log(n_obs) if isinstance(n_obs, Array) else np.log(n_obs)


def penalised(log_likelihood: Array, n_parameters: Array, price: Array | int) -> Array:
    """Return the information criterion −2 log_likelihood + price · n_parameters."""
    return -2 * log_likelihood + price * n_parameters.astype(log_likelihood.dtype)


def best_index(status: Array, score: Array) -> Array:
    """Return the index of the highest score among the sound fits, or among all if none is sound."""
    sound = is_sound(status)
    score = jnp.nan_to_num(score, nan=-jnp.inf)
    eligible = sound | ~sound.any()
    return jnp.argmax(jnp.where(eligible, score, -jnp.inf))


def make_fit(params: Params, controls: Controls, **outcome: Array) -> Fit:
    """Return the `Fit` of these final parameters: identify them, count them and mark their bounds.

    `outcome` holds what only the estimator knows: `log_likelihood`, `status`, `n_iter`, `trace` and
    `n_obs`.
    """
    ranks = [active.sum(dtype=jnp.int32) for active in controls.active]
    count = count_parameters(params.mean.shape, ranks, isotropy_of(params))
    return Fit(
        params=identified(params),
        n_parameters=count + controls.free_nu.astype(jnp.int32),
        at_floor=tuple(at_floor(mode, controls.floor) for mode in params.modes),
        nu_at_bound=controls.free_nu & nu_at_bound(params.nu),
        nu_estimated=controls.free_nu,
        **outcome,
    )
