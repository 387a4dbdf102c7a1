"""Covariates in the mean: a least-squares step before any method's own (eq. 2.6)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tbfa_jax.data.design import collinearity_limit
from tbfa_jax.model.density import less_covariates
from tbfa_jax.model.params import Params
from tbfa_jax.numerics.factorisations import inverse_root
from tbfa_jax.solver.e_step import State, Step, completed, latent_weights
from tbfa_jax.solver.problem import Controls, Data


class Regressors(NamedTuple):
    """Covariates made orthonormal and centred, so that their units and offsets cost no digits.

    Inside the solver, the mean and the coefficients belong to these.
    """

    z: Array  # (N, k)
    centre: Array  # of the user's covariates, (k,)
    whitening: Array  # z is (the user's − centre) whitening', (k, k)
    colouring: Array  # its inverse
    valid: Array  # whether the covariates are finite and not collinear

    def inward(self, params: Params, coefficients: Array) -> tuple[Params, Array]:
        mean = params.mean + jnp.tensordot(self.centre, coefficients, 1)
        return params._replace(mean=mean), jnp.tensordot(self.colouring.T, coefficients, 1)

    def outward(self, params: Params, coefficients: Array) -> tuple[Params, Array]:
        coefficients = jnp.tensordot(self.whitening.T, coefficients, 1)
        mean = params.mean - jnp.tensordot(self.centre, coefficients, 1)
        return params._replace(mean=mean), coefficients

    def residual_data(self, data: Data, coefficients: Array | None) -> Data:
        """From the data as they were given."""
        assert coefficients is not None
        x = None if data.x is None else less_covariates(data.x, self.z, coefficients)
        return data._replace(blocks=data.blocks.less(self.z, coefficients), x=x)


def _centred(z: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The weighted mean, z less that, and the weighted covariance."""
    weights = weights / weights.sum()
    near = z[jnp.argmax(weights)]  # so that a constant column becomes exactly zero
    shift = weights @ (z - near[None])
    centred = z - near[None] - shift[None]
    return near + shift, centred, (centred.T * weights[None]) @ centred


def make_regressors(covariates: Array, weights: Array) -> Regressors:
    centre, centred, covariance = _centred(covariates, weights)
    whitening = inverse_root(covariance)
    unexplained = 1 / (jnp.diagonal(whitening) ** 2 * jnp.diagonal(covariance))
    valid = (unexplained >= collinearity_limit(covariates.dtype)).all()
    return Regressors(centred @ whitening.T, centre, whitening, covariance @ whitening.T, valid)


def with_regression(step: Step, regressors: Regressors) -> Step:
    """The step that moves the coefficients, and then takes `step` from the same E-step."""

    def both(state: State, data: Data, controls: Controls, last_length: Array) -> State:
        expectation, mean, coefficients = state.expectation, state.params.mean, state.coefficients
        assert coefficients is not None
        weights = data.weights * latent_weights(state.params, expectation)
        _, centred, covariance = _centred(regressors.z, weights)
        root = inverse_root(covariance)
        projection = root.T @ root @ (centred.T * (weights / weights.sum())[None])
        filled = completed(regressors.residual_data(data, coefficients), expectation)
        change = filled.projected(projection, mean)
        if data.holes:
            moved = filled.less(regressors.z, change)
            state = state._replace(expectation=expectation._replace(filled=moved))
        coefficients += change
        after = step(state, regressors.residual_data(data, coefficients), controls, last_length)
        return after._replace(coefficients=coefficients)

    return both
