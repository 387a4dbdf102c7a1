"""What every method's step takes and gives."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from tbfa_jax.estimation.data import Data, Expectation
from tbfa_jax.model.params import Params


class Controls(NamedTuple):
    """The traced options of a fit. A change in them compiles nothing."""

    nu: Array  # the fixed value, or the start
    free_nu: Array
    floor: Array  # the least ψ_i/Σ_ii
    tol: Array
    factors: tuple[Array, ...]  # per mode, which columns of the loadings are in use


class Findings(NamedTuple):
    """What the default method has learnt of one mode's scatter."""

    shares: Array  # 1 − R² of each variable on all the others, (d,)
    rivals: Array  # whether other maxima may compete


class Iterate(NamedTuple):
    params: Params
    expectation: Expectation  # at those parameters
    log_densities: Array  # at those parameters, (N,)
    findings: tuple[Findings, ...]
    searched: Array  # whether the method has looked for other maxima


# The last argument is the squared length of the step before, in units of log-likelihood.
Step = Callable[[Iterate, Data, Controls, Array], Iterate]
