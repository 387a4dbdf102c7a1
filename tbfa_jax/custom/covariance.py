"""The covariance of a user's θ, or of any function of it by the delta method.

What a few clusters, or a few observations, hold of a model's information.

With inputs, a parameter may rest on a small part of the sample. The scores of that part are then
too small at the estimates. With I_g the information of cluster g, its leverage is I_g I⁻¹.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.custom.examination import Examination, examine
from tbfa_jax.custom.likelihood.change import information_of_change
from tbfa_jax.custom.likelihood.choice import likelihood_of
from tbfa_jax.custom.likelihood.expansion import Expansion, Objective
from tbfa_jax.custom.likelihood.first_stage import off_zero
from tbfa_jax.inference.dependence import Dependence, meat
from tbfa_jax.model.laws import Family, Observed
from tbfa_jax.numerics.backends import HOST, TRACED, Backend, Tensor
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.closures import Closure
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import lane_by_lane
from tbfa_jax.runtime.trees import PyTree, take

_TERMS = 40  # of the binomial series, which leave 1e-8 at a leverage of 2/3
# Two equal clusters each hold half of a variance. One that holds more than this stands alone.
_MOST_SHARE = 0.6


@compiled()
def corrected_sums(
    law: Family, theta: Array, sample: Observed, clusters: Array, sums: Array, root: Array
) -> Array:
    """Return Bell and McCaffrey's (1 − I_g I⁻¹)^-½ s_g, for sums (D, G) and I⁻¹ = root root'."""
    assert sample.inputs is not None
    values, places = sample.inputs.values, sample.inputs.places
    values = values if places is None else take(values, places)

    def of_one(direction: Array, inputs: PyTree) -> Array:
        params, change = jax.jvp(lambda theta: law.build(theta, inputs), (theta,), (direction,))
        return information_of_change(params, change)

    times_information = jax.grad(
        lambda each: sample.weights @ jax.vmap(of_one)(each.T[clusters], values) / 2
    )

    def add(last: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        term = times_information(root @ (root.T @ last[1])) * (1 - 1 / (2 * k))
        return (last[0] + term, term), None

    return loops.scan(add, (sums, sums), jnp.arange(1, _TERMS, dtype=sums.dtype))[0][0]


def rests_on_one(here: Expansion, dependence: Dependence, influence: Tensor) -> Tensor:
    """Mark those of K estimates that owe most of their variance to one cluster or observation.

    Column k of `influence`, (D, K), is I⁻¹ times the gradient of estimate k.
    """
    backend, size = here.backend, len(influence)
    counts = backend.xp.maximum(backend.xp.asarray(dependence.counts), 1)

    def is_alone(rows: Tensor) -> Tensor:
        parts = here.information_of_each(rows.T)
        if dependence.clusters is None:  # a row that counts twice is two observations
            largest = (parts / counts[None]).max(1)
        else:
            largest = backend.sum_by(dependence.clusters, parts).max(1)
        return largest > _MOST_SHARE * parts.sum(1)

    # Blocks of D directions take no more memory than the Jacobian does.
    return backend.in_blocks_of(size, is_alone, influence.T)


MOST_GAIN = 0.5  # Newton's step gains this from one standard error away
_INVOLVED = 1 / 2  # a power of ε: the share of a gradient's square along what is not identified
_ROUNDINGS = 10  # of its value: a constant, like a correlation of 1, has a gradient of that size


class Request(NamedTuple):
    """What errors are asked for. It is a pytree."""

    objective: Objective
    theta: Tensor
    free: Tensor  # a mask of the entries that were estimated
    dependence: Dependence
    of: Closure | None = None  # the function of θ, to a vector of K
    simulated: Observed | None = None  # draws, for the expected information of a `Density`


class Spread(NamedTuple):
    """The covariance root root' of K functions of θ, and masks of those that have none."""

    values: Tensor  # (K,)
    root: Tensor  # (K, r)
    unidentified: Tensor
    at_boundary: Tensor
    alone: Tensor  # it rests on one cluster, or on one observation
    indefinite: Tensor  # the curvature is not that of a maximum
    imprecise: Tensor  # the float type does not resolve the model
    gain: Tensor  # what the log-likelihood could still gain
    trace: Tensor  # Takeuchi's tr H⁻¹B, which is the number of parameters if the model holds

    def _withheld(self) -> Tensor:
        of_all = self.indefinite | self.imprecise | (self.gain > MOST_GAIN)
        return self.unidentified | self.at_boundary | self.alone | of_all

    def errors(self) -> Tensor:
        xp, variances = self.root.__array_namespace__(), (self.root**2).sum(1)
        # A plain root would give every gradient NaN where a variance is zero.
        errors = xp.where(variances == 0, 0, xp.sqrt(xp.where(variances == 0, 1, variances)))
        return xp.where(self._withheld(), np.nan, errors)

    def matrix(self) -> Tensor:
        xp, lost = self.root.__array_namespace__(), self._withheld()
        with jax.default_matmul_precision("highest"):
            return xp.where(lost[:, None] | lost[None], np.nan, self.root @ self.root.T)


@compiled(once=True)
def _with_jacobian(function: Closure, theta: Array) -> tuple[Array, Array]:
    return function(theta), jax.jacfwd(function)(off_zero(theta))


@compiled(once=True)
def meat_root(scores: Tensor, tau: Tensor, dependence: Dependence) -> Array:
    """Return a root of the covariance of the summed scores, (D, N), by how they were sampled."""
    intercept = jax.numpy.ones_like(tau)[:, None]
    return meat(scores, intercept, tau, dependence, np.ones(len(scores), bool)).root


def _scores_root(request: Request, here: Expansion, expected: Tensor) -> Tensor:
    """Return a root of the covariance of the summed scores. `expected` is one of I⁻¹."""
    (law, sample, penalty), dependence = request.objective, request.dependence
    backend, xp = here.backend, here.backend.xp
    weights = xp.asarray(sample.weights)
    scores, tau = xp.where(weights[None] > 0, here.scores(), 0), xp.where(weights > 0, here.tau, 1)
    if penalty is not None:  # the scores then add up to its gradient, and not to zero
        scores = scores - (scores @ weights)[:, None] / weights.sum()
    has_inputs = isinstance(law, Family) and sample.inputs is not None and law.recursion is None
    if has_inputs and dependence.clusters is not None:
        assert isinstance(law, Family)
        sums = backend.sum_by(dependence.clusters, scores * weights[None])
        return backend.receive(
            corrected_sums(law, here.theta, sample, dependence.clusters, sums, expected)
        )
    return backend.receive(meat_root(scores, tau, dependence))


def _unidentified(
    found: Examination, values: Tensor, gradients: Tensor, backend: Backend
) -> Tensor:
    """Mark the functions that change where the law does not."""
    eps = float(backend.xp.finfo(values.dtype).eps)
    along = ((gradients @ found.unidentified) * gradients).sum(1)
    whole = ((gradients * found.scale[None]) ** 2).sum(1)
    return along > eps**_INVOLVED * whole + (_ROUNDINGS * eps * values) ** 2


def _spread(kind: str, backend: Backend, request: Request) -> Spread:
    objective, theta, free, dependence, of, simulated = request
    xp, (law, sample, _) = backend.xp, objective
    likelihood = likelihood_of(objective, theta, backend)
    here = likelihood.expand(theta)
    if backend is HOST:
        found = examine(likelihood, here, free, kind != "expected" or likelihood.hessian_is_cheap)
        curvature = found.curvature
    else:  # derivatives of the errors pass through the curvature, and not the choice of a basis
        fixed, at = jax.lax.stop_gradient((objective, theta))
        held = likelihood_of(fixed, at, backend)
        found = examine(held, held.expand(at), free, kind != "expected")
        curvature = here.curvature(found.regular.basis) + found.regular.padding
    basis, padding = found.regular
    if kind == "expected":
        typical = here
        if simulated is not None:
            typical = likelihood_of(objective._replace(sample=simulated), theta, backend).expand(
                theta
            )
        curvature = typical.information_of_seen(basis) + padding
    root = basis @ backend.inverse_root(curvature).T
    values, gradients = (
        (theta, here.identity()) if of is None else backend.receive(_with_jacobian(of, theta))
    )
    by_curvature = of_functions = gradients @ root
    trace, alone = found.n_parameters.astype(theta.dtype), xp.zeros(len(values), bool)
    if kind == "sandwich":
        # The information is the identity in the basis, so the basis is a root of its inverse.
        white = root.T @ _scores_root(request, here, basis)
        of_functions = by_curvature @ white
        trace += (white**2).sum() - (len(theta) - padding.diagonal().sum())
        if isinstance(law, Family) and sample.inputs is not None:
            alone = rests_on_one(here, dependence, basis @ (gradients @ basis).T)
        elif not isinstance(law, Family):
            single = ((here.scores() != 0) & (xp.asarray(sample.weights) > 0)[None]).sum(1) == 1
            alone = ((gradients != 0) & (single & (xp.max(dependence.counts) <= 1))[None]).any(1)
    # A function is on a boundary if that would give it most of its variance.
    at_boundary = ((gradients @ found.boundary) * gradients).sum(1) > (by_curvature**2).sum(1)
    return Spread(
        values=values,
        root=of_functions,
        unidentified=_unidentified(found, values, gradients, backend) & ~at_boundary,
        at_boundary=at_boundary,
        alone=alone & ~at_boundary,
        indefinite=~xp.isfinite(root).all(),
        imprecise=found.imprecise,
        gain=found.gain - found.rounding,
        trace=trace,
    )


@compiled("kind")
def _traced_spread(kind: str, request: Request) -> Spread:
    return lane_by_lane(functools.partial(_spread, kind, TRACED))(request)


def model_covariance(kind: str, request: Request, backend: Backend) -> Spread:
    """Return the "expected", "observed" or "sandwich" covariance, with the reasons for any NaN."""
    if backend is TRACED:
        return _traced_spread(kind, request)
    with np.errstate(all="ignore"):  # as in JAX, a NaN is a value like any other
        return _spread(kind, HOST, request)
