"""Rotate an extended model, and split its scatter into parts.

An extended model has k joint factors, which load on the p cells directly. They are rotated as one
more mode, the last, whose variables are the cells and whose uniquenesses are what these factors
leave. So its communalities are their shares of each cell.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.inference.rotations.rotate import (
    Optima,
    Rotation,
    RotationOptions,
    Targets,
    UserTarget,
    as_rotation_options,
    find_optima,
    rotation_at,
    warn_if_unconverged,
    warn_of_units,
)
from tbfa_jax.model.extended import AnyParams, ExtendedParams, cell_variances, with_separable
from tbfa_jax.model.params import Mode, Params
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.runtime.compiling import compiled


def with_joint_mode(params: ExtendedParams) -> Params:
    """Return the separable parameters, with the joint factors as a last mode of p variables.

    They serve only for rotating, since the mean has no axis for that mode.
    """
    left_over = (params.scales**2 * cell_variances(params.separable)).ravel()
    joint = Mode(params.joint.reshape(len(params.joint), len(left_over)).T, left_over)
    return params.separable._replace(modes=(*params.separable.modes, joint))


@compiled("style", once=True)
def _rotation(style: RotationOptions, params: Params, targets: Targets, optima: Optima) -> Rotation:
    return rotation_at(style, params, targets, optima, order=1)


def _search_and_rotate(style: RotationOptions, params: Params, targets: Targets) -> Rotation:
    """Search and rotate in two small programs, which need no compiling for a single use."""
    return _rotation(style, params, targets, find_optima(style, params, targets))


_compiled_rotation = compiled("style")(_search_and_rotate)


def rotate_any(
    params: AnyParams,
    method: str,
    standardize: bool = True,
    target: UserTarget = None,
    *,
    often: bool = False,
) -> Rotation:
    """Rotate separable or extended parameters as `rotate` does, and return NumPy arrays.

    For extended parameters each field has one more entry, for the joint factors. A rotation that
    will be repeated `often` is compiled at once.
    """
    by_modes = with_joint_mode(params) if isinstance(params, ExtendedParams) else params
    style, targets = as_rotation_options(by_modes, method, standardize=standardize, target=target)
    warn_of_units(style, by_modes)
    program = _compiled_rotation if often else _search_and_rotate
    rotation = jax.device_get(program(style, by_modes, targets))
    warn_if_unconverged(rotation)
    return rotation


class Shares(NamedTuple):
    """The shares of a cell's scatter, averaged over the cells. The last three add up to 1."""

    each_joint: Tensor  # of each joint factor, (k,)
    joint: Tensor  # of all joint factors
    common: Tensor  # what the modes' factors explain together, D∘(C Z R') for matrices
    rest: Tensor  # all that involves a uniqueness


def shares_of(
    loadings: Tensor,
    correlations: Tensor,
    communalities: Sequence[Tensor],
    unstructured: Sequence[int],
) -> Shares:
    """Split the cells' scatter into shares. Any leading axes, as of replicates, are kept.

    Args:
        loadings: The joint factors' standardised pattern, (..., p, k).
        correlations: The joint factors' correlations, (..., k, k).
        communalities: Each mode's, (..., d), and then the joint factors', (..., p).
        unstructured: The axes of the modes with a free scatter. Such a mode has no uniquenesses in
            earnest, so its communalities count as 1.
    """

    def kronecker(a: Tensor, b: Tensor) -> Tensor:
        return (a[..., :, None] * b[..., None, :]).reshape(*a.shape[:-1], -1)

    *by_mode, joint = communalities
    for axis in range(len(by_mode)):
        if axis in unstructured:
            by_mode[axis] = 0 * by_mode[axis] + 1  # ones, whether in NumPy or in JAX
    common = functools.reduce(kronecker, by_mode)
    return Shares(
        each_joint=(loadings * (loadings @ correlations)).mean(-2),
        joint=joint.mean(-1),
        common=((1 - joint) * common).mean(-1),
        rest=((1 - joint) * (1 - common)).mean(-1),
    )


def with_balanced_scales(params: ExtendedParams) -> ExtendedParams:
    """Return the same distribution, with scales whose geometric mean is 1 at each mode's variable.

    Whatever a whole row or column of the scales shares goes into its mode. Fits are reported so,
    but for isotropic modes. Those here get a uniqueness for each variable.
    """
    log_scales: Array = jnp.log(params.scales)
    modes = []
    for axis, (loadings, psi) in enumerate(params.separable.modes):
        others = [other for other in range(log_scales.ndim) if other != axis]
        log_shared = log_scales.mean(others, keepdims=True)
        log_scales, shared = log_scales - log_shared, jnp.exp(log_shared).ravel()
        modes.append(Mode(loadings * shared[:, None], psi * shared**2))
    return with_separable(params, modes=tuple(modes))._replace(scales=jnp.exp(log_scales))
