"""Standard errors of rotated loadings, by the delta method.

Rotated loadings do not depend on how the unrotated ones were identified. So their covariance is
taken in a well-conditioned *pivoted* form: each mode's loadings are turned by an orthogonal matrix,
its *frame*, to be triangular on well-separated rows. The Jacobian of the rotation then carries that
covariance over to everything that `rotate` reports.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from tbfa_jax.data.pairing import pairs_with_x
from tbfa_jax.inference.covariance import Covariance
from tbfa_jax.inference.error_inputs import ErrorInputs, error_inputs
from tbfa_jax.inference.errors import (
    errors_from_roots,
    pinned_covariance,
    scale_is_lost,
    warn_of_unusable_errors,
)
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
)
from tbfa_jax.model.coordinates import unflatten
from tbfa_jax.model.params import Mode, Params, move_scale, nu_at_bound, ranks_of, variances
from tbfa_jax.model.unstructured import correlations, unstructured_at
from tbfa_jax.numerics.factorisations import triangularising_rotation
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import lane_by_lane

_MOST_JACOBIAN_COLUMNS = 1000  # beyond this, the Jacobian is applied to one column at a time


class RotatedErrors(NamedTuple):
    """The standard errors of all that is reported with a rotation.

    Inside `delta_method` the same type holds the quantities themselves, and their derivatives.
    """

    rotation: Rotation
    uniquenesses: tuple[Array, ...]  # per mode, (d,)
    nu: Array
    unstructured: dict[int, Array]  # for each unstructured mode, of its variables' correlations


# From a change of the modes' P entries and ν, (P + 1,), to what is reported and to the rotation.
_Reported = Callable[[Array], tuple[RotatedErrors, Rotation]]


def _pivoting(mode: Mode) -> tuple[Array, Array]:
    """Return the mode's frame, (q, q), and the mask of the loadings that stay free in it, (d, q).

    The first rows may all load on one factor, and pinning them would then lose a direction. So, as
    in a pivoted QR, each row that is chosen is the longest after the earlier ones are taken out.
    """
    d, q = mode.loadings.shape
    if q < 2:
        return jnp.eye(q, dtype=mode.loadings.dtype), jnp.ones((d, q), bool)
    remainder = lax.stop_gradient(mode.loadings / jnp.sqrt(variances(mode))[:, None])
    dtype = remainder.dtype
    unused, tiny, indicators = jnp.ones(d, bool), float(jnp.finfo(dtype).tiny), []
    for _ in range(q):
        chosen = jnp.arange(d) == jnp.argmax(jnp.where(unused, (remainder**2).sum(1), -1))
        indicators.append(chosen.astype(dtype))
        pivot, unused = indicators[-1] @ remainder, unused & ~chosen
        remainder -= jnp.outer(remainder @ pivot, pivot) / (pivot @ pivot + tiny)
    selection = jnp.stack(indicators)
    pinned = selection.T @ np.triu(np.ones((q, q), dtype), 1)
    return triangularising_rotation(selection @ mode.loadings), pinned == 0


def pivoted_covariance(kind: str, inputs: ErrorInputs) -> tuple[Covariance, tuple[Array, ...]]:
    """Return the covariance in the pivoted form, and each mode's frame, (q, q).

    That form does not depend on the order of the variables.
    """
    params = inputs.params
    frames, free_loadings = zip(*map(_pivoting, params.modes), strict=True)
    modes = tuple(
        mode._replace(loadings=mode.loadings @ frame)
        for mode, frame in zip(params.modes, frames, strict=True)
    )
    inputs = inputs._replace(params=params._replace(modes=modes))
    return pinned_covariance(kind, inputs, free_loadings, pin_any=True), frames


def _by_whole_jacobian(
    reported: _Reported, origin: Array, roots: tuple[Array, Array]
) -> tuple[Rotation, RotatedErrors]:
    """Return the rotation and the standard errors, by multiplying each root by the Jacobian."""
    jacobian, rotation = jax.jacfwd(reported, has_aux=True)(origin)
    leaves, structure = jax.tree.flatten(jacobian)
    rows = jnp.concatenate([leaf.reshape(-1, len(origin)) for leaf in leaves])
    root, ridge_root = roots
    flat_errors = errors_from_roots(rows @ root, rows @ ridge_root)
    ends = np.cumsum([leaf[..., 0].size for leaf in leaves])
    pieces = zip(jnp.split(flat_errors, ends[:-1]), leaves, strict=True)
    shaped = [piece.reshape(leaf.shape[:-1]) for piece, leaf in pieces]
    return rotation, jax.tree.unflatten(structure, shaped)


def _column_by_column(
    reported: _Reported, origin: Array, roots: tuple[Array, Array]
) -> tuple[Rotation, RotatedErrors]:
    """Return the same as `_by_whole_jacobian`, without ever holding the Jacobian."""
    _, times_jacobian, rotation = jax.linearize(reported, origin, has_aux=True)

    def errors_of(images: Array) -> Array:
        root, ridge_root = jnp.split(jnp.moveaxis(images, 0, -1), [roots[0].shape[1]], -1)
        return errors_from_roots(root, ridge_root)

    return rotation, jax.tree.map(errors_of, lax.map(times_jacobian, jnp.hstack(roots).T))


def _withhold(errors: RotatedErrors, inputs: ErrorInputs, converged: Array) -> RotatedErrors:
    """Put NaN for the standard errors that a bound spoils, and zero where nothing is estimated."""

    def with_nan(arrays: Sequence[Array], masks: Sequence[Array]) -> tuple[Array, ...]:
        pairs = zip(arrays, masks, strict=True)
        return tuple(jnp.where(mask, jnp.nan, array) for array, mask in pairs)

    params, lost_scales = inputs.params, scale_is_lost(inputs)
    # A variable at its floor has a communality of 1, which with one factor pins its loading too.
    held_loadings = [
        at_floor.reshape(-1, 1) & (mode.loadings.shape[1] == 1)
        for at_floor, mode in zip(inputs.at_floor, params.modes, strict=True)
    ]
    of_rotation = errors.rotation._replace(
        standardized_loadings=with_nan(errors.rotation.standardized_loadings, held_loadings),
        loadings=with_nan(errors.rotation.loadings, lost_scales),
        communalities=with_nan(errors.rotation.communalities, inputs.at_floor),
        transforms=jax.tree.map(jnp.zeros_like, errors.rotation.transforms),
        converged=converged,
    )
    nu = jnp.where(inputs.fixed_nu, 0, jnp.where(nu_at_bound(params.nu), jnp.nan, errors.nu))
    uniquenesses = with_nan(with_nan(errors.uniquenesses, lost_scales), inputs.at_floor)
    return RotatedErrors(of_rotation, uniquenesses, nu, errors.unstructured)


def delta_method(
    style: RotationOptions,
    inputs: ErrorInputs,
    targets: Targets,
    optima: Optima,
    roots: tuple[Array, Array],
    frames: tuple[Array, ...],
    order: int,
) -> tuple[Rotation, RotatedErrors]:
    """Return the rotation at the `optima`, and the standard errors of all that goes with it.

    `roots` are the `root` and `ridge_root` of `pivoted_covariance`, and `frames` its frames.
    With `order` 2 the standard errors can be differentiated in turn; otherwise 1 is enough.
    """
    lost_scales = scale_is_lost(inputs)
    params = inputs.params._replace(mean=inputs.params.mean.ravel()[:0])  # the roots have no mean

    def reported(change: Array) -> tuple[RotatedErrors, Rotation]:
        _, steps, nu_step = unflatten(change, params)
        modes = tuple(
            Mode(mode.loadings + step.loadings @ frame.T, mode.uniquenesses + step.uniquenesses)
            for mode, step, frame in zip(params.modes, steps, frames, strict=True)
        )
        # The covariance may pin any uniqueness, but results are reported with the first one pinned.
        ratios = [
            jnp.where(no_scale, 1, (new.uniquenesses / old.uniquenesses).ravel()[0])
            for new, old, no_scale in zip(modes[:-1], params.modes, lost_scales, strict=False)
        ]
        moved = move_scale(params._replace(modes=modes), ratios)
        rotation = rotation_at(style, moved, targets, optima, order)
        uniquenesses = tuple(mode.uniquenesses for mode in moved.modes)
        is_unstructured = unstructured_at([len(mode.loadings) for mode in modes], ranks_of(moved))
        unstructured = {
            axis: correlations(mode) for axis, mode in enumerate(modes) if is_unstructured[axis]
        }
        # A flag has no derivative, so a float stands in for `converged`.
        floats = rotation._replace(converged=nu_step)
        return RotatedErrors(floats, uniquenesses, nu_step, unstructured), rotation

    origin = jnp.zeros_like(jnp.hstack(roots)[:, 0])
    if len(origin) <= _MOST_JACOBIAN_COLUMNS:
        rotation, errors = _by_whole_jacobian(reported, origin, roots)
    else:
        rotation, errors = _column_by_column(reported, origin, roots)
    return rotation, _withhold(errors, inputs, rotation.converged)


@compiled("kind", "style")
def _rotation_errors(
    kind: str, style: RotationOptions, inputs: ErrorInputs, targets: Targets
) -> Rotation:
    def of_one_fit(inputs: ErrorInputs, targets: Targets) -> Rotation:
        covariance, frames = pivoted_covariance(kind, inputs)
        optima = find_optima(style, inputs.params, targets)
        roots = covariance.root, covariance.ridge_root
        _, errors = delta_method(style, inputs, targets, optima, roots, frames, order=2)
        return errors.rotation

    # Under `vmap` the fits take turns, because batched LAPACK calls can hang jaxlib.
    return lane_by_lane(of_one_fit)(inputs, targets)


@pairs_with_x
def rotated_standard_errors(
    params: Params,
    n: ArrayLike,
    method: str = "varimax",
    normalize: bool | None = None,
    *,
    standardize: bool = False,
    oblique: bool | None = None,
    target: UserTarget = None,
    n_starts: int = 30,
    kind: str | None = None,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    fixed_nu: ArrayLike = False,
    at_floor: Sequence[Array] | None = None,
    max_missing: int | None = None,
    clusters: ArrayLike | None = None,
    lags: int | str | None = None,
    sampling_weights: ArrayLike | None = None,
) -> Rotation:
    """Return the standard errors of all of `rotate`'s result, in a `Rotation` of the same shapes.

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
    style, targets = as_rotation_options(
        inputs.params, method, normalize, standardize, oblique, target, n_starts
    )
    errors = _rotation_errors(kind, style, inputs, targets)
    warn_if_unconverged(errors)
    warn_of_unusable_errors(inputs, errors)
    return errors
