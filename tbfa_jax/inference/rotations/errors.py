"""Standard errors of rotated loadings, by the delta method."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.inference.covariance import Covariance
from tbfa_jax.inference.error_inputs import ErrorInputs, error_inputs
from tbfa_jax.inference.errors import explain, pinned_covariance, row_norms, unscaled
from tbfa_jax.inference.rotations.rotate import (
    Rotation,
    Style,
    as_style,
    find_optima,
    rotation_at,
    warn_if_unconverged,
)
from tbfa_jax.inference.rotations.simplicity import Optimum
from tbfa_jax.model.coordinates import unflatten
from tbfa_jax.model.params import Mode, Params, move_scale, nu_at_bound, ranks_of, variances
from tbfa_jax.model.unstructured import correlations, unstructured_at
from tbfa_jax.numerics.factorisations import triangularising_rotation
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import lane_by_lane

_MOST_JACOBIAN_COLUMNS = 1000  # beyond this, the Jacobian is applied to one column at a time


class RotatedErrors(NamedTuple):
    rotation: Rotation
    uniquenesses: tuple[Array, ...]
    nu: Array
    unstructured: dict[int, Array]  # by mode, of the variables' correlations


def _pivoting(mode: Mode) -> tuple[Array, Array]:
    """The rotation that makes the loadings triangular on well-separated rows, and what stays free.

    The first rows may all load on one factor, and pinning them would then lose a direction.
    """
    d, q = mode.loadings.shape
    if q < 2:
        return jnp.eye(q, dtype=mode.loadings.dtype), jnp.ones((d, q), bool)
    left, rows = lax.stop_gradient(mode.loadings / jnp.sqrt(variances(mode))[:, None]), []
    unused, tiny = jnp.ones(d, bool), float(jnp.finfo(left.dtype).tiny)
    for _ in range(q):
        chosen = jnp.arange(d) == jnp.argmax(jnp.where(unused, (left**2).sum(1), -1))
        rows.append(chosen.astype(left.dtype))
        pivot, unused = rows[-1] @ left, unused & ~chosen
        left -= jnp.outer(left @ pivot, pivot) / (pivot @ pivot + tiny)
    selection = jnp.stack(rows)
    pinned = selection.T @ np.triu(np.ones((q, q), left.dtype), 1)
    return triangularising_rotation(selection @ mode.loadings), pinned == 0


def pivoted_covariance(kind: str, inputs: ErrorInputs) -> tuple[Covariance, tuple[Array, ...]]:
    """The covariance in a form that does not depend on the variables' order, and its rotations."""
    params = inputs.params
    frames, free = zip(*map(_pivoting, params.modes), strict=True)
    pairs = zip(params.modes, frames, strict=True)
    modes = tuple(mode._replace(loadings=mode.loadings @ frame) for mode, frame in pairs)
    inputs = inputs._replace(params=params._replace(modes=modes))
    return pinned_covariance(kind, inputs, free, pin_any=True), frames


def propagate(
    style: Style,
    inputs: ErrorInputs,
    targets: tuple[Array | None, ...],
    optima: tuple[Optimum, ...],
    roots: tuple[Array, Array],
    frames: tuple[Array, ...],
    order: int,
) -> tuple[Rotation, RotatedErrors]:
    """The rotation, and the errors from the `root` and `ridge_root` of `pivoted_covariance`.

    With `order` 2 the errors can be differentiated in turn.
    """
    lost, params = unscaled(inputs), inputs.params._replace(mean=inputs.params.mean.ravel()[:0])

    def rotated(change: Array) -> tuple[RotatedErrors, Rotation]:
        _, steps, nu_step = unflatten(change, params)
        modes = tuple(
            Mode(mode.loadings + step.loadings @ frame.T, mode.uniquenesses + step.uniquenesses)
            for mode, step, frame in zip(params.modes, steps, frames, strict=True)
        )
        ratios = [
            jnp.where(no_scale, 1, (new.uniquenesses / old.uniquenesses).ravel()[0])
            for new, old, no_scale in zip(modes[:-1], params.modes, lost, strict=False)
        ]
        moved = move_scale(params._replace(modes=modes), ratios)
        rotation = rotation_at(style, moved, targets, optima, order)
        uniquenesses = tuple(mode.uniquenesses for mode in moved.modes)
        free = unstructured_at([len(mode.loadings) for mode in modes], ranks_of(moved))
        among = {axis: correlations(mode) for axis, mode in enumerate(modes) if free[axis]}
        values = RotatedErrors(rotation._replace(converged=nu_step), uniquenesses, nu_step, among)
        return values, rotation

    columns = jnp.hstack(roots)
    origin = jnp.zeros_like(columns[:, 0])
    if len(origin) <= _MOST_JACOBIAN_COLUMNS:
        jacobian, rotation = jax.jacfwd(rotated, has_aux=True)(origin)
        leaves, structure = jax.tree.flatten(jacobian)
        rows = jnp.concatenate([leaf.reshape(-1, len(origin)) for leaf in leaves])
        flat = row_norms(*(rows @ root for root in roots))
        ends = np.cumsum([leaf[..., 0].size for leaf in leaves])
        parts = zip(jnp.split(flat, ends[:-1]), leaves, strict=True)
        errors = jax.tree.unflatten(structure, [a.reshape(leaf.shape[:-1]) for a, leaf in parts])
    else:
        _, linear, rotation = jax.linearize(rotated, origin, has_aux=True)
        images = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), lax.map(linear, columns.T))
        errors = jax.tree.map(lambda a: row_norms(*jnp.split(a, [roots[0].shape[1]], -1)), images)

    def withheld(values: Sequence[Array], masks: Sequence[Array]) -> tuple[Array, ...]:
        return tuple(jnp.where(mask, jnp.nan, a) for a, mask in zip(values, masks, strict=True))

    # A variable at its floor has a communality of 1, which with one factor pins its loading too.
    pairs = zip(inputs.at_floor, params.modes, strict=True)
    pinned = [held.reshape(-1, 1) & (mode.loadings.shape[1] == 1) for held, mode in pairs]
    of_rotation = errors.rotation._replace(
        standardized_loadings=withheld(errors.rotation.standardized_loadings, pinned),
        loadings=withheld(errors.rotation.loadings, lost),
        communalities=withheld(errors.rotation.communalities, inputs.at_floor),
        transforms=jax.tree.map(jnp.zeros_like, errors.rotation.transforms),
        converged=rotation.converged,
    )
    nu = jnp.where(inputs.fixed_nu, 0, jnp.where(nu_at_bound(params.nu), jnp.nan, errors.nu))
    uniquenesses = withheld(withheld(errors.uniquenesses, lost), inputs.at_floor)
    return rotation, RotatedErrors(of_rotation, uniquenesses, nu, errors.unstructured)


def _errors(kind: str, style: Style, inputs: ErrorInputs, targets: Any) -> Rotation:
    own, frames = pivoted_covariance(kind, inputs)
    optima = find_optima(style, inputs.params, targets)
    _, errors = propagate(
        style, inputs, targets, optima, (own.root, own.ridge_root), frames, order=2
    )
    return errors.rotation


@compiled("kind", "style")
def _rotation_errors(kind: str, style: Style, inputs: ErrorInputs, targets: Any) -> Rotation:
    return lane_by_lane(functools.partial(_errors, kind, style))(inputs, targets)


@pairs_with_x
def rotated_standard_errors(
    params: Params,
    n: Any,
    method: str = "varimax",
    normalize: bool | None = None,
    *,
    standardize: bool = False,
    oblique: bool | None = None,
    target: Any = None,
    n_starts: int = 30,
    kind: str | None = None,
    x: Any = None,
    weights: Any = None,
    fixed_nu: Any = False,
    at_floor: Sequence[Array] | None = None,
    max_missing: int | None = None,
    clusters: Any = None,
    lags: int | str | None = None,
    sampling_weights: Any = None,
) -> Rotation:
    """The standard errors of everything in `rotate`'s result, in a `Rotation` of the same shapes.

    They are the roots of diag(J V J'), where V is the covariance of the estimates and J the
    derivative through the rotation. `transforms` is not a parameter and holds zeros. The
    arguments are those of `rotate` and `standard_errors`.

    Example:
        >>> errors = tbfa.rotated_standard_errors(result.params, len(x))
        >>> errors.standardized_loadings[0].shape
        (6, 2)
    """
    kind, inputs = error_inputs(
        params,
        n,
        kind,
        x,
        weights=weights,
        fixed_nu=fixed_nu,
        at_floor=at_floor,
        max_missing=max_missing,
        clusters=clusters,
        lags=lags,
        sampling_weights=sampling_weights,
    )
    options = (method, normalize, standardize, oblique, target, n_starts)
    style, targets = as_style(inputs.params, *options)
    errors = _rotation_errors(kind, style, inputs, targets)
    warn_if_unconverged(errors)
    explain(inputs, errors)
    return errors
