"""The covariance of a user's θ, or of any function of it by the delta method."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.inference.dependence import Dependence, meat
from tbfa_jax.inference.models.identification import (
    at_boundary,
    boundary_pull,
    directions_of,
    identifying,
    root_within,
)
from tbfa_jax.inference.models.information import (
    fisher_matrix,
    information_matrix,
    observed_information,
    scores,
)
from tbfa_jax.inference.models.leverage import corrected_sums, rests_on_one
from tbfa_jax.model.laws import Family, Law, Observed
from tbfa_jax.numerics.special import expected_weight, safe_sqrt
from tbfa_jax.runtime.closures import Closure
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import lane_by_lane


class Spread(NamedTuple):
    """The covariance root root' of K functions of θ, and masks of those that have none."""

    root: Array  # (K, r)
    unidentified: Array
    at_boundary: Array
    alone: Array  # it rests on one cluster, or on one observation
    indefinite: Array  # the curvature is not that of a maximum
    trace: Array  # Takeuchi's tr H⁻¹B, which is the number of parameters if the model holds

    def _withheld(self) -> Array:
        return self.unidentified | self.at_boundary | self.alone | self.indefinite

    def errors(self) -> Array:
        return jnp.where(self._withheld(), jnp.nan, safe_sqrt((self.root**2).sum(1)))

    def matrix(self) -> Array:
        lost, matrix = self._withheld(), jnp.matmul(self.root, self.root.T, precision="highest")
        return jnp.where(lost[:, None] | lost[None], jnp.nan, matrix)


def _meat_root(law: Law, theta: Array, sample: Observed, dependence: Dependence) -> Array:
    tau, own = jnp.ones_like(sample.weights), scores(law, theta, sample)
    if isinstance(law, Family):
        (delta, _, size), nu = law.distances(theta, sample)
        tau = jnp.where(sample.weights > 0, expected_weight(delta, 1 / nu, size), 1)
    return meat(own, jnp.ones_like(tau)[:, None], tau, dependence, np.ones(len(theta), bool)).root


def _spread(
    kind: str,
    law: Law,
    theta: Array,
    sample: Observed,
    simulated: Observed | None,
    dependence: Dependence,
    of: Closure | None,
) -> Spread:
    typical = sample if kind == "expected" else identifying(law, sample)
    information = information_matrix(law, theta, typical if simulated is None else simulated)
    if kind == "expected":
        gradient, curvature = jax.grad(law.log_likelihood)(theta, sample), information
    else:
        gradient, curvature = observed_information(law, theta, sample)
    pull = boundary_pull(law, theta, sample, gradient)
    held = at_boundary(pull, jnp.diagonal(information), gradient)  # these count as constants
    directions = directions_of(jnp.where(held[:, None] | held[None], 0, information))
    root = root_within(directions, curvature)
    values, gradients = theta, jnp.eye(len(theta), dtype=theta.dtype)
    if of is not None:
        values, gradients = of(theta), jax.jacfwd(of)(theta)
    free = jnp.where(held[None], 0, gradients)
    own, alone = free @ root, jnp.zeros(len(values), bool)
    trace = directions.identified.sum().astype(theta.dtype)
    if kind == "sandwich":
        if isinstance(law, Family) and sample.inputs is not None:
            complete = (
                fisher_matrix(law, theta, sample.weights, (), sample.inputs)
                if typical.holes
                else information
            )
            expected = root_within(directions, complete)
            alone = rests_on_one(law, theta, sample, dependence, free @ expected @ expected.T)
        if (
            isinstance(law, Family)
            and sample.inputs is not None
            and dependence.clusters is not None
        ):
            weighted = scores(law, theta, sample) * sample.weights[None]
            sums = jnp.zeros_like(weighted).at[:, dependence.clusters].add(weighted)
            middle = corrected_sums(law, theta, sample, dependence.clusters, sums, expected)
        else:
            middle = _meat_root(law, theta, sample, dependence)
        white = root.T @ middle
        own, trace = own @ white, (white**2).sum()
    return Spread(
        root=own,
        unidentified=directions.involve(values, free),
        at_boundary=gradients.any(1) & ~free.any(1),
        alone=alone,
        indefinite=jnp.broadcast_to(~jnp.isfinite(root).all(), alone.shape),
        trace=trace + held.sum().astype(theta.dtype),
    )


@compiled("kind", "whole")
def model_covariance(
    kind: str,
    whole: bool,
    law: Law,
    theta: Array,
    sample: Observed,
    simulated: Observed | None,
    dependence: Dependence,
    of: Closure | None,
) -> tuple[Array, Spread]:
    """The `whole` matrix or the errors, and the reasons for NaN.

    A law outside the family takes its expected information from the `simulated` sample.
    """
    spread = lane_by_lane(functools.partial(_spread, kind))(
        law, theta, sample, simulated, dependence, of
    )
    return spread.matrix() if whole else spread.errors(), spread._replace(root=spread.root[:, :0])
