"""Rotated loadings, and what they explain.

A rotation has two stages. `find_optima` searches for the best transform of each mode, which cannot
be differentiated. `rotation_at` then gives the result as a smooth function of the parameters.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from tbfa_jax.data.inputs import as_floats, check_choice, check_count, is_readable
from tbfa_jax.data.messages import warn
from tbfa_jax.inference.rotations.simplicity import (
    METHODS,
    Objective,
    Optimum,
    differentiable_transform,
    promax_transform,
    search,
)
from tbfa_jax.model.checks import as_params
from tbfa_jax.model.observations import factor_scores
from tbfa_jax.model.params import Mode, Params, variances
from tbfa_jax.numerics.backends import Tensor
from tbfa_jax.numerics.factorisations import inverse
from tbfa_jax.pickling import stored
from tbfa_jax.runtime.compiling import compiled
from tbfa_jax.runtime.placement import lane_by_lane
from tbfa_jax.runtime.trees import PyTree, exportable, is_concrete

# A criterion is of the fourth degree, so beyond this ratio of scales it ignores the small ones.
_UNEQUAL = 10

# As a user gives it: a matrix or None for each mode, or the bare matrix of a single mode.
UserTarget: TypeAlias = ArrayLike | Sequence[ArrayLike | None] | None
Targets: TypeAlias = tuple[Array | None, ...]  # checked: per mode, a matrix (d, q) or None
Optima: TypeAlias = tuple[Optimum | None, ...]  # per mode; None with fewer than two factors


@stored
@exportable
class Rotation(NamedTuple):
    """Rotated factors. Every field but `converged` holds one array per mode.

    Attributes:
        loadings: The pattern Λ = LT, (d, q). The scatter is ΛΦΛ' + Ψ, as before.
        correlations: Φ = (T'T)⁻¹, (q, q); the identity for an orthogonal method.
        transforms: T, (q, q).
        standardized_loadings: Λ with row i divided by √Σ_ii. They do not depend on units.
        communalities: 1 − ψ_i/Σ_ii, (d,).
        variance_explained: Each factor's share of the standardised variables' scatter, (q,).
        converged: Whether the search reached a minimum in every mode.
    """

    loadings: tuple[Array, ...]
    correlations: tuple[Array, ...]
    transforms: tuple[Array, ...]
    standardized_loadings: tuple[Array, ...]
    communalities: tuple[Array, ...]
    variance_explained: tuple[Array, ...]
    converged: Array

    def factor_scores(
        self,
        params: Params,
        x: ArrayLike,
        *,
        method: str = "regression",
        max_missing: int | None = None,
    ) -> Array:
        """Return the scores that go with these loadings, (..., q_1, …, q_M): T⁻¹ along each mode.

        Example:
            >>> tbfa.rotate(params).factor_scores(params, x).shape
            (200, 2, 1)
        """
        scores = factor_scores(params, x, method=method, max_missing=max_missing)
        for transform in self.transforms:  # each product moves its axis to the end
            axis = scores.ndim - len(self.transforms)
            scores = jnp.tensordot(scores, inverse(transform), (axis, 1), precision="highest")
        return scores


class RotationOptions(NamedTuple):
    """The checked options of `rotate`, which are fixed when a program is compiled."""

    method: str
    normalize: bool
    standardize: bool
    oblique: bool
    n_starts: int


def _as_targets(params: Params, target: PyTree) -> Targets:
    """Check a user's target, and return a matrix or None for each mode."""
    n_modes = len(params.modes)
    if target is None:
        return (None,) * n_modes
    if n_modes == 1 and np.ndim(target) == 2:
        target = [target]
    if len(target) != n_modes:
        raise ValueError(f"target needs a matrix or None for each of {n_modes} modes.")
    targets = tuple(
        None if matrix is None else as_floats(matrix, "target").astype(params.nu.dtype)
        for matrix in target
    )
    for axis, (mode, matrix) in enumerate(zip(params.modes, targets, strict=True)):
        if matrix is not None and matrix.shape != mode.loadings.shape:
            raise ValueError(
                f"The target of mode {axis} must have shape {mode.loadings.shape}, "
                f"not {matrix.shape}."
            )
    return targets


def as_rotation_options(
    params: Params,
    method: str,
    normalize: bool | None = None,
    standardize: bool = False,
    oblique: bool | None = None,
    target: UserTarget = None,
    n_starts: int = 30,
) -> tuple[RotationOptions, Targets]:
    """Check the options of `rotate`, and fill in the method's defaults."""
    check_choice(method, "method", METHODS)
    usual = METHODS[method]
    if oblique is not None and oblique not in usual.oblique:
        raise ValueError(f"{method} is always {'oblique' if usual.oblique[0] else 'orthogonal'}.")
    if (method == "target") != (target is not None):
        raise ValueError("A target goes with method='target', and that method needs one.")
    targets = _as_targets(params, target)
    normalize = usual.normalize if normalize is None else bool(normalize)
    oblique = usual.oblique[0] if oblique is None else bool(oblique)
    n_starts = check_count(n_starts, "n_starts")
    return RotationOptions(method, normalize, bool(standardize), oblique, n_starts), targets


def _mode_style(style: RotationOptions, target: Array | None) -> RotationOptions:
    """Return the style for one mode: in a target rotation, a mode without a target gets varimax."""
    if style.method == "target" and target is None:
        return style._replace(method="varimax", normalize=True, oblique=False)
    return style


def _standardized_loadings(mode: Mode) -> Array:
    return mode.loadings / jnp.sqrt(variances(mode))[:, None]


def _criterion_loadings(style: RotationOptions, mode: Mode) -> Array:
    """Return the loadings that the criterion is applied to, (d, q)."""
    return _standardized_loadings(mode) if style.standardize else mode.loadings


def _objective(style: RotationOptions, mode: Mode, target: Array | None) -> Objective:
    """Return what the search minimises for one mode, after any normalisation of the rows."""
    style, loadings = _mode_style(style, target), _criterion_loadings(style, mode)
    squared_lengths = (loadings**2).sum(1, keepdims=True)
    row_scales = jnp.sqrt(jnp.where(style.normalize & (squared_lengths > 0), squared_lengths, 1))
    scaled_target = jnp.full_like(loadings, jnp.nan)
    if target is not None:  # NaN is kept out of the division, whose gradient it would spoil
        scaled_target = jnp.where(jnp.isnan(target), jnp.nan, jnp.nan_to_num(target) / row_scales)
    oblique = style.oblique and style.method != "promax"  # which starts from varimax
    return Objective(METHODS[style.method].criterion, oblique, loadings / row_scales, scaled_target)


@compiled("style", once=True)
def find_optima(style: RotationOptions, params: Params, targets: Targets) -> Optima:
    """Return each mode's `Optimum`, or None where there is nothing to rotate."""

    def search_mode(mode: Mode, target: Array | None) -> Optimum:
        return search(_objective(style, mode, target), style.n_starts)

    optima: list[Optimum | None] = []
    for mode, target in zip(params.modes, targets, strict=True):
        if mode.loadings.shape[1] > 1:
            optima.append(lane_by_lane(search_mode)(*lax.stop_gradient((mode, target))))
        else:
            optima.append(None)
    return tuple(optima)


def _sorting_matrix(explained: Array) -> Array:
    """Return the permutation matrix, (q, q), that sorts factors by falling `explained`, (q,)."""
    q = len(explained)
    precedes = explained[:, None] > explained[None, :]
    precedes |= (explained[:, None] == explained[None, :]) & ~np.tri(q, dtype=bool)  # ties stay
    places = precedes.sum(0)
    return (places[:, None] == np.arange(q)[None]).astype(explained.dtype)


def _rotate_mode(
    style: RotationOptions, mode: Mode, target: Array | None, optimum: Optimum | None, order: int
) -> Rotation:
    """Return one mode's rotation, with a bare array in each field in place of a tuple."""
    q = mode.loadings.shape[1]
    transform = identity = jnp.eye(q, dtype=mode.loadings.dtype)
    if optimum is not None:
        transform = differentiable_transform(_objective(style, mode, target), optimum, order)
        if style.method == "promax":
            transform @= promax_transform(_criterion_loadings(style, mode) @ transform)
    oblique = _mode_style(style, target).oblique and q > 1
    undo = inverse(transform) if oblique else transform.T
    standardized = _standardized_loadings(mode)
    pattern, structure = standardized @ transform, standardized @ undo.T
    explained = (pattern * structure).mean(0)

    # A factor changes sign if its `direction` is negative. A target sets both order and signs.
    direction = pattern.sum(0)
    if target is None:
        sorting = _sorting_matrix(explained)
    else:
        aim, sorting = jnp.nan_to_num(target), identity
        direction = jnp.where(aim.any(0), ((mode.loadings @ transform) * aim).sum(0), direction)
    signed_sorting = jnp.where(direction[:, None] < 0, -sorting, sorting)
    transform, undo = transform @ signed_sorting, signed_sorting.T @ undo
    fields: dict[str, Tensor] = {
        "loadings": mode.loadings @ transform,
        "correlations": jnp.where(identity > 0, 1, undo @ undo.T) if oblique else identity,
        "transforms": transform,
        "standardized_loadings": standardized @ transform,
        "communalities": (standardized**2).sum(1),
        "variance_explained": explained @ sorting,
        "converged": jnp.isfinite(undo).all() & (optimum is None or optimum.converged),
    }
    return Rotation(**fields)


def rotation_at(
    style: RotationOptions, params: Params, targets: Targets, optima: Optima, order: int
) -> Rotation:
    """Return the rotation at the result of `find_optima`, with derivatives right to this order."""
    by_mode = [
        _rotate_mode(style, mode, target, optimum, order)
        for mode, target, optimum in zip(params.modes, targets, optima, strict=True)
    ]
    converged = jnp.stack([rotation.converged for rotation in by_mode]).all()
    return Rotation._make(zip(*by_mode, strict=True))._replace(converged=converged)


@compiled("style")
def _rotate(style: RotationOptions, params: Params, targets: Targets) -> Rotation:
    return rotation_at(style, params, targets, find_optima(style, params, targets), order=2)


def warn_of_units(style: RotationOptions, params: Params) -> None:
    """Warn if the variables differ so much in scale that their units decide the rotation."""
    # Kaiser's normalisation takes the units out of a criterion, but not out of promax's target.
    free_of_units = style.standardize or (style.normalize and style.method != "promax")
    if free_of_units or style.method == "target" or not is_readable(params):
        return
    for axis, mode in enumerate(jax.device_get(params.modes)):
        if mode.loadings.shape[1] < 2:
            continue
        deviations = np.sqrt(variances(mode))
        ratio = deviations.max() / deviations.min()
        if ratio > _UNEQUAL:
            warn(
                f"The variables of mode {axis} differ {ratio:.3g}-fold in scale, so their units "
                f"decide the {style.method} rotation. Pass standardize=True."
            )


def warn_if_unconverged(rotation: Rotation) -> None:
    if is_concrete(rotation.converged) and not rotation.converged:
        warn("The rotation did not converge. A factor may be empty; try a lower rank.")


def rotate(
    params: Params,
    method: str = "varimax",
    normalize: bool | None = None,
    *,
    standardize: bool = False,
    oblique: bool | None = None,
    target: UserTarget = None,
    n_starts: int = 30,
) -> Rotation:
    """Turn each mode's loadings towards a simple structure: Λ = LT.

    Factors are sorted by falling `variance_explained`, and signed so that their standardised
    loadings have a positive sum. A target keeps its own order and signs.

    Args:
        params: The model.
        method: "varimax" or "quartimax", which are orthogonal; "promax" (power 4) or "oblimin"
            (γ = 0), which are oblique; "geomin" (δ = 0.01) or "target", which can be either.
        normalize: Give rows unit length while rotating, after Kaiser. The default is True for
            varimax and promax.
        standardize: Apply the criterion to the standardised loadings.
        oblique: False makes geomin and target orthogonal.
        target: A (d, q) matrix per mode, with NaN for free entries. None gives a mode varimax.
        n_starts: How many fixed starts to keep the best of.

    Example:
        >>> rotation = tbfa.rotate(result.params, "oblimin")
        >>> rotation.loadings[0].shape, rotation.correlations[0].shape
        ((6, 2), (2, 2))
    """
    params = as_params(params)
    style, targets = as_rotation_options(
        params, method, normalize, standardize, oblique, target, n_starts
    )
    warn_of_units(style, params)
    rotation = _rotate(style, params, targets)
    warn_if_unconverged(rotation)
    return rotation
