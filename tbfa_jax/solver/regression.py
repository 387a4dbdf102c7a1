"""Covariates in the mean: a step of weighted least squares before each iteration (eq. 2.6).

Observation n has the mean W + Σ_j z_nj B_j, with coefficients B of shape (k, d_1, …, d_M). All
cells have the same covariates, so the scatter drops out of the normal equations.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tbfa_jax.data.design import collinearity_limit
from tbfa_jax.model.density import less_covariates
from tbfa_jax.model.params import Params
from tbfa_jax.numerics.factorisations import inverse_root
from tbfa_jax.solver.e_step import IterationState, Step, completed, latent_weights
from tbfa_jax.solver.problem import ArrangedSample, Controls


class Regressors(NamedTuple):
    """Covariates made orthonormal and centred, so that their units and offsets cost no digits.

    Inside the solver, the mean and the coefficients belong to these.
    """

    z: Array  # the orthonormal covariates, (N, k)
    centre: Array  # of the user's covariates, (k,)
    whitening: Array  # z = (the user's covariates − centre) @ whitening.T, (k, k)
    colouring: Array  # its inverse
    valid: Array  # whether the covariates are finite and not collinear

    def inward(self, params: Params, coefficients: Array) -> tuple[Params, Array]:
        """Convert the mean and the coefficients from the user's covariates to z."""
        mean = params.mean + jnp.tensordot(self.centre, coefficients, 1)
        return params._replace(mean=mean), jnp.tensordot(self.colouring.T, coefficients, 1)

    def outward(self, params: Params, coefficients: Array) -> tuple[Params, Array]:
        """Convert the mean and the coefficients from z back to the user's covariates."""
        coefficients = jnp.tensordot(self.whitening.T, coefficients, 1)
        mean = params.mean - jnp.tensordot(self.centre, coefficients, 1)
        return params._replace(mean=mean), coefficients

    def residual_data(self, data: ArrangedSample, coefficients: Array | None) -> ArrangedSample:
        """Return the original `data`, less the effect of z with these coefficients."""
        assert coefficients is not None
        x = None if data.x is None else less_covariates(data.x, self.z, coefficients)
        return data._replace(blocks=data.blocks.less(self.z, coefficients), x=x)


def _centred(z: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Return the weighted mean of z, (k,), z less that, (N, k), and its covariance, (k, k)."""
    weights = weights / weights.sum()
    near = z[jnp.argmax(weights)]  # so that a constant column becomes exactly zero
    shift = weights @ (z - near[None])
    centred = z - near[None] - shift[None]
    return near + shift, centred, (centred.T * weights[None]) @ centred


def make_regressors(covariates: Array, weights: Array) -> Regressors:
    """Centre the covariates, (N, k), and make them orthonormal under these weights, (N,)."""
    centre, centred, covariance = _centred(covariates, weights)
    whitening = inverse_root(covariance)
    # 1 − R² of each covariate on those before it.
    unexplained = 1 / (jnp.diagonal(whitening) ** 2 * jnp.diagonal(covariance))
    valid = (unexplained >= collinearity_limit(covariates.dtype)).all()
    return Regressors(
        z=centred @ whitening.T,
        centre=centre,
        whitening=whitening,
        colouring=covariance @ whitening.T,
        valid=valid,
    )


def with_regression(step: Step, regressors: Regressors) -> Step:
    """Return a step that updates the coefficients, and then takes `step` from the same E-step."""

    def regress_and_step(
        state: IterationState, data: ArrangedSample, controls: Controls, last_length: Array
    ) -> IterationState:
        expectation, coefficients = state.expectation, state.coefficients
        assert coefficients is not None
        weights = data.weights * latent_weights(state.params, expectation)
        _, centred, covariance = _centred(regressors.z, weights)
        root = inverse_root(covariance)
        projection = root.T @ root @ (centred.T * (weights / weights.sum())[None])  # (k, N)

        # The regression of the present residuals gives the change of the coefficients.
        filled = completed(regressors.residual_data(data, coefficients), expectation)
        change = filled.projected(projection, state.params.mean)
        if data.missing_cells:  # the E-step holds a filled copy of the residuals, which must follow
            refilled = filled.less(regressors.z, change)
            state = state._replace(expectation=expectation._replace(filled=refilled))
        coefficients += change

        state = step(state, regressors.residual_data(data, coefficients), controls, last_length)
        return state._replace(coefficients=coefficients)

    return regress_and_step
