"""The covariance of a user's θ, or of any function of it by the delta method.

With I the expected information, H minus the Hessian and B the covariance of the summed scores, it
is I⁻¹ ("expected"), H⁻¹ ("observed") or H⁻¹BH⁻¹ ("sandwich"). Each is held as a root R, for RR',
within the directions that `examination` finds regular. Start with `model_covariance`.

With inputs, a parameter may rest on a small part of the sample. The scores of that part are then
too small at the estimates. With I_g the information of cluster g, its *leverage* is I_g I⁻¹. The
sandwich corrects for that, and withholds a standard error that rests on one cluster.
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
from tbfa_jax.custom.likelihood.expansion import LikelihoodExpansion, ModelObjective
from tbfa_jax.custom.likelihood.first_stage import off_zero
from tbfa_jax.inference.dependence import Dependence, sandwich_middle
from tbfa_jax.model.laws import Family, ModelSample
from tbfa_jax.numerics.backends import HOST, TRACED, Backend, Tensor
from tbfa_jax.runtime import loops
from tbfa_jax.runtime.closures import Closure
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import lane_by_lane
from tbfa_jax.runtime.trees import PyTree, take

MOST_GAIN = 0.5  # Newton's step gains this from one standard error away
_INVOLVED = 1 / 2  # a power of ε: the share of a gradient's square along what is not identified
_ROUNDINGS = 10  # of its value: a constant, like a correlation of 1, has a gradient of that size
_TERMS = 40  # of the binomial series, which leave 1e-8 at a leverage of 2/3
# Two equal clusters each hold half of a variance. One that holds more than this stands alone.
_MOST_SHARE = 0.6


class CovarianceRequest(NamedTuple):
    """The estimates whose covariance is asked for, with their model and data. It is a pytree."""

    objective: ModelObjective
    theta: Tensor
    free: Tensor  # a mask of the entries that were estimated
    dependence: Dependence
    of: Closure | None = None  # the function of θ, to a vector of K
    simulated: ModelSample | None = None  # draws, for the expected information of a `Density`


class CovarianceRoot(NamedTuple):
    """The covariance root root' of K functions of θ, and masks of those that have none."""

    values: Tensor  # (K,)
    root: Tensor  # (K, r)
    unidentified: Tensor  # (K,)
    at_boundary: Tensor  # (K,)
    alone: Tensor  # (K,): it rests on one cluster, or on one observation
    indefinite: Tensor  # the curvature is not that of a maximum
    imprecise: Tensor  # the float type does not resolve the model
    gain: Tensor  # what the log-likelihood could still gain
    trace: Tensor  # Takeuchi's tr H⁻¹B, which is the number of parameters if the model holds

    def _withheld(self) -> Tensor:
        """Return a mask, (K,), of the functions that have no standard error."""
        none_has = self.indefinite | self.imprecise | (self.gain > MOST_GAIN)
        return self.unidentified | self.at_boundary | self.alone | none_has

    def errors(self) -> Tensor:
        """Return the standard errors, (K,), with NaN where there is none."""
        xp, variances = self.root.__array_namespace__(), (self.root**2).sum(1)
        # A plain root would give every gradient NaN where a variance is zero.
        errors = xp.where(variances == 0, 0, xp.sqrt(xp.where(variances == 0, 1, variances)))
        return xp.where(self._withheld(), np.nan, errors)

    def matrix(self) -> Tensor:
        """Return the covariance, (K, K), with NaN in the rows and columns that have none."""
        xp, withheld = self.root.__array_namespace__(), self._withheld()
        with jax.default_matmul_precision("highest"):
            return xp.where(withheld[:, None] | withheld[None], np.nan, self.root @ self.root.T)


@compiled(once=True)
def meat_root(scores: Tensor, tau: Tensor, dependence: Dependence) -> Array:
    """Return a root of B, the sandwich's meat, for scores (D, N) and robust weights τ, (N,)."""
    intercept = jnp.ones_like(tau)[:, None]
    return sandwich_middle(scores, intercept, tau, dependence, np.ones(len(scores), bool)).root


@compiled()
def _corrected_sums(
    law: Family, theta: Array, sample: ModelSample, clusters: Array, sums: Array, root: Array
) -> Array:
    """Return Bell and McCaffrey's (1 − I_g I⁻¹)^-½ s_g, for sums (D, G) and I⁻¹ = root root'.

    The power is a binomial series, so it needs only products with each I_g and no such matrix.
    """
    assert sample.inputs is not None
    values, places = sample.inputs.values, sample.inputs.places
    values = values if places is None else take(values, places)

    def information_along(direction: Array, inputs: PyTree) -> Array:
        params, change = jax.jvp(lambda theta: law.build(theta, inputs), (theta,), (direction,))
        return information_of_change(params, change)

    def half_form(directions: Array) -> Array:
        """Return Σ v_g'I_g v_g / 2 for the columns v_g, whose gradient has the columns I_g v_g."""
        return sample.weights @ jax.vmap(information_along)(directions.T[clusters], values) / 2

    times_information = jax.grad(half_form)

    def add_term(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        total, term = state
        term = times_information(root @ (root.T @ term)) * (1 - 1 / (2 * k))
        return (total + term, term), None

    (total, _), _ = loops.scan(add_term, (sums, sums), jnp.arange(1, _TERMS, dtype=sums.dtype))
    return total


def _scores_root(
    request: CovarianceRequest, expansion: LikelihoodExpansion, expected_root: Tensor
) -> Tensor:
    """Return a root of B, the covariance of the summed scores. `expected_root` is one of I⁻¹."""
    law, sample, penalty = request.objective
    backend, xp, clusters = expansion.backend, expansion.backend.xp, request.dependence.clusters
    weights = xp.asarray(sample.weights)
    scores = xp.where(weights[None] > 0, expansion.scores(), 0)
    tau = xp.where(weights > 0, expansion.tau, 1)
    if penalty is not None:  # the scores then add up to its gradient, and not to zero
        scores = scores - (scores @ weights)[:, None] / weights.sum()
    has_inputs = sample.inputs is not None
    if isinstance(law, Family) and law.recursion is None and has_inputs and clusters is not None:
        sums = backend.sum_by(clusters, scores * weights[None])
        root = _corrected_sums(law, expansion.theta, sample, clusters, sums, expected_root)
        return backend.receive(root)
    return backend.receive(meat_root(scores, tau, request.dependence))


def _has_dominant_share(
    expansion: LikelihoodExpansion, dependence: Dependence, influence: Tensor
) -> Tensor:
    """Mark those of K estimates that owe most of their variance to one cluster or observation.

    Column k of `influence`, (D, K), is I⁻¹ times the gradient of estimate k.
    """
    backend, size = expansion.backend, len(influence)
    counts = backend.xp.maximum(backend.xp.asarray(dependence.counts), 1)

    def is_dominated(rows: Tensor) -> Tensor:
        parts = expansion.information_by_observation(rows.T)
        if dependence.clusters is None:  # a row that counts twice is two observations
            largest = (parts / counts[None]).max(1)
        else:
            largest = backend.sum_by(dependence.clusters, parts).max(1)
        return largest > _MOST_SHARE * parts.sum(1)

    # Blocks of D directions take no more memory than the Jacobian does.
    return backend.in_blocks_of(size, is_dominated, influence.T)


def _rests_on_one(
    request: CovarianceRequest, expansion: LikelihoodExpansion, basis: Tensor, gradients: Tensor
) -> Tensor:
    """Mark the functions, with gradients (K, D), whose sandwich would rest on a single score."""
    law, sample, _ = request.objective
    xp, dependence = expansion.backend.xp, request.dependence
    if not isinstance(law, Family):
        # A `Density` has no information but its scores. Find entries that have only one of those.
        has_score = (expansion.scores() != 0) & (xp.asarray(sample.weights) > 0)[None]
        is_single = (has_score.sum(1) == 1) & (xp.max(dependence.counts) <= 1)
        return ((gradients != 0) & is_single[None]).any(1)
    if sample.inputs is None:  # every observation has the same information
        return xp.zeros(len(gradients), bool)
    return _has_dominant_share(expansion, dependence, basis @ (gradients @ basis).T)


def _unidentified(
    findings: Examination, values: Tensor, gradients: Tensor, backend: Backend
) -> Tensor:
    """Mark the functions, with gradients (K, D), that change where the law does not."""
    eps = float(backend.xp.finfo(values.dtype).eps)
    along = ((gradients @ findings.unidentified) * gradients).sum(1)
    whole = ((gradients * findings.scale[None]) ** 2).sum(1)
    return along > eps**_INVOLVED * whole + (_ROUNDINGS * eps * values) ** 2


def _examine_estimates(
    kind: str, request: CovarianceRequest, backend: Backend
) -> tuple[LikelihoodExpansion, Examination, Tensor]:
    """Return the expansion at θ, the findings there, and I or H in the regular directions."""
    objective, theta, free = request.objective, request.theta, request.free
    likelihood = likelihood_of(objective, theta, backend)
    expansion = likelihood.expand(theta)
    if backend is HOST:
        exact = kind != "expected" or likelihood.hessian_is_cheap
        findings = examine(likelihood, expansion, free, exact)
        curvature = findings.curvature
    else:  # a derivative of the result passes through the curvature, and not the choice of a basis
        frozen_objective, frozen_theta = jax.lax.stop_gradient((objective, theta))
        frozen = likelihood_of(frozen_objective, frozen_theta, backend)
        findings = examine(frozen, frozen.expand(frozen_theta), free, kind != "expected")
        curvature = expansion.curvature(findings.regular.basis) + findings.regular.padding
    if kind == "expected":
        typical = expansion
        if request.simulated is not None:
            of_draws = likelihood_of(objective._replace(sample=request.simulated), theta, backend)
            typical = of_draws.expand(theta)
        curvature = typical.information_of_seen(findings.regular.basis) + findings.regular.padding
    return expansion, findings, curvature


@compiled(once=True)
def _with_jacobian(function: Closure, theta: Array) -> tuple[Array, Array]:
    return function(theta), jax.jacfwd(function)(off_zero(theta))


def _spread(kind: str, backend: Backend, request: CovarianceRequest) -> CovarianceRoot:
    xp, theta = backend.xp, request.theta
    expansion, findings, curvature = _examine_estimates(kind, request, backend)
    basis, padding = findings.regular
    bread_root = basis @ backend.inverse_root(curvature).T  # a root of I⁻¹ or H⁻¹, (D, D)
    if request.of is None:
        values, gradients = theta, expansion.identity()
    else:
        values, gradients = backend.receive(_with_jacobian(request.of, theta))
    plain_root = gradients @ bread_root  # the delta method

    root = plain_root
    trace, alone = findings.n_parameters.astype(theta.dtype), xp.zeros(len(values), bool)
    if kind == "sandwich":
        # The information is the identity in the basis, so the basis is a root of its inverse.
        white_meat = bread_root.T @ _scores_root(request, expansion, basis)
        root = plain_root @ white_meat
        # A parameter on a boundary goes on counting as one, and the regular ones by their trace.
        n_regular = len(theta) - padding.diagonal().sum()
        trace += (white_meat**2).sum() - n_regular
        alone = _rests_on_one(request, expansion, basis, gradients)

    # A function is on a boundary if that would give it most of its variance.
    at_boundary = ((gradients @ findings.boundary) * gradients).sum(1) > (plain_root**2).sum(1)
    return CovarianceRoot(
        values=values,
        root=root,
        unidentified=_unidentified(findings, values, gradients, backend) & ~at_boundary,
        at_boundary=at_boundary,
        alone=alone & ~at_boundary,
        indefinite=~xp.isfinite(bread_root).all(),
        imprecise=findings.imprecise,
        gain=findings.gain - findings.rounding,
        trace=trace,
    )


@compiled("kind")
def _traced_spread(kind: str, request: CovarianceRequest) -> CovarianceRoot:
    return lane_by_lane(functools.partial(_spread, kind, TRACED))(request)


def model_covariance(kind: str, request: CovarianceRequest, backend: Backend) -> CovarianceRoot:
    """Return the "expected", "observed" or "sandwich" covariance, with the reasons for any NaN."""
    if backend is TRACED:
        return _traced_spread(kind, request)
    with np.errstate(all="ignore"):  # as in JAX, a NaN is a value like any other
        return _spread(kind, HOST, request)
