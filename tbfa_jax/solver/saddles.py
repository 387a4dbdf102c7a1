"""Leave a saddle that the iteration cannot leave by itself (eq. 7.2).

EM moves away from a saddle unless a symmetry holds it there. Zero loadings are such a symmetry:
they fill holes with zeros, which give a scatter that asks for zero loadings again.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from tbfa_jax.model.params import Params, variances
from tbfa_jax.solver.mode.long import is_long

# Standardised loadings that are estimated from noise are of the order of 1/√N, far above the first
# of these. Where a few observations break the symmetry, a variable can linger below the second.
_ZERO_LOADING, _NO_COMMUNALITY = 1e-6, 1e-3
_MANY = 0.25  # of the variables of a long mode, where one loading may be zero by chance
_NUDGE = 0.2  # of a variable's deviation: enough that the first step away from a saddle shows


def may_be_saddle(params: Params, active: tuple[Array, ...], has_holes: bool) -> Array:
    signs = []
    for mode, columns in zip(params.modes, active, strict=True):
        squares = mode.loadings**2 / variances(mode)[:, None]
        zeros = ((squares < _ZERO_LOADING**2) & columns[None]).any(1)
        signs.append(zeros.sum() > int(_MANY * len(zeros)) if is_long(mode) else zeros.any())
        if has_holes and not is_long(mode):
            signs.append((squares.sum(1) < _NO_COMMUNALITY).any() & columns.any())
    return jnp.stack(signs).any()


def nudged(params: Params, active: tuple[Array, ...]) -> Params:
    """The loadings moved in a fixed direction that has no symmetry."""
    modes = []
    for mode, columns in zip(params.modes, active, strict=True):
        direction = np.random.default_rng(0).standard_normal(mode.loadings.shape)
        change = jnp.where(columns[None], _NUDGE * direction.astype(mode.loadings.dtype), 0)
        modes.append(
            mode._replace(loadings=mode.loadings + change * jnp.sqrt(variances(mode))[:, None])
        )
    return params._replace(modes=tuple(modes))
