"""Coordinates around some parameters in which the information is close to the identity.

We call such coordinates a *chart*. They have no units, so conjugate gradients and optimisers need
no preconditioner in them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from tbfa_jax.model.params import NU_MAX, Mode, Params, colour, whiteners_of
from tbfa_jax.numerics.factorisations import inverse_root
from tbfa_jax.numerics.lowrank import Whitener
from tbfa_jax.numerics.special import eta_information

# Keeps the chart finite along a factor without loadings.
_LEAST_STRENGTH = 0.01


class Chart(NamedTuple):
    """A linear map from a vector to changes in the mean, the loadings, ln ψ and ln ν.

    Each part is multiplied by the inverse root of its own block of the information.
    """

    params: Params  # the centre of the chart
    least_noise_fraction: float  # limits the reach of ln ψ where the data say little about it

    def origin(self) -> Array:
        """Return the vector of zeros, which stands for the centre."""
        vector, _ = ravel_pytree(self.params)
        return jnp.zeros_like(vector)

    def split(self, vector: Array) -> Params:
        """Return the entries of a vector as they are, in the shapes of the parameters."""
        _, unravel = ravel_pytree(self.params)
        return unravel(vector)

    def changes(self, vector: Array) -> Params:
        """Return the changes that a vector stands for. Those of ψ and ν are of their logarithms."""
        params = lax.stop_gradient(self.params)
        p = params.mean.size
        coordinates = self.split(vector)
        mean_change = coordinates.mean
        mode_changes = []
        per_mode = zip(params.modes, whiteners_of(params.modes), coordinates.modes, strict=True)
        for axis, (mode, whitener, mode_coordinates) in enumerate(per_mode):
            # The mean's information is about Σ⁻¹, so each mode contributes a root of its scatter.
            mean_change = colour(mode, whitener, mean_change[..., None], axis)[..., 0]
            mode_changes.append(self._mode_change(mode, whitener, mode_coordinates, p))
        eta = jnp.maximum(1 / params.nu, 1 / NU_MAX)
        log_nu_change = coordinates.nu / eta / jnp.sqrt(eta_information(eta, p))
        return Params(mean_change, tuple(mode_changes), log_nu_change)

    def _mode_change(self, mode: Mode, whitener: Whitener, coordinates: Mode, p: int) -> Mode:
        """Return the changes in one mode's loadings and ln ψ."""
        d, q = mode.loadings.shape
        loadings = colour(mode, whitener, coordinates.loadings, 0)
        if q:
            # L'Σ⁻¹L = I − R⁻¹R⁻¹', with a little added to its diagonal.
            strength = (1 + _LEAST_STRENGTH) * jnp.eye(q, dtype=loadings.dtype)
            strength -= whitener.root @ whitener.root.T
            loadings = loadings @ inverse_root(strength)

        psi_information = jnp.maximum(whitener.noise_fraction(), self.least_noise_fraction) ** 2 / 2
        if not mode.uniquenesses.ndim:  # one ψ serves all variables
            psi_information = psi_information.sum()
        log_psi = coordinates.uniquenesses / jnp.sqrt(psi_information)

        # That was the information of one fibre, and an observation has p/d of them.
        shrink = (d / p) ** 0.5
        return Mode(loadings * shrink, log_psi * shrink)
