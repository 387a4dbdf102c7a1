"""What one iteration hands to the next, in every method."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tbfa_jax.model.params import Params
from tbfa_jax.solver.data import Data
from tbfa_jax.solver.e_step import Expectation, expect_at
from tbfa_jax.solver.mode.restarts import ModeDiagnostics
from tbfa_jax.solver.problem import Controls


class State(NamedTuple):
    params: Params
    expectation: Expectation  # at those parameters
    log_densities: Array  # at those parameters, (N,)
    diagnostics: tuple[ModeDiagnostics, ...]
    restarted: Array  # whether the method has looked for other maxima
    coefficients: Array | None = None  # of the covariates, if there are any


# The last argument is the squared length of the step before (eq. 8.1), and inf for the first.
Step = Callable[[State, Data, Controls, Array], State]


def unknown_diagnostics(params: Params) -> tuple[ModeDiagnostics, ...]:
    return tuple(
        ModeDiagnostics(unexplained=jnp.ones(d, params.nu.dtype), has_rivals=jnp.array(False))
        for d in params.mean.shape
    )


def first_state(params: Params, expectation: Expectation) -> State:
    """A state in which nothing is known yet of the modes' scatters."""
    diagnostics = unknown_diagnostics(params)
    log_densities = expectation.distances.log_density(params.nu)
    return State(params, expectation, log_densities, diagnostics, restarted=jnp.array(False))


def state_at(params: Params, data: Data) -> State:
    return first_state(params, expect_at(params, data))
