"""Coordinates around some parameters in which the information is close to the identity.

They have no units, so conjugate gradients and optimisers need no preconditioner in them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from tbfa_jax.model.params import NU_MAX, Mode, Params, colour, whiteners_of
from tbfa_jax.numerics.factorisations import inverse_root
from tbfa_jax.numerics.special import eta_information

# Keeps the chart finite along a factor without loadings.
_LEAST_STRENGTH = 0.01


class Chart(NamedTuple):
    """A linear map from a vector to changes in the mean, the loadings, ln ψ and ln ν.

    Each part is multiplied by the inverse root of its own block of the information.
    """

    params: Params
    least_noise_fraction: float  # limits the reach of ln ψ where the data say little about it

    def origin(self) -> Array:
        return jnp.zeros_like(ravel_pytree(self.params)[0])

    def split(self, vector: Array) -> Params:
        return ravel_pytree(self.params)[1](vector)

    def changes(self, vector: Array) -> Params:
        params = lax.stop_gradient(self.params)
        (mean, steps, tail), p, modes = self.split(vector), params.mean.size, []
        pairs = zip(params.modes, whiteners_of(params.modes), steps, strict=True)
        for axis, (mode, whitener, step) in enumerate(pairs):
            d, q = mode.loadings.shape
            mean = colour(mode, whitener, mean[..., None], axis)[..., 0]
            strength = (1 + _LEAST_STRENGTH) * jnp.eye(q, dtype=mean.dtype)
            strength -= whitener.root @ whitener.root.T  # L'Σ⁻¹L
            loadings = colour(mode, whitener, step.loadings, 0)
            if q:
                loadings = loadings @ inverse_root(strength)
            squares = jnp.maximum(whitener.noise_fraction(), self.least_noise_fraction) ** 2 / 2
            log_psi = step.uniquenesses / jnp.sqrt(
                squares if mode.uniquenesses.ndim else squares.sum()
            )
            modes.append(Mode(loadings * (d / p) ** 0.5, log_psi * (d / p) ** 0.5))
        eta = jnp.maximum(1 / params.nu, 1 / NU_MAX)
        return Params(mean, tuple(modes), tail / eta / jnp.sqrt(eta_information(eta, p)))
