"""Rotate an extended model, and split its scatter into parts.

The joint factors are rotated as one more mode, the last, whose variables are the p cells and whose
uniquenesses are what these factors leave. So its communalities are their shares of each cell.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tbfa_jax.inference.rotations.rotate import (
    Rotation,
    Style,
    as_style,
    find_optima,
    rotation_at,
    warn_if_unconverged,
    warn_of_units,
)
from tbfa_jax.model.extended import AnyParams, ExtendedParams, cell_variances, with_separable
from tbfa_jax.model.params import Mode, Params
from tbfa_jax.runtime.compiling import compiled


def with_joint_mode(params: ExtendedParams) -> Params:
    """For rotating only: the mean has no axis for the last mode."""
    left = (params.scales**2 * cell_variances(params.separable)).ravel()
    joint = Mode(params.joint.reshape(len(params.joint), len(left)).T, left)
    return params.separable._replace(modes=(*params.separable.modes, joint))


@compiled("style", once=True)
def _rotation(style: Style, params: Params, targets: Any, optima: Any) -> Rotation:
    return rotation_at(style, params, targets, optima, order=1)


def _search_and_rotate(style: Style, params: Params, targets: Any) -> Rotation:
    return _rotation(style, params, targets, find_optima(style, params, targets))


_compiled_rotation = compiled("style")(_search_and_rotate)


def rotate_any(
    params: AnyParams,
    method: str,
    standardize: bool = True,
    target: Any = None,
    *,
    often: bool = False,
) -> Rotation:
    """`rotate`, in NumPy arrays. Extended parameters have one more entry, for the joint factors.

    A rotation that will be repeated `often` is compiled at once.
    """
    modes = with_joint_mode(params) if isinstance(params, ExtendedParams) else params
    style, targets = as_style(modes, method, standardize=standardize, target=target)
    warn_of_units(style, modes)
    program = _compiled_rotation if often else _search_and_rotate
    rotation = jax.device_get(program(style, modes, targets))
    warn_if_unconverged(rotation)
    return rotation


class Shares(NamedTuple):
    """Of a cell's scatter, averaged over the cells. The last three add up to 1."""

    each_joint: Any  # (k,)
    joint: Any
    common: Any  # what the modes' factors explain together, D∘(C Z R') for matrices
    rest: Any


def shares_of(
    loadings: Any, correlations: Any, communalities: Sequence[Any], unstructured: Sequence[int]
) -> Shares:
    """From the joint factors' standardised pattern, (..., p, k), and every mode's communalities.

    An unstructured mode has no uniquenesses of its own, so its communalities count as 1.
    """

    def crossed(a: Any, b: Any) -> Any:
        return (a[..., :, None] * b[..., None, :]).reshape(*a.shape[:-1], -1)

    *modes, joint = communalities
    common = functools.reduce(
        crossed, [0 * own + 1 if axis in unstructured else own for axis, own in enumerate(modes)]
    )
    return Shares(
        each_joint=(loadings * (loadings @ correlations)).mean(-2),
        joint=joint.mean(-1),
        common=((1 - joint) * common).mean(-1),
        rest=((1 - joint) * (1 - common)).mean(-1),
    )


def evened(params: ExtendedParams) -> ExtendedParams:
    """The same law, whose scales have a geometric mean of 1 at each variable of each mode.

    Fits are reported so, but for isotropic modes. Those here get a uniqueness for each variable.
    """
    logs: Array = jnp.log(params.scales)
    modes = []
    for axis, (loadings, psi) in enumerate(params.separable.modes):
        own = logs.mean([k for k in range(logs.ndim) if k != axis], keepdims=True)
        logs, shared = logs - own, jnp.exp(own).ravel()
        modes.append(Mode(loadings * shared[:, None], psi * shared**2))
    return with_separable(params, modes=tuple(modes))._replace(scales=jnp.exp(logs))
