"""What the search and the standard errors ask of a likelihood, however it is computed.

With φ the user's function, J its Jacobian, and g and H the law's gradient and Hessian in φ, minus
the Hessian in θ has two parts: the law's curvature −J'HJ, and the *bend* −∇²[g·φ] that the user's
function adds. Near an ordinary maximum the bend is small beside the information. On the way to a
boundary it is all the curvature that is left.

Every matrix M is asked for in a basis B, (D, K), as B'MB. It is computed from the changes JB, and
never from M itself. So nearly collinear entries, such as an intercept and the slope of a date, lose
only the digits of a root of the information, and not those of its square.
"""

import abc
import functools
from collections.abc import Callable
from typing import NamedTuple

from tbfa_jax.model.laws import Law, ModelSample
from tbfa_jax.numerics.backends import Backend, Tensor

# The *role* of an entry of θ is what it changes: only the mean, a scatter too, or ν too.
MEAN, SCATTER, TAILS = range(3)


class ModelObjective(NamedTuple):
    """What a fit maximises: the log-likelihood of a sample, less any penalty. It is a pytree."""

    law: Law
    sample: ModelSample
    penalty: Callable[[Tensor], Tensor] | None = None  # a pytree too, such as a `Closure`


class LikelihoodExpansion(abc.ABC):
    """A log-likelihood to second order about one θ."""

    backend: Backend
    theta: Tensor
    value: Tensor
    gradient: Tensor  # (D,)
    tau: Tensor  # each observation's robust weight, (N,); ones for a `Density`

    @functools.cached_property
    def raw_bend(self) -> Tensor:
        """The bend in the entries of θ, (D, D).

        It is cached. So ask for it first outside any branch or loop, whose tracers must not leak.
        """
        return self.bend(self.identity())

    @property
    def lacks_information(self) -> Tensor:
        """Whether the curvature stands in for an information that the scores cannot give."""
        return False

    @abc.abstractmethod
    def information(self, basis: Tensor) -> Tensor:
        """Return Fisher's information as if no cell were missing, (K, K)."""

    def information_along(self, columns: Tensor, estimates: Tensor) -> Tensor:
        """Return each column's information, (K,), where `information` gave these estimates.

        They stand, except where a subclass has a more accurate way for what is nearly zero.
        """
        return estimates

    def information_of_seen(self, basis: Tensor) -> Tensor:
        """Return Fisher's information of the cells that are observed, (K, K)."""
        return self.information(basis)

    @abc.abstractmethod
    def information_by_observation(self, basis: Tensor) -> Tensor:
        """Return what each observation adds to the diagonal of `information`, (K, N)."""

    @abc.abstractmethod
    def bend(self, basis: Tensor) -> Tensor:
        """Return −∇²[g·φ], (K, K)."""

    @abc.abstractmethod
    def law_curvature(self, basis: Tensor) -> Tensor:
        """Return minus the Hessian without the bend, (K, K)."""

    @abc.abstractmethod
    def scores(self) -> Tensor:
        """Return each observation's gradient, (D, N), without its weight."""

    def times_law_curvature(self, basis: Tensor, wanted: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the product with `law_curvature`. It will be called only if `wanted`."""
        zeros = self.backend.xp.zeros_like(basis)
        matrix = self.backend.cond(wanted, lambda: self.law_curvature(basis), lambda: zeros)
        return lambda vector: matrix @ vector

    def curvature(self, basis: Tensor) -> Tensor:
        """Return minus the Hessian, (K, K)."""
        return self.law_curvature(basis) + self.bend(basis)

    def identity(self) -> Tensor:
        """Return the identity, (D, D), as the basis whose directions are the entries of θ."""
        return self.backend.xp.eye(len(self.theta), dtype=self.theta.dtype)


class Likelihood(abc.ABC):
    """A log-likelihood as a function of θ."""

    hessian_is_cheap = True  # or else a fit makes do with the information and the bend

    def __init__(self, objective: ModelObjective, backend: Backend) -> None:
        self.objective, self.sample, self.backend = objective, objective.sample, backend

    @abc.abstractmethod
    def value(self, theta: Tensor) -> Tensor:
        """Return the log-likelihood. It is NaN where θ gives no valid law."""

    @abc.abstractmethod
    def expand(self, theta: Tensor) -> LikelihoodExpansion:
        """Return the log-likelihood with its derivatives."""

    def roles(self, theta: Tensor) -> Tensor:
        """Return `MEAN`, `SCATTER` or `TAILS` for each entry of θ."""
        return self.backend.xp.full(len(theta), TAILS, "int32")


def symmetric(matrix: Tensor) -> Tensor:
    """Return the symmetric part of a matrix, which rounding has made slightly asymmetric."""
    return (matrix + matrix.T) / 2
